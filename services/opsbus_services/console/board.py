"""The newest of everything that the page shows, and each page's feed of what has changed."""

import asyncio
from collections import defaultdict, deque
from collections.abc import AsyncIterator

import msgspec
import numpy as np

from opsbus.bus.outputs import Result

BETWEEN_S = 0.2  # a page is sent no more often
KEPT_SOLVES = 300


class Board:
    """A slow page skips versions, so it costs no memory."""

    def __init__(self) -> None:
        self._sections: dict[str, msgspec.Raw] = {}
        self._changed = asyncio.Event()

    def put(self, section: str, content: object) -> None:
        if (encoded := msgspec.Raw(msgspec.json.encode(content))) != self._sections.get(section):
            self._sections[section] = encoded
            self._changed.set()
            self._changed = asyncio.Event()

    async def changes(self) -> AsyncIterator[str]:
        sent: dict[str, msgspec.Raw] = {}
        while True:
            changed, sections = self._changed, dict(self._sections)
            news = {name: raw for name, raw in sections.items() if sent.get(name) is not raw}
            yield msgspec.json.encode(news).decode()
            sent = sections
            await asyncio.sleep(BETWEEN_S)
            await changed.wait()


class Latencies:
    def __init__(self) -> None:
        self._solves: dict[str, deque[tuple[float, float, float]]] = defaultdict(
            lambda: deque(maxlen=KEPT_SOLVES)
        )

    def note(self, topic: str, result: Result) -> None:
        self._solves[topic].append(
            (result.time, result.solve_s, result.time - (result.received or result.time))
        )

    def view(self) -> dict[str, object]:
        """By topic: the recent times, and the median and 99th percentile of each duration."""
        columns = {topic: np.array(solves).T for topic, solves in self._solves.items()}
        return {
            topic: {
                "time": times.round(2).tolist(),
                "pipeline_s": pipeline.round(4).tolist(),
                "solve": np.percentile(solve, [50, 99]).tolist(),
                "pipeline": np.percentile(pipeline, [50, 99]).tolist(),
            }
            for topic, (times, solve, pipeline) in columns.items()
        }
