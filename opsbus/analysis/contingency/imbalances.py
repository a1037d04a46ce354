"""The violations that are no element's: too little reserve, and too much load cut off."""

from collections.abc import Iterator

from opsbus.analysis.contingency.aftermath import Aftermath
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.grid.findings import Violation, ViolationKind
from opsbus.grid.islands import Island, find_islands
from opsbus.grid.network import Network
from opsbus.grid.slack import OUTPUT_TOLERANCE

# The fields of an IMBALANCE record, less its outage.
Imbalance = tuple[bool, int, float, float]


def as_violation(network: Network, imbalance: Imbalance) -> Violation:
    is_reserve, bus, value, limit = imbalance
    kind: ViolationKind = "reserve" if is_reserve else "lost_load"
    return Violation.of_power(kind, f"bus.{network.buses.id[bus]}", value, limit, network.base_mva)


def short_reserve(island: Island, generation: float, shortfall: float) -> Iterator[Imbalance]:
    if abs(shortfall) > OUTPUT_TOLERANCE:
        yield True, island.slack[0], generation, generation - shortfall


def reserve_in(flow: PowerFlow) -> Iterator[Imbalance]:
    """In a solved state after an outage."""
    gen_p = flow.point.gen_p
    for island in find_islands(flow.topology, gen_p).values():
        shortfall = island.beyond_slack(gen_p[island.on_slack].sum())
        yield from short_reserve(island, gen_p[island.units].sum(), shortfall)


def reserve_without_solution(aftermath: Aftermath) -> Iterator[Imbalance]:
    """With the losses as they were. A shortfall is often why an outage diverges."""
    gen_p = aftermath.gen_p
    for island in aftermath.islands:
        if not island.shortfall:
            continue
        shortfall = island.beyond_slack(gen_p[island.on_slack].sum() + island.shortfall)
        yield from short_reserve(island, gen_p[island.units].sum() + island.shortfall, shortfall)


class LoadLimit:
    """Negative loads are generation, so they hide none of the demand."""

    def __init__(self, base: PowerFlow, max_lost_load_pct: float) -> None:
        self.demand = base.load.real.clip(min=0) * base.topology.energised
        self.most = float(self.demand.sum()) * max_lost_load_pct / 100

    def passed_by(self, aftermath: Aftermath) -> Iterator[Imbalance]:
        if len(aftermath.dead_buses):
            lost = self.demand[aftermath.dead_buses]
            if lost.sum() > self.most * (1 + 1e-9):
                yield False, int(aftermath.dead_buses[lost.argmax()]), float(lost.sum()), self.most
