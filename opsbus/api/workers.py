"""The pool that a study runs on."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from opsbus.errors import InputError
from opsbus.grid.network import Network
from opsbus.runtime.pool import Pool
from opsbus.runtime.worker import load_kernels


@contextmanager
def executor_for(
    network: Network, workers: int, cluster: str | None = None
) -> Iterator[Executor | None]:
    """One worker is this process. A cluster's certificates come from the settings."""
    if workers < 1:
        raise InputError(f"the number of workers must be 1 or more, not {workers}")
    if workers == 1 and not cluster:
        yield None
        return
    load_kernels()  # here first, so that the workers do not all compile them
    if cluster:
        from opsbus.runtime.cluster import Cluster  # a study without one need not load the bus
        from opsbus.runtime.settings import load_settings

        executor: Cluster | Pool = Cluster(network, load_settings(cluster=cluster))
    else:
        executor = Pool(network, workers)
    with executor:
        executor.wait_until_ready()
        yield executor
