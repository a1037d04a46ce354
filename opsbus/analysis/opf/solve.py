"""An optimal power flow of the intact grid, with its taps and shunts on their steps."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from msgspec import to_builtins

from opsbus.analysis.opf.conflicts import find_conflicts, in_words
from opsbus.analysis.opf.model import Model, cold_start
from opsbus.analysis.opf.problems import aim_named
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Bools, Floats
from opsbus.errors import InputError, NoSolutionError
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.regulators import Regulators
from opsbus.grid.topology import find_topology
from opsbus.numerics.interior_point import Optimum, minimise
from opsbus.numerics.problem import Problem

# It raises NoSolutionError. The problem's first constraint is the power balance.
Method = Callable[[Model, Problem], Optimum]

METHODS: dict[str, Method] = {"interior-point": lambda _, problem: minimise(problem)}
ROUNDING_STAGES = 6  # if rounding every device at once leaves no feasible point


@dataclass(frozen=True, eq=False)
class OptimalFlow:
    flow: PowerFlow
    objective: float
    price_p: Floats  # the objective's rise for one more MW of load at each bus
    price_q: Floats  # likewise, for one more Mvar


class Solved(NamedTuple):
    model: Model
    problem: Problem
    optimum: Optimum

    @property
    def flow(self) -> PowerFlow:
        return self.model.state(self.optimum.x, self.optimum.iterations)

    @property
    def prices(self) -> Floats:
        """The objective's rise for each MW, and each Mvar, of load."""
        balance = self.optimum.multipliers[self.problem.constraints[0]]
        return balance.reshape(2, -1) / self.model.network.base_mva


def solve_opf(
    network: Network,
    point: OperatingPoint,
    outputs: tuple[Floats, Floats] | None = None,
    *,
    objective: str = "cost",
    method: str = "interior-point",
    controls: bool = False,
    warm: bool = False,
    explain: bool = True,
) -> OptimalFlow:
    """For the point's loads and switching, from a cold start unless `warm`.

    `outputs` is the range of the units' active outputs, if not their own.
    """
    aim, topology = aim_named(objective), find_topology(network, point)
    model = Model.within_limits(topology, point if warm else cold_start(topology, point), outputs)
    model = aim.prepare(model.with_controls() if controls else model)
    solved = optimise(model, aim.problem, method, explain=explain)
    flow = solved.flow
    price_p, price_q = solved.prices * aim.per_objective(model)
    return OptimalFlow(flow, aim.value(flow, point), price_p, price_q)


def optimise(
    model: Model,
    problem_of: Callable[[Model], Problem],
    method: str = "interior-point",
    *,
    explain: bool = True,
) -> Solved:
    """Solve, and then again with any taps and shunts on their steps. Raises NoSolutionError."""
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; use {', '.join(METHODS)}")

    def solve(model: Model) -> Solved:
        problem = problem_of(model)
        return Solved(model, problem, METHODS[method](model, problem))

    try:
        solved = solve(model)
    except NoSolutionError as error:
        raise _explained(model, problem_of(model), error) if explain else error from None
    devices = Regulators(model.network)
    stepped = devices.in_service(model.topology) & ~devices.is_continuous
    if not (model.has_controls and stepped.any()):
        return solved
    for stages in (1, ROUNDING_STAGES):
        with suppress(NoSolutionError):
            return _rounded(solved, stepped, stages, solve)
    raise NoSolutionError(
        "the optimal power flow has an answer between the steps of its taps and shunts, "
        "but none was found on them"
    )


def _rounded(
    solved: Solved, stepped: Bools, stages: int, solve: Callable[[Model], Solved]
) -> Solved:
    """Each stage fixes the devices that are nearest to a step, and lets the rest make up for it."""
    devices, loose, iterations = Regulators(solved.model.network), np.flatnonzero(stepped), 0
    for left in range(min(stages, len(loose)), 0, -1):
        iterations += solved.optimum.iterations
        now = devices.positions(solved.flow.point)[loose]
        nearest = np.array([devices.each[k].nearest(at) for k, at in zip(loose, now, strict=True)])
        order = np.argsort(
            abs(nearest - now) / (devices.most - devices.least)[loose], kind="stable"
        )
        fixed, rest = np.split(order, [-(-len(loose) // left)])
        solved, loose = solve(solved.model.fixing(loose[fixed], nearest[fixed])), loose[rest]
    total = iterations + solved.optimum.iterations
    return solved._replace(optimum=replace(solved.optimum, iterations=total))


def _explained(model: Model, problem: Problem, error: NoSolutionError) -> NoSolutionError:
    of_branches = any(part.name == "branch rating" for part in problem.constraints)
    network, conflicts = model.network, find_conflicts(model, of_branches=of_branches)
    demand = (model.point.load_p - network.buses.link_p)[model.topology.energised].sum()
    demand_mw, capacity_mw = demand * network.base_mva, model.p.high.sum() * network.base_mva
    if demand_mw > capacity_mw and not model.load_change:
        cause = f"{demand_mw:.1f} MW of load exceeds the {capacity_mw:.1f} MW of running units"
    else:
        cause = in_words(model, conflicts) if conflicts else str(error)
    explained = NoSolutionError(f"the optimal power flow has no answer: {cause}")
    explained.details = {"conflicts": to_builtins(conflicts)}
    return explained
