"""A primal-dual interior-point method with Mehrotra's predictor and corrector.

Equalities are g(x) = 0, with multipliers y. Each finite end of another row is h(x) + s - t = 0,
with slack s ≥ 0 and multiplier z ≥ 0. Only a soft row has t ≥ 0, its excess, which costs ρ·t and
has the multiplier w = ρ - z. Newton's method is applied to

    ∇f + ∇gᵀ·y + ∇hᵀ·z = 0      g = 0      h + s - t = 0      s·z = μ      t·w = μ

while μ falls to zero. Eliminating s, t, z and w leaves the system in `kkt`, with W = 1/(s/z + t/w).
Below, `gap` holds s then t, and `price` holds z then w.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opsbus.arrays import Floats
from opsbus.errors import NoSolutionError
from opsbus.numerics.kkt import KktSystem
from opsbus.numerics.problem import Optimum, Problem
from opsbus.numerics.stacking import Stacked

MAX_ITERATIONS = 150
FEASIBILITY = 1e-8
TO_BOUNDARY = 0.995
# A second start, nearer the middle of the limits, is tried when the first stalls.
FIRST_MUS = (0.1, 10.0)
WARM_MU, MOST_WARM_ITERATIONS = 1e-6, 30
RUNAWAY_PRICE = 1e14  # multipliers grow without bound when the limits conflict
# On a nearly flat optimum the iterates wander, and never rest on the constraints. Once the
# objective has stood still for FLAT_STEPS, steps are damped, and a slightly larger slope will do.
FLAT_STEPS, FLAT_DAMPING, FLAT_SLOPE = 10, 1.0, 1e-4


class Memory:
    """The last optimum of a problem that is solved again and again, with small changes."""

    search: "_Search | None" = None


def minimise(problem: Problem, tolerance: float = 1e-7, memory: Memory | None = None) -> Optimum:
    """Find a local optimum, to a relative `tolerance`. Raises NoSolutionError."""
    memory = memory or Memory()
    earlier, memory.search = memory.search, None
    with np.errstate(all="ignore"):
        search = _Search(
            Stacked(problem, earlier=earlier.problem if earlier else None), tolerance, earlier
        )
        for optimum in search.attempts(earlier):
            if optimum:
                memory.search = search
                return optimum
    found = (
        "a feasible point but no optimum" if search.infeasibility < 1e-6 else "no feasible point"
    )
    raise NoSolutionError(f"the interior-point method found {found} in {search.steps} iterations")


class _Step(NamedTuple):
    x: Floats
    y: Floats
    gap: Floats
    price: Floats


class _Search:
    def __init__(self, problem: Stacked, tolerance: float, earlier: "_Search | None") -> None:
        self.problem, self.tolerance, self.steps = problem, tolerance, 0
        is_equality = (problem.low == problem.high) & np.isinf(problem.penalty)
        self.equalities = np.flatnonzero(is_equality)
        applies = ~is_equality & (problem.penalty > 0)
        above = np.flatnonzero(applies & np.isfinite(problem.high))
        below = np.flatnonzero(applies & np.isfinite(problem.low))
        self.row = np.append(above, below)
        self.sign = np.append(np.ones(len(above)), -np.ones(len(below)))
        self.bound = np.append(problem.high[above], problem.low[below])
        self.count = len(self.row)
        self.soft = np.flatnonzero(np.isfinite(problem.penalty[self.row]))
        patterns = problem.hessian_pattern, problem.jacobian_pattern
        self.structure = self.equalities, self.row, self.sign, self.soft, *problem.hessian_pattern
        self.kkt: KktSystem = (
            earlier.kkt
            if earlier and self._is_like(earlier)
            else KktSystem(*patterns, self.equalities, problem.determined[self.equalities])
        )

    def _is_like(self, other: "_Search") -> bool:
        is_shared = self.problem.jacobian_pattern is other.problem.jacobian_pattern
        return is_shared and all(map(np.array_equal, self.structure, other.structure))

    def attempts(self, earlier: "_Search | None") -> Iterator[Optimum | None]:
        if earlier and earlier.kkt is self.kkt:
            self._resume(earlier)
            yield self._run(MOST_WARM_ITERATIONS)
        for mu in FIRST_MUS:
            self._start(mu)
            yield self._run(MAX_ITERATIONS)

    def _run(self, most_iterations: int) -> Optimum | None:
        problem = self.problem
        self.recent: deque[float] = deque(maxlen=FLAT_STEPS)
        self.is_flat = False
        for _ in range(most_iterations):
            weights = self._by_row(self.sign * self.price[: self.count])
            weights[problem.in_objective], weights[self.equalities] = self.scale, self.y
            self.gradient = self.jacobian.T @ weights
            if self._is_optimal(weights):
                return problem.optimum(self.x, self.steps, weights / self.scale)
            self.stiffness = 1 / self._net(self.gap / self.price, 1.0)
            hessian = problem.hessian(self.named, weights)
            if not abs(weights).max() < RUNAWAY_PRICE:
                break
            stiffness, damping = self._by_row(self.stiffness), FLAT_DAMPING * self.is_flat
            if not self.kkt.factorise(hessian, self.jacobian, stiffness, damping):
                break
            self._advance(self._predict_and_correct())
        return None

    def _start(self, mu: float) -> None:
        """Inside the bounds, with every product of a gap and its price near `mu`."""
        problem = self.problem
        inset = 0.1 * np.minimum(problem.x_high - problem.x_low, 1)
        self.x = problem.start.clip(problem.x_low + inset, problem.x_high - inset)
        self._evaluate()
        penalty = problem.penalty[self.row[self.soft]]
        self.scale = problem.objective_scale(self.jacobian)
        self.penalty = penalty * self.scale

        # A bound that starts with its exact slack is never crossed.
        is_bound = np.diff(self.jacobian.indptr)[self.row] == 1
        price = mu / np.where(is_bound & (self.h < 0), -self.h, np.maximum(abs(self.h), 0.1))
        price[self.soft] = price[self.soft].clip(max=self.penalty / 2)
        self.price = np.append(price, self.penalty - price[self.soft])
        self.gap = mu / self.price
        self.y = np.zeros(len(self.equalities))

    def _resume(self, earlier: "_Search") -> None:
        """From an optimum, with each gap and price far enough from zero to change places."""
        self.x, self.y, self.scale = earlier.x, earlier.y, earlier.scale
        self._evaluate()
        self.penalty = self.problem.penalty[self.row[self.soft]] * self.scale
        gap, price, root = earlier.gap, earlier.price, np.sqrt(WARM_MU)
        self.gap = np.maximum(gap, WARM_MU / np.maximum(price, root))
        self.price = np.maximum(price, WARM_MU / np.maximum(gap, root))
        of_soft = np.array([self.price[self.soft], self.price[self.count :]])
        self.price[self.soft], self.price[self.count :] = (
            of_soft * self.penalty / of_soft.sum(axis=0)
        )

    def _evaluate(self) -> None:
        self.named = self.problem.named(self.x)
        self.values = self.problem.values(self.named)
        self.jacobian = self.problem.jacobian(self.named)
        self.g = (self.values - self.problem.low)[self.equalities]
        self.h = self.sign * (self.values[self.row] - self.bound)

    def _is_optimal(self, weights: Floats) -> bool:
        self.h_error = self.h + self._net(self.gap)
        self.infeasibility = abs(np.append(self.g, self.h_error)).max(initial=0)
        objective = self.scale * self.values[self.problem.in_objective].sum()
        objective += self.penalty @ self.gap[self.count :]
        self.gap_allowed = self.tolerance * (1 + abs(objective))
        if not self.gap @ self.price < self.gap_allowed:
            self.recent.clear()
            return False
        self.recent.append(objective)
        self.is_flat |= (
            len(self.recent) == FLAT_STEPS and np.ptp(self.recent) < 10 * self.gap_allowed
        )
        if not self.infeasibility < FEASIBILITY:
            return False
        # The gradient is a sum of large terms that cancel, so it is judged against their size.
        size = 10 + 1e-2 * (abs(self.jacobian).T @ abs(weights))
        return bool(
            (abs(self.gradient) < (FLAT_SLOPE if self.is_flat else self.tolerance) * size).all()
        )

    def _by_row(self, by_inequality: Floats) -> Floats:
        return np.bincount(self.row, by_inequality, len(self.values)).astype(float)

    def _net(self, by_gap: Floats, sign: float = -1.0) -> Floats:
        """s - t, or with `sign` = 1, s + t."""
        net = by_gap[: self.count].copy()
        net[self.soft] += sign * by_gap[self.count :]
        return net

    def _predict_and_correct(self) -> _Step:
        products = self.gap * self.price
        mu = products.mean()
        predictor = self._direction(-products, accuracy=np.inf)
        primal, dual = self._lengths(predictor)
        reach = (self.gap + primal * predictor.gap) * (self.price + dual * predictor.price)
        centring = np.clip((reach.mean() / mu) ** 2, 0.02, 1)
        target = max(centring * mu, 0.1 * self.gap_allowed / max(1, len(products)))
        second_order = primal * dual * predictor.gap * predictor.price
        step = self._direction(target - products - second_order)
        if min(self._lengths(step)) < 0.5 * min(primal, dual):  # the correction misled
            return self._direction(max(target, 0.3 * mu) - products)
        return step

    def _direction(self, change: Floats, accuracy: float = FEASIBILITY / 100) -> _Step:
        """The Newton step that would alter each product of a gap and its price by `change`."""
        offset = self.h_error + self._net(change / self.price)
        pull = self.jacobian.T @ self._by_row(self.sign * self.stiffness * offset)
        solution = self.kkt.solve(-np.append(self.gradient + pull, self.g), accuracy)
        dx, dy = np.split(solution, [self.problem.size])
        dz = self.stiffness * (self.sign * (self.jacobian @ dx)[self.row] + offset)
        dprice = np.append(dz, -dz[self.soft])
        return _Step(dx, dy, (change - self.gap * dprice) / self.price, dprice)

    def _lengths(self, step: _Step) -> tuple[float, float]:
        """The longest primal and dual steps that keep every gap and price positive."""
        primal, dual = (
            TO_BOUNDARY / max(TO_BOUNDARY, (-change / value).max(initial=0))
            for value, change in ((self.gap, step.gap), (self.price, step.price))
        )
        return primal, dual

    def _advance(self, step: _Step) -> None:
        primal, dual = self._lengths(step)
        self.x, self.gap = self.x + primal * step.x, self.gap + primal * step.gap
        self.y, self.price = self.y + dual * step.y, self.price + dual * step.price
        self.steps += 1
        self._evaluate()
