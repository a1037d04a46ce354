"""Every fault of a list, ranked by energy and then simulated, in this process or over a pool."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import TypeVar

import numpy as np

from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.resident import held
from opsbus.analysis.stability.clearing import critical_clearing_s
from opsbus.analysis.stability.energy import EnergyScreen
from opsbus.analysis.stability.netted import netted_units_near
from opsbus.analysis.stability.simulation import Simulator, Verdict
from opsbus.analysis.stability.system import System, assemble
from opsbus.grid.columns import digest
from opsbus.grid.dynamics import CLEARING_S, DynamicCriteria, Fault
from opsbus.grid.findings import FaultOutcome
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.topology import label_islands
from opsbus.numerics.lanes import WIDTH

Answer = TypeVar("Answer")
Progress = Callable[[int, int], None]


class Bench:
    """The grid at one state, ready for any fault."""

    def __init__(self, flow: PowerFlow, criteria: DynamicCriteria) -> None:
        self.flow, self.criteria = flow, criteria

    @cached_property
    def system(self) -> System:
        return assemble(self.flow, self.criteria)

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.system, self.criteria.horizon_s, self.criteria.longest_s)

    @cached_property
    def _screen(self) -> EnergyScreen:
        return EnergyScreen(self.system)

    def margins(self, faults: Sequence[Fault]) -> list[float]:
        return self._screen.margins(faults)

    def verdicts(self, faults: Sequence[Fault]) -> list[Verdict]:
        verdicts = self.simulator.verdicts(faults)
        for k, doubt in enumerate(self._doubts(faults)):
            if doubt and verdicts[k].outcome == "stable":
                verdicts[k] = verdicts[k]._replace(outcome="undecided", reason=doubt)
        return verdicts

    def critical_times(self, faults: Sequence[Fault]) -> list[float]:
        lasting = [fault._replace(clearing_s=CLEARING_S) for fault in faults]
        times = []
        for fault, doubt in zip(faults, self._doubts(lasting), strict=True):
            if self._splits_machines(fault):
                times.append(0.0)
            elif doubt:
                times.append(math.nan)
            else:
                times.append(critical_clearing_s(self.simulator, fault))
        return times

    def _doubts(self, faults: Sequence[Fault]) -> list[str]:
        """For each fault, why no simulation can show it to be stable; or nothing."""
        doubts = []
        near = netted_units_near(self.system, self.simulator.network, faults)
        for fault, units in zip(faults, near, strict=True):
            if self._splits_machines(fault):
                doubts.append("its trip leaves machines in separate islands")
            elif len(units):
                unit = self.flow.network.describe(f"gen.{units[0] + 1}")
                doubts.append(f"it is near {unit}, which has no dynamic model")
            else:
                doubts.append("")
        return doubts

    def _splits_machines(self, fault: Fault) -> bool:
        """Islands that are nearly in balance drift apart too slowly for a simulation to show."""
        topology = self.flow.topology
        if len(fault.branches) < 2 and not topology.bridges.keys() & set(fault.branches):
            return False
        closed = topology.in_service.copy()
        closed[list(fault.branches)] = False
        machines = self.system.machines
        stays = ~np.isin(machines.unit, fault.generators)
        islands = label_islands(self.flow.network, closed)[machines.bus[stays]]
        return len(set(islands.tolist())) > len(set(machines.island[stays].tolist()))


@dataclass(frozen=True, eq=False)
class Stability:
    bench: Bench
    faults: Sequence[Fault]
    outcomes: list[FaultOutcome]  # in the order of the faults

    @property
    def stable(self) -> bool:
        return all(outcome.stable for outcome in self.outcomes)

    @property
    def caveats(self) -> list[str]:
        """What was left out or assumed that could change the verdict, as short clauses."""
        return [*self.bench.system.caveats, *self.bench.criteria.caveats]

    @property
    def unstable(self) -> int:
        return sum(outcome.stable is False for outcome in self.outcomes)

    @property
    def without_verdict(self) -> int:
        """The faults that are undecided, and those whose simulation failed."""
        return sum(outcome.stable is None for outcome in self.outcomes)

    def worst_first(self) -> list[int]:
        return sorted(range(len(self.outcomes)), key=lambda k: self.outcomes[k].mildness)


def assess_stability(
    flow: PowerFlow,
    criteria: DynamicCriteria,
    *,
    cct: bool = False,
    executor: Executor | None = None,
    progress: Progress = lambda done, total: None,
) -> Stability:
    """An executor's workers must hold the network (see `resident`)."""
    bench, faults = Bench(flow, criteria), criteria.faults
    remote = _RemoteBench(
        flow.network.id, digest(flow.point), replace(criteria, faults=()), flow.point
    )

    def spread(
        work: Callable[[Bench, Sequence[Fault]], list[Answer]],
        listed: Sequence[Fault],
        size: int,
        report: Progress = lambda done, total: None,
    ) -> list[Answer]:
        jobs = [listed[first : first + size] for first in range(0, len(listed), size)]
        found: list[Answer] = []
        if executor:
            parts = executor.map(partial(remote.do, work), jobs)
        else:
            parts = map(partial(work, bench), jobs)
        for part in parts:
            found += part
            report(len(found), len(listed))
        return found

    margins = spread(Bench.margins, faults, 4 * WIDTH)
    # The worst go first, and together, so that their batches end early.
    order = np.argsort(margins, kind="stable").tolist()
    ranked = [faults[k] for k in order]
    simulated = spread(Bench.verdicts, ranked, WIDTH, *([] if cct else [progress]))
    verdicts = dict(zip(order, simulated, strict=True))
    times = spread(Bench.critical_times, faults, 1, progress) if cct else [math.nan] * len(faults)
    outcomes = [
        _outcome(flow.network, fault, margins[k], verdicts[k], times[k])
        for k, fault in enumerate(faults)
    ]
    return Stability(bench, faults, outcomes)


def _outcome(
    network: Network, fault: Fault, margin: float, verdict: Verdict, cct_s: float
) -> FaultOutcome:
    lost = verdict.outcome == "unstable"
    in_doubt = verdict.outcome == "undecided"
    failed = verdict.outcome == "failed"
    if (
        lost or in_doubt
    ) and cct_s >= fault.clearing_s:  # it fell between the times that the scan tried
        cct_s = max(0, math.ceil(fault.clearing_s * 1000 - 1) / 1000)
    return FaultOutcome(
        id=fault.id,
        fault_bus=int(network.buses.id[fault.bus]),
        tripped=[f"branch.{k + 1}" for k in fault.branches]
        + [f"gen.{k + 1}" for k in fault.generators],
        clearing_s=fault.clearing_s,
        outcome=verdict.outcome,
        stable=None if in_doubt or failed else not lost,
        energy_margin=margin if math.isfinite(margin) else None,
        max_angle_deg=None if failed else math.degrees(verdict.widest),
        lost_at_s=verdict.end_s if lost else None,
        cct_s=cct_s if math.isfinite(cct_s) else None,
        simulated_s=None if failed else verdict.end_s,
        reason=verdict.reason,
    )


@dataclass(frozen=True)
class _RemoteBench:
    """A solved state on its way to a worker, which assembles it once for all its jobs."""

    model: str
    point_digest: str
    criteria: DynamicCriteria
    point: OperatingPoint = field(compare=False)

    def do(
        self, work: Callable[[Bench, Sequence[Fault]], list[Answer]], faults: Sequence[Fault]
    ) -> list[Answer]:
        return work(_bench_for(self), faults)


@lru_cache(maxsize=1)
def _bench_for(remote: _RemoteBench) -> Bench:
    return Bench(PowerFlow.at(held(remote.model), remote.point), remote.criteria)
