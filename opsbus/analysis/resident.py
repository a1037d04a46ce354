"""The networks that this process holds, so that a job names its model and does not carry it."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from functools import partial
from typing import Any, TypeVar

from opsbus.grid.network import Network

Answer = TypeVar("Answer")

_networks: dict[str, Network] = {}
_holders: Counter[str] = Counter()


def hold(network: Network) -> None:
    _networks.setdefault(network.id, network)
    _holders[network.id] += 1


def release(model: str) -> None:
    """A cluster's worker outlives its clients, and several may have sent it the same model."""
    _holders[model] -= 1
    if _holders[model] <= 0:
        _networks.pop(model, None)


def held(model: str) -> Network:
    return _networks[model]


def spread(
    executor: Executor | None,
    network: Network,
    job: Callable[..., Answer],
    *arguments: Iterable[Any],
) -> Iterator[Answer]:
    """Map a function of the network, here or over workers that hold it."""
    if executor is None:
        return map(partial(job, network), *arguments)
    return executor.map(partial(_with_held, job, network.id), *arguments)


def _with_held(job: Callable[..., Answer], model: str, *arguments: Any) -> Answer:
    return job(held(model), *arguments)
