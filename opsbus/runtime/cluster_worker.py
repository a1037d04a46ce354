"""What runs in a Dask worker."""

import asyncio
import threading
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, TypeVar

from distributed import WorkerPlugin

from opsbus.analysis.resident import release
from opsbus.grid.network import Network
from opsbus.runtime.worker import prepare

Answer = TypeVar("Answer")

_one_job = threading.Lock()  # a process keeps one set of factors, which threads must not share


class Resident(WorkerPlugin):  # type: ignore[misc]
    """The scheduler gives it once to each worker, and to those that join later."""

    def __init__(self, network: Network, release: str) -> None:
        self.network, self.release = network, release

    async def setup(self, worker: Any) -> None:
        if (own := version("opsbus")) != self.release:
            raise RuntimeError(f"this worker has opsbus {own}, and its client has {self.release}")
        await asyncio.to_thread(run_job, lambda: prepare(self.network))

    def teardown(self, worker: Any) -> None:
        release(self.network.id)


def run_job(job: Callable[[], Answer]) -> Answer:
    with _one_job:
        return job()
