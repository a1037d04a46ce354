"""A queue of one: the newest input wins."""

import asyncio
from collections.abc import AsyncIterator, Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Newest(Generic[Item]):
    def __init__(self, on_drop: Callable[[], None]) -> None:
        self._slot: asyncio.Queue[Item] = asyncio.Queue(maxsize=1)
        self._on_drop = on_drop

    def put(self, item: Item) -> None:
        if self._slot.full():
            self._slot.get_nowait()
            self._on_drop()
        self._slot.put_nowait(item)

    def __bool__(self) -> bool:
        return self._slot.full()

    async def __aiter__(self) -> AsyncIterator[Item]:
        while True:
            yield await self._slot.get()
