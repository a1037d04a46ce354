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
from opsbus.analysis.stability.simulation import Simulator, Verdict
from opsbus.analysis.stability.system import System, assemble
from opsbus.grid.columns import digest
from opsbus.grid.dynamics import DynamicCriteria, Fault
from opsbus.grid.findings import FaultOutcome
from opsbus.grid.network import Network, OperatingPoint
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
        return Simulator(self.system, self.criteria.horizon_s)

    @cached_property
    def _screen(self) -> EnergyScreen:
        return EnergyScreen(self.system)

    def margins(self, faults: Sequence[Fault]) -> list[float]:
        return self._screen.margins(faults)

    def verdicts(self, faults: Sequence[Fault]) -> list[Verdict]:
        return self.simulator.verdicts(faults)

    def critical_times(self, faults: Sequence[Fault]) -> list[float]:
        return [critical_clearing_s(self.simulator, fault) for fault in faults]


@dataclass(frozen=True, eq=False)
class Stability:
    bench: Bench
    faults: Sequence[Fault]
    outcomes: list[FaultOutcome]  # in the order of the faults

    @property
    def stable(self) -> bool:
        return all(outcome.stable for outcome in self.outcomes)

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
    decided, lost = verdict.outcome != "failed", verdict.outcome == "unstable"
    if lost and cct_s >= fault.clearing_s:  # it fell between the times that the scan tried
        cct_s = max(0, math.ceil(fault.clearing_s * 1000 - 1) / 1000)
    return FaultOutcome(
        id=fault.id,
        fault_bus=int(network.buses.id[fault.bus]),
        tripped=[f"branch.{k + 1}" for k in fault.branches]
        + [f"gen.{k + 1}" for k in fault.generators],
        clearing_s=fault.clearing_s,
        outcome=verdict.outcome,
        stable=not lost if decided else None,
        energy_margin=margin if math.isfinite(margin) else None,
        max_angle_deg=math.degrees(verdict.widest) if decided else None,
        lost_at_s=verdict.end_s if lost else None,
        cct_s=cct_s if math.isfinite(cct_s) else None,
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
