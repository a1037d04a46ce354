"""Every outage of a list, solved in this process or spread over a pool."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from opsbus.analysis.contingency.assessment import Assessment
from opsbus.analysis.contingency.batches import BatchSolver
from opsbus.analysis.contingency.outcomes import Outcomes
from opsbus.analysis.powerflow.layout import layout_of
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.resident import held
from opsbus.arrays import Floats, Ints
from opsbus.grid.columns import digest
from opsbus.grid.limits import RATING_TOLERANCE
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.outages import Criteria, Outage, OutageList, list_outages
from opsbus.grid.topology import Topology

# The same for any number of workers, so that results are too.
JOB_SIZE = 512

Watch = float | tuple[float, ...]  # for all, or for each


def assess(
    base: PowerFlow,
    criteria: Criteria,
    *,
    executor: Executor | None = None,
    watch: Watch = -RATING_TOLERANCE,
    progress: Callable[[int, int], None] = lambda done, total: None,
    earlier: Assessment | None = None,
) -> Assessment:
    """Solve every outage. An executor's workers must hold the network (see `resident`).

    Elements within `watch` of a limit, as a fraction of its scale, are recorded too.
    An `earlier` run of the same outages shows which are hard.
    """
    outages, numbers = plan_jobs(base.topology, criteria.outages)
    limits = criteria.limits(base.network)
    took = earlier.outcomes.summaries["steps"] if earlier and earlier.outages is outages else None
    steps = [None if took is None else took[part] for part in numbers]

    results: Iterable[Outcomes]
    if executor is None:
        solver = BatchSolver(base, limits.tightened(np.array(watch)), criteria)
        results = map(solver.solve, (picked(outages, part) for part in numbers), numbers, steps)
    else:
        # A worker can make a standard list for itself, sooner than it could be sent.
        is_standard = isinstance(criteria.outages, str)
        rules = criteria if is_standard else replace(criteria, outages=())
        jobs = [None if is_standard else picked(outages, part) for part in numbers]
        remote = _RemoteBase(base.network.id, digest(base.point), rules, watch, base.point)
        results = executor.map(remote.solve, jobs, numbers, steps)
    parts = []
    for part in results:
        parts.append(part)
        progress(sum(len(one.summaries) for one in parts), len(outages))
    return Assessment(base, criteria, limits, outages, Outcomes.joined(parts))


def watch_for(flow: PowerFlow, criteria: Criteria, widest: float) -> Floats:
    """By element: how near its limit a value is recorded. Only outages that move it are."""
    limits = criteria.limits(flow.network)
    room = -limits.excess(slice(None), limits.values(flow))
    return (room / 2).clip(-RATING_TOLERANCE, widest)


def picked(outages: list[Outage], numbers: Ints) -> list[Outage]:
    return [outages[k] for k in numbers.tolist()]


@lru_cache(maxsize=2)
def plan_jobs(topology: Topology, wanted: OutageList) -> tuple[list[Outage], list[Ints]]:
    """The outages, and the numbers of each job's. Kept between live cycles."""
    outages = list_outages(topology, wanted)
    order = _neighbours_together(topology.network, outages)
    jobs = [order[first : first + JOB_SIZE] for first in range(0, len(order), JOB_SIZE)]
    return outages, jobs[::-1]  # the units' outages are slow, so they must not be left till last


def _neighbours_together(network: Network, outages: list[Outage]) -> Ints:
    """Outages that are close in the order of elimination change the same few pivots."""
    row_of = layout_of(network).row_of
    branches = network.branches
    branch_row = np.minimum(row_of[branches.from_bus], row_of[branches.to_bus]).tolist()
    unit_row = (len(row_of) + row_of[network.generators.bus]).tolist()
    rows = [branch_row[o.branches[0]] if o.branches else unit_row[o.generators[0]] for o in outages]
    return np.argsort(rows, kind="stable")


@dataclass(frozen=True)
class _RemoteBase:
    """A solved base case on its way to a worker, which factorises it once for all its jobs."""

    model: str
    point_digest: str
    rules: Criteria
    watch: Watch
    point: OperatingPoint = field(compare=False)

    def solve(self, outages: list[Outage] | None, numbers: Ints, steps: Ints | None) -> Outcomes:
        solver = _solver_for(self)
        outages = outages or picked(plan_jobs(solver.base.topology, self.rules.outages)[0], numbers)
        return solver.solve(outages, numbers, steps)


@lru_cache(maxsize=1)
def _solver_for(remote: _RemoteBase) -> BatchSolver:
    network, rules = held(remote.model), remote.rules
    limits = rules.limits(network).tightened(np.array(remote.watch))
    return BatchSolver(PowerFlow.at(network, remote.point), limits, rules)
