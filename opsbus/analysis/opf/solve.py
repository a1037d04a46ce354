"""An optimal power flow of the intact grid, with its taps and shunts on their steps."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec import to_builtins

from opsbus.analysis.opf.conflicts import find_conflicts, in_words
from opsbus.analysis.opf.methods import method_named
from opsbus.analysis.opf.model import Model, cold_start
from opsbus.analysis.opf.problems import aim_named
from opsbus.analysis.powerflow.feasibility import ANY_VOLTAGE
from opsbus.analysis.powerflow.solve import PowerFlow, solve_power_flow
from opsbus.arrays import Bools, Floats
from opsbus.errors import NoSolutionError
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.regulators import Regulators
from opsbus.grid.topology import find_topology
from opsbus.numerics.interior_point import Memory
from opsbus.numerics.problem import Optimum, Problem

FLOORS = 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2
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
    explain: bool = True,
    memory: Memory | None = None,
) -> OptimalFlow:
    """For the point's loads and switching.

    `outputs` is the range of the units' active outputs, if not their own.
    """
    aim, to_collapse = aim_named(objective), objective == "collapse"
    model = starting_model(network, point, outputs, method, warm=to_collapse)
    model = aim.prepare(model.with_controls() if controls else model)
    solve = partial(optimise, problem_of=aim.problem, method=method, explain=explain)
    solved = _by_falling_floors(model, solve) if to_collapse else solve(model, memory=memory)
    flow = solved.flow
    price_p, price_q = solved.prices * aim.per_objective(model)
    return OptimalFlow(flow, aim.value(flow, point), price_p, price_q)


def starting_model(
    network: Network,
    point: OperatingPoint,
    outputs: tuple[Floats, Floats] | None,
    method: str,
    *,
    warm: bool = False,
) -> Model:
    """Only the interior point is at home far from any power flow."""
    outputs = outputs or network.generators.output_range(point.gen_p)
    if warm or method != "interior-point":
        with suppress(NoSolutionError):
            flow = solve_power_flow(network, point, q_limits=False)
            return Model.within_limits(flow.topology, flow.point, outputs)
    topology = find_topology(network, point)
    return Model.within_limits(topology, cold_start(topology, point), outputs)


def optimise(
    model: Model,
    problem_of: Callable[[Model], Problem],
    method: str = "interior-point",
    *,
    explain: bool = True,
    memory: Memory | None = None,
) -> Solved:
    """Solve, and then again with any taps and shunts on their steps. Raises NoSolutionError."""

    def solve(model: Model, memory: Memory | None = None) -> Solved:
        problem = problem_of(model)
        return Solved(model, problem, method_named(method, memory)(model, problem))

    try:
        solved = solve(model, memory)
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


def _by_falling_floors(model: Model, solve: Callable[..., Solved]) -> Solved:
    """Let loose at once, the voltages can leap to a low branch of solutions, and stay there."""
    is_floating, carried = model.vm.low == ANY_VOLTAGE[0], -np.inf
    for floor in FLOORS:
        vm = replace(model.vm, low=np.where(is_floating, floor, model.vm.low))
        with suppress(NoSolutionError):
            solved = solve(replace(model, vm=vm), explain=False)
            x, load = solved.optimum.x, solved.flow.point.load_p.sum()
            if load > carried - 1e-6:
                if (x[solved.model.vm] > floor + 1e-4)[is_floating].all():
                    return solved
                model, carried = model.starting_at([x[v] for v in solved.model.variables]), load
    raise NoSolutionError(f"no point of collapse was found with voltages above {FLOORS[-1]} pu")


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
