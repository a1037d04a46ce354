"""Sequential quadratic programming with BFGS, by SciPy's SLSQP. Its matrices are dense.

Each soft row gets one more variable: its excess, which costs the row's penalty.
"""

from functools import lru_cache

import numpy as np
from scipy.optimize import Bounds, minimize

from opsbus.arrays import Floats, Ints
from opsbus.errors import InputError, NoSolutionError
from opsbus.numerics.problem import Optimum, Problem
from opsbus.numerics.stacking import Stacked

MOST_VARIABLES, MOST_ITERATIONS = 500, 500
FEASIBLE = 1e-6


def minimise_by_sqp(problem: Problem) -> Optimum:
    stacked = Stacked(problem)
    size, low, high = stacked.size, stacked.low, stacked.high
    applies = ~stacked.is_bound & (stacked.penalty > 0)
    soft = np.flatnonzero(applies & np.isfinite(stacked.penalty))
    if size + len(soft) > MOST_VARIABLES:
        raise InputError(
            f"the sqp method takes up to {MOST_VARIABLES} variables (about 150 buses), and this "
            f"problem has {size + len(soft):,}; use interior-point"
        )
    is_equality = applies & (low == high) & np.isinf(stacked.penalty)
    above, below = (np.flatnonzero(applies & ~is_equality & np.isfinite(b)) for b in (high, low))
    rows = np.concatenate([np.flatnonzero(is_equality), above, below])
    sign = np.where(np.arange(len(rows)) < len(rows) - len(below), 1.0, -1.0)
    bound, relief = np.where(sign > 0, high[rows], low[rows]), rows[:, None] == soft

    @lru_cache(maxsize=1)
    def values(point: bytes) -> Floats:
        return stacked.values(stacked.named(np.frombuffer(point)[:size]))

    @lru_cache(maxsize=1)
    def slopes(point: bytes) -> Floats:
        return stacked.jacobian(stacked.named(np.frombuffer(point)[:size])).toarray()

    def room(z: Floats, part: Ints) -> Floats:
        return np.asarray(sign * (bound - values(z.tobytes())[rows]) + relief @ z[size:])[part]

    def room_slopes(z: Floats, part: Ints) -> Floats:
        return np.hstack([-sign[part, None] * slopes(z.tobytes())[rows[part]], relief[part]])

    start = stacked.start.clip(stacked.x_low, stacked.x_high)
    scale, prices = stacked.objective_scale(stacked.jacobian(stacked.named(start))), stacked.penalty
    parts = np.split(np.arange(len(rows)), [is_equality.sum()])
    excess = np.zeros(len(soft))
    with np.errstate(all="ignore"):
        found = minimize(  # type: ignore[call-overload]
            lambda z: (
                scale * (stacked.in_objective @ values(z.tobytes()) + prices[soft] @ z[size:])
            ),
            np.append(start, excess),
            method="SLSQP",
            jac=lambda z: (
                scale * np.append(stacked.in_objective @ slopes(z.tobytes()), prices[soft])
            ),
            bounds=Bounds(
                np.append(stacked.x_low, excess), np.append(stacked.x_high, excess + np.inf)
            ),
            constraints=[
                {"type": kind, "fun": room, "jac": room_slopes, "args": (part,)}
                for kind, part in zip(("eq", "ineq"), parts, strict=True)
            ],
            options={"maxiter": MOST_ITERATIONS, "ftol": 1e-11},
        )
    error = np.append(abs(room(found.x, parts[0])), -room(found.x, parts[1])).max()
    if not (found.success and error < FEASIBLE):
        what = "a feasible point but no optimum" if error < FEASIBLE else "no feasible point"
        raise NoSolutionError(f"the sqp method found {what} in {found.nit} iterations")
    multipliers = np.bincount(rows, sign * found.multipliers, len(low)) / scale
    return stacked.optimum(found.x[:size], int(found.nit), multipliers)
