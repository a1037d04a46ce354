"""The networks that this process holds, so that a job names its model and does not carry it."""

from opsbus.grid.network import Network

_networks: dict[str, Network] = {}


def hold(network: Network) -> None:
    _networks[network.id] = network


def held(model: str) -> Network:
    return _networks[model]
