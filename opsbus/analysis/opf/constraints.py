"""The limits on branches in an AC optimal power flow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opsbus.analysis.opf.model import Model
from opsbus.arrays import Floats, Ints
from opsbus.numerics.problem import Constraint, Curvature, Linear, Selection, Slope, Values


def branch_ratings(model: Model, rating: Floats | None = None) -> Constraint:
    """A row for each end of a rated branch: about its overload, as a fraction of the rating."""
    rating = model.network.branches.rate_a if rating is None else rating
    rated = rated_ends(model, rating)
    overload = _Overload(model, rated, rating[model.terminals.branch[rated]] ** -2)
    return Constraint("branch rating", overload, high=0.0)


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
            for (i, j), second in zip(power.pairs, seconds, strict=True)
        ]

    def _variables(self) -> list[Selection]:
        everywhere = self.model.terminal_variables()
        return [variables.at(positions[self.rated]) for variables, positions in everywhere]
