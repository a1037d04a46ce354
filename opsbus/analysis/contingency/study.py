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
from opsbus.arrays import Ints
from opsbus.grid.columns import digest
from opsbus.grid.limits import RATING_TOLERANCE, Limits
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.outages import Criteria, Outage, OutageList, list_outages
from opsbus.grid.topology import Topology

# The same for any number of workers, so that results are too.
JOB_SIZE = 512


def assess(
    base: PowerFlow,
    criteria: Criteria,
    *,
    executor: Executor | None = None,
    watch: float = -RATING_TOLERANCE,
    watched: tuple[int, ...] | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Assessment:
    """Solve every outage. An executor's workers must hold the network (see `resident`).

    Elements within `watch` of a limit, as a fraction of its scale, are recorded too: the
    `watched`, or else any.
    """
    outages, jobs, numbers = _plan(
        _Work(base.network, base.topology.switching, criteria.outages, base.topology)
    )
    limits = criteria.limits(base.network)

    results: Iterable[Outcomes]
    if executor is None:
        solver = BatchSolver(base, _recording(limits, watch, watched), criteria)
        results = map(solver.solve, jobs, numbers)
    else:
        rules = replace(criteria, outages=())
        remote = _RemoteBase(base.network.id, digest(base.point), rules, watch, watched, base.point)
        results = executor.map(remote.solve, jobs, numbers)
    parts = []
    for part in results:
        parts.append(part)
        progress(min(len(parts) * JOB_SIZE, len(outages)), len(outages))
    return Assessment(base, limits, outages, Outcomes.joined(parts))


def _recording(limits: Limits, watch: float, watched: tuple[int, ...] | None) -> Limits:
    fractions = np.full(len(limits.high), -RATING_TOLERANCE)
    fractions[slice(None) if watched is None else list(watched)] = watch
    return limits.tightened(fractions)


@dataclass(frozen=True)
class _Work:
    network: Network
    switching: bytes
    wanted: OutageList
    topology: Topology = field(compare=False)


@lru_cache(maxsize=2)
def _plan(work: _Work) -> tuple[list[Outage], list[list[Outage]], list[Ints]]:
    """The outages, and each job's share of them with their numbers. Kept between live cycles."""
    outages = list_outages(work.topology, work.wanted)
    order = _neighbours_together(work.network, outages)
    numbers = [order[first : first + JOB_SIZE] for first in range(0, len(order), JOB_SIZE)]
    return outages, [[outages[k] for k in part.tolist()] for part in numbers], numbers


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
    watch: float
    watched: tuple[int, ...] | None
    point: OperatingPoint = field(compare=False)

    def solve(self, outages: list[Outage], numbers: Ints) -> Outcomes:
        return _solver_for(self).solve(outages, numbers)


@lru_cache(maxsize=1)
def _solver_for(remote: _RemoteBase) -> BatchSolver:
    network, rules = held(remote.model), remote.rules
    limits = _recording(rules.limits(network), remote.watch, remote.watched)
    return BatchSolver(PowerFlow.at(network, remote.point), limits, rules)
