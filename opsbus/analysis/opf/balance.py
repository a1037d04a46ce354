"""The power balance of an AC optimal power flow: what leaves each bus, less what its units give.

Each part is a function with a row of P for each bus, then a row of Q.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opsbus.analysis.opf.model import Model
from opsbus.arrays import Complexes, Floats, Ints
from opsbus.grid.admittance import bus_injections
from opsbus.grid.loads import Demand, link_injection
from opsbus.numerics.problem import (
    Constraint,
    Curvature,
    Function,
    Linear,
    Selection,
    Slope,
    Sum,
    Values,
    Variables,
)


def power_balance(model: Model, *more: Function) -> Constraint:
    """Its multipliers are the nodal prices."""
    unit_bus = model.network.generators.bus
    parts: list[Function] = [
        _Network(model),
        _Loads(model),
        supply(model, unit_bus, p=model.p, q=model.q),
        *more,
    ]
    if model.shunt_b:
        parts.append(_SwitchedShunts(model, model.shunt_b))
    q_per_p = model.network.generators.load_q_per_p
    if q_per_p.any():
        loads = np.flatnonzero(q_per_p)
        slope = Slope(len(model.vm) + unit_bus[loads], model.p.at(loads), -q_per_p[loads])
        parts.append(Linear(2 * len(model.vm), [slope]))
    free = np.tile(np.where(model.topology.energised, 0, np.inf), 2)
    voltages = model.va.at(), model.vm.at()
    return Constraint("power balance", Sum(parts), -free, free, determines=voltages)


def supply(
    model: Model, buses: Ints, *, p: Variables | None = None, q: Variables | None = None
) -> Function:
    """Variables that inject at these buses."""
    size, less = len(model.vm), -np.ones(len(buses))
    given = ((buses, p), (size + buses, q))
    return Linear(2 * size, [Slope(rows, by.at(), less) for rows, by in given if by is not None])


def _rows(power: Complexes) -> Floats:
    return np.append(power.real, power.imag)


def _slopes(model: Model, buses: Ints, by: Selection, slope: Complexes) -> list[Slope]:
    return [Slope(buses, by, slope.real), Slope(len(model.vm) + buses, by, slope.imag)]


def _complex(weights: Floats) -> Complexes:
    """Such that the weighted sum of a bus's rows is Re(weight·S)."""
    on_p, on_q = weights.reshape(2, -1)
    return np.asarray(on_p - 1j * on_q)


@dataclass(frozen=True)
class _Network:
    """Into the branches, and the shunts as they are at the start."""

    model: Model

    def values(self, x: Values) -> Floats:
        model, branches = self.model, self.model.network.branches
        flows = np.zeros((2, len(branches)), complex)
        flows[:, model.topology.in_service] = model.power(x).value.reshape(2, -1)
        return _rows(bus_injections(branches, model.shunts, flows, x[model.vm]))

    def slopes(self, x: Values) -> Sequence[Slope]:
        model, each = self.model, self.model.vm.at()
        slopes = _slopes(model, each.positions, each, 2 * model.shunts.conj() * x[model.vm])
        for by, slope in zip(model.terminal_variables(), model.power(x).derivatives, strict=True):
            slopes += _slopes(model, model.terminals.near, by, slope)
        return slopes

    def curvatures(self, x: Values, weights: Floats) -> Sequence[Curvature]:
        model, weight, each = self.model, _complex(weights), self.model.vm.at()
        of_shunts = Curvature(each, each, 2 * (weight * model.shunts.conj()).real)
        return [of_shunts, *model.terminal_curvatures(x, weight[model.terminals.near])]


class _Loads:
    """Each bus's load, times one plus its change, less what its links inject."""

    def __init__(self, model: Model) -> None:
        self.model, self.links = model, link_injection(model.network)
        demand = Demand.of(model.network, model.point)
        self.load = demand._replace(constant=demand.constant + self.links)

    def values(self, x: Values) -> Floats:
        return _rows(self.model.load_scale(x) * self.load.at(x[self.model.vm]) - self.links)

    def slopes(self, x: Values) -> Sequence[Slope]:
        model, vm, each = self.model, x[self.model.vm], self.model.vm.at()
        slopes = _slopes(model, each.positions, each, model.load_scale(x) * self.load.slope(vm))
        if model.load_change:
            slopes += _slopes(model, each.positions, model.load_change, self.load.at(vm))
        return slopes

    def curvatures(self, x: Values, weights: Floats) -> Sequence[Curvature]:
        model, weight, each = self.model, _complex(weights), self.model.vm.at()
        found = [
            Curvature(each, each, 2 * model.load_scale(x) * (weight * self.load.admittance).real)
        ]
        if model.load_change:
            mixed = (weight * self.load.slope(x[model.vm])).real
            found.append(Curvature(model.load_change, each, mixed))
        return found


class _SwitchedShunts:
    """-j·(b - b at the start)·V²."""

    def __init__(self, model: Model, b: Variables) -> None:
        self.model, self.b = model, b
        self.buses = np.array([shunt.bus for shunt in model.network.switched_shunts])
        self.vm = model.vm.at(self.buses)

    def _at(self, x: Values) -> tuple[Floats, Floats]:
        return x[self.b] - self.b.start, x[self.model.vm][self.buses]

    def values(self, x: Values) -> Floats:
        (change, vm), size = self._at(x), len(self.model.vm)
        return np.bincount(size + self.buses, -change * vm**2, 2 * size).astype(float)

    def slopes(self, x: Values) -> Sequence[Slope]:
        (change, vm), rows = self._at(x), len(self.model.vm) + self.buses
        return [Slope(rows, self.b.at(), -(vm**2)), Slope(rows, self.vm, -2 * change * vm)]

    def curvatures(self, x: Values, weights: Floats) -> Sequence[Curvature]:
        (change, vm), on_q = self._at(x), weights[len(self.model.vm) + self.buses]
        return [
            Curvature(self.vm, self.vm, -2 * on_q * change),
            Curvature(self.b.at(), self.vm, -2 * on_q * vm),
        ]
