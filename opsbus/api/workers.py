"""The pool that a study runs on."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from opsbus.errors import InputError
from opsbus.grid.network import Network
from opsbus.runtime.pool import Pool, load_kernels


@contextmanager
def executor_for(network: Network, workers: int) -> Iterator[Executor | None]:
    """One worker is this process."""
    if workers < 1:
        raise InputError(f"the number of workers must be 1 or more, not {workers}")
    if workers == 1:
        yield None
        return
    load_kernels()  # here first, so that the workers do not all compile them
    with Pool(network, workers) as pool:
        pool.wait_until_ready()
        yield pool
