"""A queue of one: the newest input wins."""

import asyncio
from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Newest(Generic[Item]):
    def __init__(self, on_drop: Callable[[], None]) -> None:
        self._slot: list[Item] = []
        self._is_full, self._on_drop = asyncio.Event(), on_drop

    def put(self, item: Item) -> None:
        if self._slot:
            self._on_drop()
        self._slot[:] = [item]
        self._is_full.set()

    def __bool__(self) -> bool:
        return bool(self._slot)

    async def arrival(self) -> None:
        await self._is_full.wait()

    def take(self) -> Item:
        self._is_full.clear()
        return self._slot.pop()
