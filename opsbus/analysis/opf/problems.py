"""The family of optimal power flows. Each aim is a model's changes, an objective and its value."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from opsbus.analysis.opf.balance import power_balance
from opsbus.analysis.opf.constraints import angle_limits, branch_ratings
from opsbus.analysis.opf.model import Model
from opsbus.analysis.opf.objectives import BranchLosses, cost_of, fuel_cost
from opsbus.analysis.powerflow.feasibility import ANY_VOLTAGE
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.errors import InputError
from opsbus.grid.network import OperatingPoint
from opsbus.numerics.problem import (
    Constraint,
    Function,
    Linear,
    Polynomials,
    Problem,
    Slope,
    Variables,
)

AimName = Literal["cost", "losses", "shedding", "loadability", "collapse", "voltage"]


class Aim(NamedTuple):
    objective: Callable[[Model], Sequence[Function | Constraint]]
    value: Callable[[PowerFlow, OperatingPoint], float]  # from the optimum, and the point given
    per_objective: Callable[[Model], float]  # the value's change for each unit of the objective
    prepare: Callable[[Model], Model] = lambda model: model
    keeps_branch_limits: bool = True
    typical_slope: float = 0.0  # for an objective that is level at a flat start

    def problem(self, model: Model) -> Problem:
        limits = [branch_ratings(model), angle_limits(model)] if self.keeps_branch_limits else []
        constraints = [power_balance(model), *limits]
        return Problem(model.variables, constraints, self.objective(model), self.typical_slope)


def aim_named(name: str) -> Aim:
    if name not in AIMS:
        raise InputError(f"unknown objective {name!r}; use {', '.join(AIMS)}")
    return AIMS[name]


def with_shedding(model: Model) -> Model:
    sheddable = (model.point.load_p > 0) & model.topology.energised
    change = Variables("change in load", -0.01 * sheddable, -1.0 * sheddable, 0.0 * sheddable)
    return replace(model, load_change=change.at())


def _with_growth(model: Model) -> Model:
    """Every load grows in proportion, at its power factor."""
    if not _demand(model.point, model) > 0:
        raise InputError(f"{model.network.name} has no load to raise")
    growth = Variables("change in load", np.zeros(1), -np.ones(1), np.full(1, 1e3))
    return replace(model, load_change=growth.at(np.zeros(len(model.vm), np.int64)))


def _up_to_collapse(model: Model) -> Model:
    """Only the units' limits hold, and not the slack's on its active output."""
    topology, vm, p = model.topology, model.vm, model.p
    floating = topology.energised & ~topology.is_regulated
    low, high = np.where(floating, np.array(ANY_VOLTAGE)[:, None], [vm.low, vm.high])
    is_slack = topology.running & topology.slack[model.network.generators.bus]
    p = replace(p, high=np.where(is_slack, np.inf, p.high))
    return _with_growth(replace(model, vm=replace(vm, low=low, high=high), p=p))


def _load_lost(model: Model) -> list[Function]:
    assert model.load_change
    weights = -model.point.load_p * model.topology.energised
    return [Linear(len(weights), [Slope(np.arange(len(weights)), model.load_change, weights)])]


def _voltage_deviation(model: Model) -> list[Function]:
    counts = model.topology.energised & ~model.network.buses.is_star
    return [Polynomials(model.vm, np.outer([0.0, 0, 1], counts), origin=1.0)]


def _demand(point: OperatingPoint, where: Model | PowerFlow) -> float:
    return float(point.load_p @ where.topology.energised)


def _shed_mw(flow: PowerFlow, given: OperatingPoint) -> float:
    return (_demand(given, flow) - _demand(flow.point, flow)) * flow.network.base_mva


def _load_scale(flow: PowerFlow, given: OperatingPoint) -> float:
    return _demand(flow.point, flow) / _demand(given, flow)


def _squared_deviation(flow: PowerFlow, _: OperatingPoint) -> float:
    counts = flow.topology.energised & ~flow.network.buses.is_star
    return float(((flow.point.vm[counts] - 1) ** 2).sum())


def _base_mva(model: Model) -> float:
    return model.network.base_mva


def _per_demand(model: Model) -> float:
    return -1 / _demand(model.point, model)


AIMS = {
    "cost": Aim(fuel_cost, lambda flow, _: cost_of(flow) or 0.0, lambda _: 1),
    "losses": Aim(
        lambda model: [BranchLosses(model)],
        lambda flow, _: flow.losses_mw,
        _base_mva,
        typical_slope=0.05,
    ),
    "shedding": Aim(_load_lost, _shed_mw, _base_mva, with_shedding),
    "loadability": Aim(_load_lost, _load_scale, _per_demand, _with_growth),
    "collapse": Aim(
        _load_lost, _load_scale, _per_demand, _up_to_collapse, keeps_branch_limits=False
    ),
    "voltage": Aim(_voltage_deviation, _squared_deviation, lambda _: 1, typical_slope=0.05),
}
