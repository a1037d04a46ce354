"""Data that is allowed, but is more often a mistake than not."""

from collections.abc import Iterator

import numpy as np

from opsbus.arrays import Bools, Floats
from opsbus.grid.admittance import LEAST_IMPEDANCE
from opsbus.grid.findings import Suspicion
from opsbus.grid.network import BusKind, Network
from opsbus.grid.topology import Topology, label_islands

USUAL_RATIO, USUAL_VM = (0.7, 1.3), (0.85, 1.15)
LARGEST_USUAL_IMPEDANCE = 10.0  # per unit on 100 MVA
PLACEHOLDER_MW = 9999.0

_Checks = Iterator[tuple[Bools, str]]


def find_suspicions(topology: Topology) -> list[Suspicion]:
    """Among the elements in service."""
    network = topology.network
    kinds = (
        ("branch", np.arange(len(network.branches)) + 1, topology.in_service, _of_branches),
        ("gen", np.arange(len(network.generators)) + 1, topology.running, _of_units),
        ("bus", network.buses.id, topology.energised, _of_buses),
    )
    return [
        Suspicion(text, [f"{kind}.{number}" for number in ids[found & in_service]])
        for kind, ids, in_service, checks in kinds
        for found, text in checks(topology)
        if (found & in_service).any()
    ]


def _of_branches(topology: Topology) -> _Checks:
    network = topology.network
    branches, buses = network.branches, network.buses
    is_whole = ~buses.is_star[branches.to_bus]  # a star leg can rightly be negative
    yield is_whole & (branches.r < 0), "negative resistance"
    impedance = np.hypot(branches.r, branches.x) * 100 / network.base_mva
    yield impedance > LARGEST_USUAL_IMPEDANCE, "impedance above 10 pu on 100 MVA: is it in ohms?"
    low, high = np.sort(buses.base_kv[[branches.from_bus, branches.to_bus]], axis=0)
    steps = (low > 0) & (high > 1.1 * low) & ~branches.is_transformer
    yield steps, "a line, not a transformer, between different base voltages"
    yield _outside(network.point.tap_ratio, *USUAL_RATIO) & is_whole, "ratio outside 0.7 to 1.3"
    emergency = np.where(branches.rate_c > 0, branches.rate_c, branches.rate_b)
    yield (emergency > 0) & (emergency < branches.rate_a), "emergency rating below the normal one"
    yield (emergency > 0) & (branches.rate_a == 0), "rated after an outage, but not before one"
    yield _repeated(network), "same buses and circuit id as another branch"


def _of_units(topology: Topology) -> _Checks:
    network, held = topology.network, topology.held_bus
    units, point, buses = network.generators, network.point, network.buses
    yield _outside(point.gen_p, units.p_min, units.p_max), "active output outside its limits"
    unlimited = units.p_max * network.base_mva >= PLACEHOLDER_MW
    yield unlimited, "no real Pmax, so its reserve and its share of lost generation are overstated"
    holds, band = topology.holds_setpoint, (buses.vm_min[held], buses.vm_max[held])
    yield holds & _outside(point.gen_vm, *USUAL_VM), "voltage set-point outside 0.85 to 1.15 pu"
    yield holds & _outside(point.gen_vm, *band), "voltage set-point outside its bus's band"

    is_short = np.hypot(network.branches.r, network.branches.x) <= LEAST_IMPEDANCE
    node = label_islands(network, topology.in_service & is_short)[held]
    decides = np.zeros(len(buses))
    decides[node[holds]] = point.gen_vm[holds]
    differs = holds & (abs(point.gen_vm - decides[node]) > 1e-4)
    yield differs, "another unit holds the same voltage at a different set-point"
    yield topology.regulating & ~holds, "cut off from the bus that it should regulate"


def _of_buses(topology: Topology) -> _Checks:
    network, island = topology.network, topology.island
    shares_island = np.bincount(island, topology.slack)[island] > 1
    yield topology.slack & shares_island, "one of several slack buses in an island"
    idle = network.at_buses(np.ones(len(network.generators))) == 0
    yield idle & (network.buses.kind != BusKind.LOAD), "a voltage-controlled bus with no unit"


def _outside(values: Floats, low: Floats | float, high: Floats | float) -> Bools:
    return (values < low - 1e-6) | (values > high + 1e-6)


def _repeated(network: Network) -> Bools:
    branches = network.branches
    if not branches.circuit:
        return np.zeros(len(branches), bool)
    circuit = np.unique(branches.circuit, return_inverse=True)[1]
    keys = np.vstack([np.sort([branches.from_bus, branches.to_bus], axis=0), circuit])
    _, which, counts = np.unique(keys, axis=1, return_inverse=True, return_counts=True)
    repeated: Bools = counts[which.ravel()] > 1
    return repeated
