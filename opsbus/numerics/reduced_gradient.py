"""Dommel and Tinney's reduced gradient, with a line search.

The first constraint, g = 0, fixes the dependent variables x for any controls u. Then

    λ = -(∂g/∂x)⁻ᵀ·∂f/∂x          df/du = ∂f/∂u + (∂g/∂u)ᵀ·λ

The controls move against that gradient, and stop at their bounds. A fixed step zigzags, so L-BFGS-B
scales the direction and searches along it. Every other limit is a penalty in f, whose multiplier is
renewed between rounds, so that it holds exactly with a finite stiffness.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize
from scipy.sparse.linalg import SuperLU, splu

from opsbus.arrays import Floats
from opsbus.errors import NoSolutionError
from opsbus.numerics.problem import Optimum, Problem, Selection
from opsbus.numerics.stacking import Stacked

BALANCED, FEASIBLE, LEVEL = 1e-9, 2e-6, 1e-7  # the last is a round's gain, as a share of f
MOST_ROUNDS, MOST_STEPS, MOST_NEWTON_STEPS = 25, 400, 12
FIRST_STIFFNESS, LAST_STIFFNESS = 10.0, 1e7
STATIONARY = 2e-3
UNIT_MOVE = 0.3  # of a control's range


class Reduced:
    """A problem as a function of its controls."""

    def __init__(self, problem: Problem, dependent: Sequence[Selection]) -> None:
        self.stacked = stacked = Stacked(problem, freed=dependent)
        rows = np.arange(len(stacked.low))[stacked.rows[problem.constraints[0]]]
        self.balance = rows[stacked.low[rows] == stacked.high[rows]]
        self.dependent = stacked.columns(dependent)
        self.controls = np.setdiff1d(np.arange(stacked.size), self.dependent)

    def factors(self, jacobian: sp.csr_array) -> SuperLU:
        """Those of ∂g/∂x. Raises NoSolutionError."""
        try:
            return splu(sp.csc_array(jacobian[self.balance][:, self.dependent]))
        except RuntimeError:
            raise NoSolutionError("the power flow's equations are singular") from None

    def balanced(self, start: Floats) -> tuple[Floats, Floats]:
        """The variables and the rows, with g = 0 for these controls. Raises NoSolutionError."""
        stacked, x = self.stacked, start.copy()
        for _ in range(MOST_NEWTON_STEPS):
            values = stacked.values(named := stacked.named(x))
            errors = (values - stacked.low)[self.balance]
            if not abs(errors).max() >= BALANCED:
                if np.isfinite(values).all():
                    return x, values
                break
            x[self.dependent] -= self.factors(stacked.jacobian(named)).solve(errors)
        raise NoSolutionError("the reduced gradient found no power flow to start from")


def minimise_reduced(problem: Problem, dependent: Sequence[Selection]) -> Optimum:
    """`dependent` has a variable for each equality of the first constraint."""
    with np.errstate(all="ignore"):
        return _Descent(problem, dependent).run()


class _Descent(Reduced):
    def run(self) -> Optimum:
        stacked, controls = self.stacked, self.controls
        low, high = stacked.x_low[controls], stacked.x_high[controls]
        self.x, _ = self.balanced(stacked.start.clip(stacked.x_low, stacked.x_high))
        self.unit = UNIT_MOVE * np.minimum(high - low, 1)
        self.scale = stacked.objective_scale(stacked.jacobian(stacked.named(self.x)))
        self.prices, self.stiffness = np.zeros(len(stacked.low)), FIRST_STIFFNESS
        bounds, steps, last_error = Bounds(low / self.unit, high / self.unit), 0, np.inf
        options = {"maxiter": MOST_STEPS, "maxcor": 30, "ftol": 1e-12, "gtol": 1e-8}
        for _ in range(MOST_ROUNDS):
            self.least = np.inf
            before, _ = self._penalised(moves := self.x[controls] / self.unit)
            if len(controls):
                steps += minimize(  # type: ignore[call-overload]
                    self._penalised,
                    moves,
                    method="L-BFGS-B",
                    jac=True,
                    bounds=bounds,
                    options=options,
                ).nit
            prices = self.weights * ~stacked.in_objective
            prices[self.balance] = 0
            error = abs(prices - self.prices).max() / self.stiffness
            if error < FEASIBLE and before - self.least < LEVEL * (1 + abs(before)):
                if not self._steepest(bounds) < STATIONARY:  # stuck, as at a singular ∂g/∂x
                    break
                return stacked.optimum(self.x, steps, self.weights / self.scale)
            if error > max(FEASIBLE, last_error / 4):
                self.stiffness = min(5 * self.stiffness, LAST_STIFFNESS)
            self.prices, last_error = prices, error
        found = "a feasible point but no optimum" if error < FEASIBLE else "no feasible point"
        raise NoSolutionError(f"the reduced gradient found {found} in {steps} iterations")

    def _steepest(self, bounds: Bounds) -> float:
        """Of the slopes that no bound blocks."""
        moves = self.x[self.controls] / self.unit
        stepped = (moves - self._penalised(moves)[1]).clip(bounds.lb, bounds.ub)
        return float(abs(stepped - moves).max(initial=0))

    def _penalised(self, moves: Floats) -> tuple[float, Floats]:
        """f and its reduced gradient. It keeps the best point, from which the next one starts."""
        stacked, trial = self.stacked, self.x.copy()
        trial[self.controls] = moves * self.unit
        try:
            x, values = self.balanced(trial)
            factors = self.factors(jacobian := stacked.jacobian(stacked.named(x)))
        except NoSolutionError:  # a rise that makes the line search come back
            away = moves - self.x[self.controls] / self.unit
            return self.least + 1 + abs(self.least), away / (away @ away)
        shifted, most = values + self.prices / self.stiffness, stacked.penalty * self.scale
        excess = shifted - shifted.clip(stacked.low, stacked.high)
        excess[self.balance] = 0
        weights = (self.stiffness * excess).clip(-most, most)
        value = weights @ (excess - weights / (2 * self.stiffness))
        value += self.scale * values[stacked.in_objective].sum()
        weights[stacked.in_objective] = self.scale
        weights[self.balance] = -factors.solve((jacobian.T @ weights)[self.dependent], "T")  # type: ignore[call-overload]
        if value < self.least:
            self.x, self.least, self.weights = x, value, weights
        return float(value), (jacobian.T @ weights)[self.controls] * self.unit
