"""An optimal power flow for the grid after one outage, started from the power flow there.

The limits are those after an outage, eased to any violation that was there before it. Each plan is
checked by a power flow of its own.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from opsbus.analysis.contingency.aftermath import Aftermath
from opsbus.analysis.contingency.alone import settled_aftermath, solve_alone
from opsbus.analysis.contingency.imbalances import as_violation, reserve_in
from opsbus.analysis.opf.balance import power_balance
from opsbus.analysis.opf.constraints import branch_ratings, interface_limits
from opsbus.analysis.opf.methods import method_named
from opsbus.analysis.opf.model import Model
from opsbus.analysis.opf.problems import aim_named, with_shedding
from opsbus.analysis.opf.solve import optimise
from opsbus.analysis.powerflow.reactive_limits import AT_LIMIT
from opsbus.analysis.powerflow.solve import PowerFlow, solve_from
from opsbus.analysis.redispatch.solve import changed_setpoints
from opsbus.analysis.remedial.remedies import reachable_outputs
from opsbus.analysis.resident import spread
from opsbus.arrays import Floats
from opsbus.errors import InputError, NoSolutionError
from opsbus.grid.caveats import WIDEST_BAND
from opsbus.grid.findings import CorrectivePlan, Violation, summary
from opsbus.grid.loads import shedding_between
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.outages import Criteria, Outage
from opsbus.numerics.problem import Constraint, Function, Linear, Problem, Slope

# In per unit of output moved: one of voltage set-point, and one of load shed.
PER_VOLTAGE, PER_SHED = 5.0, 1000.0
OBJECTIVES = "moves", "cost", "losses", "voltage"
JOB_SIZE = 2


@dataclass(frozen=True)
class Correction:
    """How to correct. The criteria's list of outages is not used."""

    criteria: Criteria
    objective: str = "moves"
    method: str = "interior-point"

    def __post_init__(self) -> None:
        if self.objective not in OBJECTIVES:
            raise InputError(f"unknown objective {self.objective!r}; use {', '.join(OBJECTIVES)}")
        method_named(self.method)


def corrective_plans(
    base: PowerFlow, outages: list[Outage], how: Correction, executor: Executor | None = None
) -> Iterator[CorrectivePlan]:
    """In the order of the outages. An executor's workers must hold the network."""
    if executor is None:
        return (_Corrector(base, outage, how).plan() for outage in outages)
    jobs = [outages[first : first + JOB_SIZE] for first in range(0, len(outages), JOB_SIZE)]
    how = replace(how, criteria=replace(how.criteria, outages=()))
    return chain.from_iterable(
        spread(executor, base.network, partial(_job, point=base.point, how=how), jobs)
    )


def _job(
    network: Network, outages: list[Outage], point: OperatingPoint, how: Correction
) -> Iterable[CorrectivePlan]:
    return list(corrective_plans(PowerFlow.at(network, point), outages, how))


class _Corrector:
    def __init__(self, base: PowerFlow, outage: Outage, how: Correction) -> None:
        self.base, self.outage, self.how, self.q_limits = base, outage, how, how.criteria.q_limits
        self.aftermath = settled_aftermath(base, outage, how.criteria)
        limits = how.criteria.limits(base.network).accepted
        before = limits.values(base)
        low, high = np.fmin(limits.low, before), np.fmax(limits.high, before)
        self.limits = replace(limits, low=low, high=high)

    def plan(self) -> CorrectivePlan:
        aftermath, is_star = self.aftermath, self.base.network.buses.is_star
        failed = partial(CorrectivePlan, self.outage.id, solved=False)
        islanded = bool(aftermath.parted) or not is_star[aftermath.dead_buses].all()
        if not aftermath.slack.any():
            return failed("islanded", reason="no unit is left")
        after, diverged = _after(self.base, aftermath, self.q_limits)
        try:
            needs_nothing = not (diverged or self._violations(after))
            flow = after if needs_nothing and self.how.objective == "moves" else self._best(after)
        except NoSolutionError as error:
            outcome = "islanded" if islanded else "diverged" if diverged else "not_converged"
            short = [] if diverged else _reserve(after)
            reason = diverged or (summary(short) if short else str(error))
            return failed(outcome, reason=reason)  # type: ignore[arg-type]
        moved_mw = float(abs(flow.point.gen_p - after.point.gen_p).sum() * flow.network.base_mva)
        is_moves = self.how.objective == "moves"
        return CorrectivePlan(
            self.outage.id,
            "islanded" if islanded else "optimal",
            solved=True,
            objective=moved_mw
            if is_moves
            else aim_named(self.how.objective).value(flow, after.point),
            setpoints=changed_setpoints(after.point, flow),
            shedding=shedding_between(flow.network, after.point, flow.point),
        )

    def _best(self, after: PowerFlow) -> PowerFlow:
        """Raises NoSolutionError."""
        model, is_moves = self._model(after), self.how.objective == "moves"
        objective = partial(_moves, after) if is_moves else aim_named(self.how.objective).objective
        problem = partial(self._problem, objective)
        best = optimise(
            with_shedding(model) if is_moves else model, problem, self.how.method, explain=False
        )
        return self._verified(after, best.flow)

    def _model(self, after: PowerFlow) -> Model:
        """The units have the ranges that the power flow after the outage gives them."""
        topology, branches = after.topology, len(after.network.branches)
        model = Model.within_limits(topology, after.point, _outputs(after))
        of_buses = slice(branches, self.limits.first_interface)
        band = np.array([self.limits.low[of_buses], self.limits.high[of_buses]]).clip(*WIDEST_BAND)
        band = np.where(topology.energised, band, 1)
        q_range = topology.reactive_range if self.q_limits else [[-np.inf], [np.inf]]
        is_free = topology.regulating & (after.network.generators.load_q_per_p == 0)
        q_low, q_high = np.where(is_free, q_range, model.q.start)
        vm = replace(model.vm, low=band[0], high=band[1])
        return replace(model, vm=vm, q=replace(model.q, low=q_low, high=q_high))

    def _problem(
        self, objective: Callable[[Model], Sequence[Function | Constraint]], model: Model
    ) -> Problem:
        rating = self.limits.high[: len(model.network.branches)]
        constraints = [power_balance(model), branch_ratings(model, rating)]
        if self.limits.interfaces:
            constraints.append(interface_limits(model, self.limits))
        is_moves = self.how.objective == "moves"
        slope = 30.0 if is_moves else aim_named(self.how.objective).typical_slope
        return Problem(model.variables, constraints, objective(model), slope)

    def _verified(self, after: PowerFlow, optimum: PowerFlow) -> PowerFlow:
        """A unit that is held back by its reactive limit keeps its set-point."""
        best = optimum.point
        old = after.point.gen_vm
        q_low, q_high = after.topology.reactive_range
        room = np.where(best.gen_vm < old, q_high - best.gen_q, best.gen_q - q_low)
        # The slack is told its voltage, because it may be the last unit that holds one.
        is_held_back = (abs(room) < 10 * AT_LIMIT) & ~after.topology.slack_units
        keeps = ~after.topology.regulating | (is_held_back & self.q_limits)
        point = replace(best, gen_vm=np.where(keeps, old, best.gen_vm))
        flow = solve_from(after.topology, point, optimum.admittances, q_limits=self.q_limits)
        if violations := self._violations(flow):
            raise NoSolutionError(
                f"the power flow does not confirm the plan: {summary(violations)}"
            )
        return flow

    def _violations(self, flow: PowerFlow) -> list[Violation]:
        return _reserve(flow) + self.limits.violations(self.limits.values(flow))


def _reserve(flow: PowerFlow) -> list[Violation]:
    return [as_violation(flow.network, imbalance) for imbalance in reserve_in(flow)]


def _outputs(after: PowerFlow) -> tuple[Floats, Floats]:
    """A shortfall that the power flow leaves on the slack is not output that it really has."""
    ranges = after.topology.ranges
    if ranges:
        gen_p = after.point.gen_p.clip(ranges.p_low, ranges.p_high) * after.topology.running
        after = replace(after, point=replace(after.point, gen_p=gen_p))
    return reachable_outputs(after)


def _after(base: PowerFlow, aftermath: Aftermath, q_limits: bool) -> tuple[PowerFlow, str]:
    """The state after the outage. If there is none, the state before it as a start, and why."""
    try:
        return solve_alone(base, aftermath, q_limits=q_limits), ""
    except NoSolutionError as error:
        topology = aftermath.topology(base.topology)
        start = replace(base.point, gen_p=aftermath.gen_p)
        return PowerFlow(topology, start, base.admittances, 0), str(error)


def _moves(after: PowerFlow, model: Model) -> list[Constraint | Linear]:
    """A voltage is free between its set-point and where a reactive limit has left it."""
    assert model.load_change
    topology, point = after.topology, after.point
    units, holders = np.flatnonzero(topology.running), np.flatnonzero(topology.holds_setpoint)
    buses, first = np.unique(topology.held_bus[holders], return_index=True)
    free = np.sort([point.vm[buses], point.gen_vm[holders[first]]], axis=0)
    shed = -PER_SHED * point.load_p * topology.energised
    return [
        Constraint(
            "move", Linear.of(model.p.at(units)), point.gen_p[units], point.gen_p[units], 1.0
        ),
        Constraint("set-point", Linear.of(model.vm.at(buses)), free[0], free[1], PER_VOLTAGE),
        Linear(len(shed), [Slope(np.arange(len(shed)), model.load_change, shed)]),
    ]
