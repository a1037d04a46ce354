"""Makes one `Monitoring` of the options that say what is watched and what is known."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from opsbus.arrays import Bools
from opsbus.errors import InputError
from opsbus.formats.known_table import read_known
from opsbus.formats.monitor_table import read_monitor_table
from opsbus.formats.psse.mon import is_mon, read_mon
from opsbus.grid.monitoring import EVERYTHING, Monitoring
from opsbus.grid.network import Network
from opsbus.grid.topology import find_topology


def load_monitoring(
    network: Network,
    *,
    monitor: str | Path | None = None,
    area: Iterable[int] = (),
    min_kv: float | None = None,
    known: str | Path | None = None,
) -> Monitoring:
    """An element is watched if every option that is given keeps it."""
    monitoring = _read_monitor(Path(monitor), network) if monitor else EVERYTHING
    watched = monitoring.watches(len(network.branches) + len(network.buses))
    areas = list(area)
    if areas:
        watched &= _at_buses(network, _in_areas(network, areas))
    if min_kv is not None:
        watched &= _at_buses(network, _at_or_above(network, min_kv))
    if watched.all():
        monitoring = replace(monitoring, watched=None)
    else:
        _require_any(network, watched)
        monitoring = replace(monitoring, watched=tuple(np.flatnonzero(watched).tolist()))
    if known:
        rows = read_known(Path(known), network, monitoring.interfaces)
        monitoring = replace(monitoring, known=tuple(row.known for row in rows))
    return monitoring


def _read_monitor(path: Path, network: Network) -> Monitoring:
    return read_mon(path, network) if is_mon(path) else read_monitor_table(path, network)


def _in_areas(network: Network, areas: list[int]) -> Bools:
    present = np.unique(network.buses.area).tolist()
    for area in areas:
        if area not in present:
            listed = ", ".join(f"{number:g}" for number in present[:20])
            more = ", and more" * (len(present) > 20)
            raise InputError(f"{network.name} has no area {area!r} (it has {listed}{more})")
    return np.isin(network.buses.area, areas)


def _at_or_above(network: Network, min_kv: float) -> Bools:
    """A bus without a base kV is kept, since it is not known to be below."""
    kv = network.buses.base_kv
    if not min_kv >= 0:
        raise InputError(f"--min-kv must be 0 or more, not {min_kv:g}")
    if not (kv > 0).any():
        raise InputError(f"{network.name} gives its buses no base kV, so --min-kv cannot choose")
    return np.asarray((kv >= min_kv - 1e-6) | ~(kv > 0))


def _at_buses(network: Network, buses: Bools) -> Bools:
    """By element: these buses, and the branches with an end at one.

    The windings of a three-winding transformer go together.
    """
    branches = network.branches
    is_star = network.buses.is_star
    inside = buses & ~is_star
    inside[branches.to_bus[is_star[branches.to_bus] & inside[branches.from_bus]]] = True
    return np.append(inside[branches.ends].any(axis=0), inside)


def _require_any(network: Network, watched: Bools) -> None:
    """With nothing to check, any grid would pass."""
    topology = find_topology(network, network.point)
    if not (watched & np.append(topology.in_service, topology.energised)).any():
        raise InputError(
            f"--monitor, --area and --min-kv leave nothing in service to watch in {network.name}; "
            "an element must pass each one that is given"
        )
