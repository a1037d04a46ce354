"""The constraints of an AC optimal power flow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opsbus.analysis.opf.model import Model
from opsbus.arrays import Floats, Ints
from opsbus.grid.admittance import bus_injections
from opsbus.grid.terminals import PAIRS
from opsbus.numerics.problem import Constraint, Curvature, Linear, Selection, Slope, Values


def power_balance(model: Model) -> Constraint:
    """A row of P for each bus, then a row of Q. The multipliers are the nodal prices."""
    free = np.tile(np.where(model.topology.energised, 0, np.inf), 2)
    voltages = model.va.at(), model.vm.at()
    return Constraint("power balance", _Deficit(model), -free, free, determines=voltages)


def branch_ratings(model: Model, rating: Floats | None = None) -> Constraint:
    """A row for each end of a rated branch: about its overload, as a fraction of the rating."""
    rating = model.network.branches.rate_a if rating is None else rating
    rated = rated_ends(model, rating)
    overload = _Overload(model, rated, rating[model.terminals.branch[rated]] ** -2)
    return Constraint("branch rating", overload, high=0.0)


def rated_ends(model: Model, rating: Floats) -> Ints:
    return np.flatnonzero(((rating > 0) & np.isfinite(rating))[model.terminals.branch])


def angle_limits(model: Model) -> Constraint:
    branches = model.network.branches
    has_limit = np.isfinite(branches.angle_min) | np.isfinite(branches.angle_max)
    limited = np.flatnonzero(has_limit & model.topology.in_service)
    rows, ones = np.arange(len(limited)), np.ones(len(limited))
    difference = [
        Slope(rows, model.va.at(branches.from_bus[limited]), ones),
        Slope(rows, model.va.at(branches.to_bus[limited]), -ones),
    ]
    low, high = branches.angle_min[limited], branches.angle_max[limited]
    return Constraint("angle limit", Linear(len(limited), difference), low, high)


@dataclass(frozen=True)
class _Deficit:
    """What leaves each bus, less what its units give."""

    model: Model

    def values(self, x: Values) -> Floats:
        model, network = self.model, self.model.network
        flows = np.zeros((2, len(network.branches)), complex)
        flows[:, model.topology.in_service] = model.power(x).value.reshape(2, -1)
        leaving = bus_injections(network.branches, model.shunts, flows, x[model.vm])
        leaving += model.demand.at(x[model.vm])
        if model.shed:
            leaving -= x[model.shed] * model.load.at(x[model.vm])
        return np.append(
            leaving.real - network.at_buses(x[model.p]),
            leaving.imag - network.at_buses(x[model.q]),
        )

    def slopes(self, x: Values) -> Sequence[Slope]:
        model, buses, unit_bus = (
            self.model,
            self.model.network.buses,
            self.model.network.generators.bus,
        )
        near, q_row, each_vm = model.terminals.near, len(buses), model.vm.at()
        by_vm = 2 * model.shunts.conj() * x[model.vm]
        by_vm += (1 - model.cut(x)) * model.demand.slope(x[model.vm])
        slopes = [
            Slope(unit_bus, model.p.at(), -np.ones(len(unit_bus))),
            Slope(q_row + unit_bus, model.q.at(), -np.ones(len(unit_bus))),
            Slope(each_vm.positions, each_vm, by_vm.real),
            Slope(q_row + each_vm.positions, each_vm, by_vm.imag),
        ]
        if model.shed:
            each, load = model.shed.at(), model.load.at(x[model.vm])
            slopes.append(Slope(each.positions, each, -load.real))
            slopes.append(Slope(q_row + each.positions, each, -load.imag))
        variables = model.terminal_variables(model.terminals)
        for by, derivative in zip(variables, model.power(x).derivatives, strict=True):
            slopes += [Slope(near, by, derivative.real), Slope(q_row + near, by, derivative.imag)]
        return slopes

    def curvatures(self, x: Values, weights: Floats) -> Sequence[Curvature]:
        model = self.model
        squared = model.shunts.conj() + (1 - model.cut(x)) * model.demand.admittance
        on_p, on_q = weights.reshape(2, -1)
        seconds = model.power(x).second_derivatives((on_p - 1j * on_q)[model.terminals.near])
        by, each_vm = model.terminal_variables(model.terminals), model.vm.at()
        mixed = []
        if model.shed:
            slope = model.demand.slope(x[model.vm])
            mixed = [Curvature(model.shed.at(), each_vm, -on_p * slope.real - on_q * slope.imag)]
        return [
            *mixed,
            Curvature(each_vm, each_vm, 2 * (on_p * squared.real + on_q * squared.imag)),
            *(
                Curvature(by[i], by[j], second)
                for (i, j), second in zip(PAIRS, seconds, strict=True)
            ),
        ]


@dataclass(frozen=True)
class _Overload:
    """(|S|² / rating² - 1) / 2 at some terminals. Unlike |S|, it is smooth at zero."""

    model: Model
    rated: Ints
    per_rating_squared: Floats

    def values(self, x: Values) -> Floats:
        power = self.model.power(x).value[self.rated]
        overload: Floats = ((power * power.conj()).real * self.per_rating_squared - 1) / 2
        return overload

    def slopes(self, x: Values) -> Sequence[Slope]:
        power, rows = self.model.power(x), np.arange(len(self.rated))
        weight = power.value[self.rated].conj() * self.per_rating_squared
        return [
            Slope(rows, by, (weight * derivative[self.rated]).real)
            for by, derivative in zip(self._variables(), power.derivatives, strict=True)
        ]

    def curvatures(self, x: Values, weights: Floats) -> Sequence[Curvature]:
        power, by = self.model.power(x), self._variables()
        weight = np.zeros(len(power.value))
        weight[self.rated] = weights * self.per_rating_squared
        seconds = power.second_derivatives(weight * power.value.conj())
        weighted = [weight * derivative.conj() for derivative in power.derivatives]
        return [
            Curvature(
                by[i], by[j], (second + (weighted[i] * power.derivatives[j]).real)[self.rated]
            )
            for (i, j), second in zip(PAIRS, seconds, strict=True)
        ]

    def _variables(self) -> list[Selection]:
        everywhere = self.model.terminal_variables(self.model.terminals)
        return [variables.at(positions[self.rated]) for variables, positions in everywhere]
