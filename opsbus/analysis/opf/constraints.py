"""The limits on branches in an AC optimal power flow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opsbus.analysis.opf.model import Model
from opsbus.arrays import Floats, Ints
from opsbus.grid.limits import Limits
from opsbus.numerics.problem import Constraint, Curvature, Linear, Selection, Slope, Values


def branch_ratings(model: Model, rating: Floats | None = None) -> Constraint:
    """A row for each end of a rated branch: about its overload, as a fraction of the rating."""
    rating = model.network.branches.rate_a if rating is None else rating
    rated = rated_ends(model, rating)
    branch = model.terminals.branch[rated]
    currents = np.flatnonzero(model.network.branches.rating_is_current[branch])
    overload = _Overload(model, rated, rating[branch] ** -2, currents)
    return Constraint("branch rating", overload, high=0.0)


def interface_limits(model: Model, limits: Limits) -> Constraint:
    """A row for each interface with a limit: its flow, as a fraction of its scale."""
    terminals = model.terminals
    branches = model.network.branches
    elements = limits.first_interface + np.flatnonzero(
        np.isfinite(limits.high[limits.first_interface :])
    )
    is_to_end = terminals.near != branches.from_bus[terminals.branch]
    factors = limits.interface_factors[elements - limits.first_interface]
    terms = factors[:, is_to_end * len(branches) + terminals.branch].tocoo()
    scale = limits.scale[elements]
    rows = terms.row.astype(int)
    flow = _Transfer(model, len(elements), rows, terms.col.astype(int), terms.data / scale[rows])
    return Constraint(
        "interface", flow, limits.low[elements] / scale, limits.high[elements] / scale
    )


def rated_ends(model: Model, rating: Floats) -> Ints:
    return np.flatnonzero(((rating > 0) & np.isfinite(rating))[model.terminals.branch])


def limited_angles(model: Model) -> Ints:
    branches = model.network.branches
    has_limit = np.isfinite(branches.angle_min) | np.isfinite(branches.angle_max)
    return np.flatnonzero(has_limit & model.topology.in_service)


def angle_limits(model: Model) -> Constraint:
    branches, limited = model.network.branches, limited_angles(model)
    rows, ones = np.arange(len(limited)), np.ones(len(limited))
    difference = [
        Slope(rows, model.va.at(branches.from_bus[limited]), ones),
        Slope(rows, model.va.at(branches.to_bus[limited]), -ones),
    ]
    low, high = branches.angle_min[limited], branches.angle_max[limited]
    return Constraint("angle limit", Linear(len(limited), difference), low, high)


@dataclass(frozen=True)
class _Overload:
    """(|S|² / rating² - 1) / 2 at some terminals. Unlike |S|, it is smooth at zero.

    Where the rating is a current, V² takes the place of the 1.
    """

    model: Model
    rated: Ints
    per_rating_squared: Floats
    currents: Ints  # the rows whose rating is one

    def values(self, x: Values) -> Floats:
        power = self.model.power(x).value[self.rated]
        allowed = np.ones(len(power))
        allowed[self.currents] = x[self.model.vm][self._near().positions] ** 2
        overload: Floats = ((power * power.conj()).real * self.per_rating_squared - allowed) / 2
        return overload

    def slopes(self, x: Values) -> Sequence[Slope]:
        power, rows = self.model.power(x), np.arange(len(self.rated))
        weight = power.value[self.rated].conj() * self.per_rating_squared
        near = self._near()
        return [Slope(self.currents, near, -x[self.model.vm][near.positions])] + [
            Slope(rows, by, (weight * derivative[self.rated]).real)
            for by, derivative in zip(self._variables(), power.derivatives, strict=True)
        ]

    def curvatures(self, x: Values, weights: Floats) -> Sequence[Curvature]:
        power, by = self.model.power(x), self._variables()
        weight = np.zeros(len(power.value))
        weight[self.rated] = weights * self.per_rating_squared
        seconds = power.second_derivatives(weight * power.value.conj())
        weighted = [weight * derivative.conj() for derivative in power.derivatives]
        return [Curvature(self._near(), self._near(), -weights[self.currents])] + [
            Curvature(
                by[i], by[j], (second + (weighted[i] * power.derivatives[j]).real)[self.rated]
            )
            for (i, j), second in zip(power.pairs, seconds, strict=True)
        ]

    def _near(self) -> Selection:
        return self.model.vm.at(self.model.terminals.near[self.rated[self.currents]])

    def _variables(self) -> list[Selection]:
        everywhere = self.model.terminal_variables()
        return [variables.at(positions[self.rated]) for variables, positions in everywhere]


@dataclass(frozen=True)
class _Transfer:
    """Sums of the active power at some terminals. Each term has a row, a terminal and a factor."""

    model: Model
    count: int
    rows: Ints
    terminals: Ints
    factors: Floats

    def values(self, x: Values) -> Floats:
        power = self.model.power(x).value[self.terminals]
        return np.bincount(self.rows, self.factors * power.real, self.count).astype(float)

    def slopes(self, x: Values) -> Sequence[Slope]:
        derivatives = self.model.power(x).derivatives
        return [
            Slope(self.rows, by, self.factors * derivative[self.terminals].real)
            for by, derivative in zip(self._variables(self.terminals), derivatives, strict=True)
        ]

    def curvatures(self, x: Values, weights: Floats) -> Sequence[Curvature]:
        power = self.model.power(x)
        used = np.unique(self.terminals)
        by = self._variables(used)
        weight = np.bincount(self.terminals, weights[self.rows] * self.factors, len(power.value))
        seconds = power.second_derivatives(weight.astype(complex))
        return [
            Curvature(by[i], by[j], second[used])
            for (i, j), second in zip(power.pairs, seconds, strict=True)
        ]

    def _variables(self, terminals: Ints) -> list[Selection]:
        everywhere = self.model.terminal_variables()
        return [variables.at(positions[terminals]) for variables, positions in everywhere]
