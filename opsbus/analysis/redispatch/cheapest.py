"""The `cost` objective: a sequence of AC optimal power flows with linearised outages.

Ratings and voltage bands are soft, before and after outages, so a step always exists.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from opsbus.analysis.opf.balance import power_balance
from opsbus.analysis.opf.constraints import (
    angle_limits,
    branch_ratings,
    interface_limits,
    rated_ends,
)
from opsbus.analysis.opf.model import Model, cold_start
from opsbus.analysis.opf.objectives import cost_of, fuel_cost
from opsbus.analysis.opf.solve import solve_opf
from opsbus.analysis.powerflow.feasibility import ANY_VOLTAGE
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.redispatch.outage_limits import outage_limits
from opsbus.analysis.redispatch.sensitivities import Adjoint, Cut
from opsbus.analysis.redispatch.trial import INTACT, Targets
from opsbus.arrays import Floats
from opsbus.errors import NoSolutionError
from opsbus.grid.network import OperatingPoint
from opsbus.grid.sharing import participation
from opsbus.grid.topology import Topology
from opsbus.numerics.interior_point import minimise
from opsbus.numerics.problem import Constraint, Linear, Problem, Variables

_VOLTAGE_REACH = 0.2  # per unit, at a reach of 1
_WIDER_Q = 10.0  # per unit
AT_SETPOINT = 1e-6


class Cheapest:
    def __init__(
        self, topology: Topology, outputs: tuple[Floats, Floats], *, keeps_setpoints: bool = False
    ) -> None:
        """`outputs` is the range of the units' active outputs."""
        self.keeps_setpoints = keeps_setpoints  # of voltage
        self.topology = topology
        self.outputs = outputs
        generators, base = topology.network.generators, topology.network.base_mva
        units = np.flatnonzero(topology.running & bool(generators.p_cost))
        full_mw = participation(generators, topology.running) * base
        spent = sum(abs(generators.p_cost[k](full_mw[k]) - generators.p_cost[k](0)) for k in units)
        self.price = float(base * spent / full_mw.sum()) if spent else base

    def value(self, flow: PowerFlow) -> float:
        return cost_of(flow) or 0.0

    def propose(
        self, now: Adjoint, targets: Targets, cuts: Iterable[Cut], reach: float
    ) -> OperatingPoint:
        """The next dispatch, with each control within `reach` of its range from `now`.

        It respects the intact grid's targets and the cuts as far as their penalties pay for.
        """
        point = now.flow.point
        model = _within_reach(self._model(point), reach)
        if self.keeps_setpoints:
            model = _at_its_setpoints(model)
        found = self._optimum(model, targets, *outage_limits(model, now, cuts, self.price))
        return replace(found, gen_vm=point.gen_vm) if self.keeps_setpoints else found

    def start(self, point: OperatingPoint, targets: Targets, *, own_limits: bool) -> OperatingPoint:
        """The cheapest dispatch of the intact grid, or the closest to its limits if it has none."""
        if not own_limits:  # the optimal power flow knows only the model's
            model = self._model(cold_start(self.topology, point))
            return self._optimum(_within_reach(model, reach=1), targets, [], [])
        try:
            return solve_opf(self.topology.network, point, self.outputs, explain=False).flow.point
        except NoSolutionError as error:
            model = self._model(cold_start(self.topology, point))
            intact = targets.keys(INTACT, np.arange(len(targets.normal.high)))
            eased = replace(targets, beyond_reach=intact)
            try:
                return self._optimum(_within_reach(model, reach=1), eased, [], [])
            except NoSolutionError:
                raise NoSolutionError(f"the optimal power flow has no answer: {error}") from None

    def _model(self, start: OperatingPoint) -> Model:
        return Model.within_limits(self.topology, start, self.outputs)

    def _optimum(
        self, model: Model, targets: Targets, variables: list[Variables], limits: list[Constraint]
    ) -> OperatingPoint:
        normal, branches = targets.normal, len(model.network.branches)
        penalties = self.price * targets.penalties(
            targets.keys(INTACT, np.arange(len(normal.high)))
        )
        rating, live = normal.high[:branches], np.flatnonzero(model.topology.energised)
        rated = model.terminals.branch[rated_ends(model, rating)]
        band = np.nan_to_num(
            [normal.low[branches + live], normal.high[branches + live]],
            neginf=ANY_VOLTAGE[0],
            posinf=ANY_VOLTAGE[1],
        )
        voltages = Linear.of(model.vm.at(live))
        if normal.interfaces:
            transfers = slice(normal.first_interface, None)
            penalty = (penalties * normal.scale)[transfers][np.isfinite(normal.high[transfers])]
            limits = [*limits, replace(interface_limits(model, normal), penalty=penalty)]
        problem = Problem(
            variables=[*model.variables, *variables],
            constraints=[
                power_balance(model),
                replace(branch_ratings(model, rating), penalty=penalties[rated] * rating[rated]),
                replace(angle_limits(model), penalty=penalties.max()),
                Constraint("voltage band", voltages, band[0], band[1], penalties[branches + live]),
                *limits,
            ],
            objective=fuel_cost(model),
            typical_slope=10 * self.price,
        )
        optimum = minimise(problem)
        return model.state(optimum.x, optimum.iterations).point


def _within_reach(model: Model, reach: float) -> Model:
    topology = model.topology
    regulated = topology.is_regulated
    floating = topology.energised & ~regulated
    low, high = np.where(floating, np.array(ANY_VOLTAGE)[:, None], [model.vm.low, model.vm.high])
    vm = replace(model.vm, low=low, high=high)
    if reach >= 1:
        return replace(model, vm=vm)
    on_slack = topology.slack[model.network.generators.bus]
    p_reach = np.where(on_slack, np.inf, reach * (model.p.high - model.p.low).clip(1e-6, 100))
    vm_reach = np.where(regulated, reach * _VOLTAGE_REACH, np.inf)
    return replace(model, p=_near_start(model.p, p_reach), vm=_near_start(vm, vm_reach))


def _at_its_setpoints(model: Model) -> Model:
    """A unit that holds its voltage now goes on holding it. The others keep their Mvar."""
    topology = model.topology
    point = model.point
    is_holding = topology.regulating & (
        abs(point.vm[topology.held_bus] - point.gen_vm) < AT_SETPOINT
    )
    is_held = np.isin(np.arange(len(point.vm)), topology.held_bus[is_holding]) | ~topology.energised
    low, high = np.where(is_held, model.vm.start, np.array(ANY_VOLTAGE)[:, None])
    # The power flow that follows each step applies the reactive limits, except to the slack.
    widening = np.where(topology.slack_units, 0, _WIDER_Q)
    q_low = np.where(is_holding, model.q.low - widening, model.q.start)
    q_high = np.where(is_holding, model.q.high + widening, model.q.start)
    vm = replace(model.vm, low=low, high=high)
    return replace(model, vm=vm, q=replace(model.q, low=q_low, high=q_high))


def _near_start(variables: Variables, distance: Floats) -> Variables:
    centre = variables.start.clip(variables.low, variables.high)
    low, high = (
        variables.low.clip(min=centre - distance),
        variables.high.clip(max=centre + distance),
    )
    return replace(variables, low=low, high=high)
