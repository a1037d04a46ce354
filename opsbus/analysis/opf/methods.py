"""The methods that can solve an optimal power flow."""

from collections.abc import Callable
from typing import Literal

from opsbus.analysis.opf.model import Model
from opsbus.errors import InputError
from opsbus.numerics.interior_point import Memory, minimise
from opsbus.numerics.problem import Optimum, Problem

MethodName = Literal["interior-point", "reduced-gradient", "sqp"]
# It raises NoSolutionError. The problem's first constraint is the power balance.
Method = Callable[[Model, Problem], Optimum]


def _reduced_gradient(model: Model, problem: Problem) -> Optimum:
    from opsbus.numerics.reduced_gradient import minimise_reduced  # scipy.optimize loads slowly

    return minimise_reduced(problem, model.dependent())


def _sqp(_: Model, problem: Problem) -> Optimum:
    from opsbus.numerics.sqp import minimise_by_sqp

    return minimise_by_sqp(problem)


METHODS: dict[str, Method] = {
    "interior-point": lambda _, problem: minimise(problem),
    "reduced-gradient": _reduced_gradient,
    "sqp": _sqp,
}


def method_named(name: str, memory: Memory | None = None) -> Method:
    """Only the interior point has any use for a memory."""
    if memory and name == "interior-point":
        return lambda _, problem: minimise(problem, memory=memory)
    if name not in METHODS:
        raise InputError(f"unknown method {name!r}; use {', '.join(METHODS)}")
    return METHODS[name]
