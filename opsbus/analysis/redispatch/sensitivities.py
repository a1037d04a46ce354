"""How a flow or voltage, before or after an outage, depends on the dispatch.

With J the Jacobian of a solved state and a the element's derivative by that state, λ = J⁻ᵀ·a
gives its exact slope by every injection and held voltage, in one solve.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opsbus.analysis.contingency.aftermath import Aftermath
from opsbus.analysis.powerflow.chord import ChordNewton
from opsbus.analysis.powerflow.newton import Newton
from opsbus.analysis.powerflow.reactive_limits import VoltageControl
from opsbus.analysis.powerflow.solve import TRUSTED_VM, PowerFlow, set_up, solve_within_limits
from opsbus.arrays import Complexes, Ints
from opsbus.grid.limits import Limits
from opsbus.grid.loads import Demand
from opsbus.grid.sharing import participation, response_range
from opsbus.grid.terminals import Terminals
from opsbus.numerics import block_lu


class Term(NamedTuple):
    variable: str  # va, vm, p or q, as in the optimal power flow
    positions: Ints
    slopes: Complexes


class Linearisation(NamedTuple):
    """A complex power or a voltage, to first order."""

    value: complex
    terms: list[Term]


class Slopes(NamedTuple):
    """By each bus's injection of P, its injection of Q, and the voltage that it holds."""

    p: Complexes
    q: Complexes
    vm: Complexes


class Adjoint:
    """A solved state with its Jacobian's factors."""

    def __init__(
        self,
        flow: PowerFlow,
        *,
        q_limits: bool,
        solver: tuple[Newton, VoltageControl] | None = None,
    ) -> None:
        """`solver` is the one that found the state, if it is at hand."""
        self.flow = flow
        self.newton, self.control = solver or set_up(
            flow.topology, flow.point, flow.admittances, q_limits=q_limits
        )
        self.newton.linearise()
        self.has_p, self.has_q = self.newton.system.own.has_p, self.newton.system.own.has_q
        self.vm = np.where(flow.topology.energised, flow.point.vm, 1)

    @classmethod
    def after(cls, base: PowerFlow, aftermath: Aftermath, *, q_limits: bool) -> "Adjoint | None":
        """Quickly, for an outage that is easy to solve. Its units' outputs are not worked out."""
        topology, start, y = aftermath.start(base)
        solver = newton, control = set_up(topology, start, y, q_limits=q_limits, kind=ChordNewton)
        with np.errstate(all="ignore"):
            schedule = solve_within_limits(topology, start, newton, control)
        if not schedule:
            return None
        flow = PowerFlow.reached(topology, schedule, y, newton)
        is_sound = flow.point.vm[topology.energised].min() > TRUSTED_VM
        return cls(flow, q_limits=q_limits, solver=solver) if is_sound else None

    @cached_property
    def _at_buses(self) -> Demand:
        """What each bus draws that varies with its voltage."""
        network, point = self.flow.network, self.flow.point
        _, current, admittance = Demand.of(network, point)
        return Demand(0 * current, current, admittance + network.shunts(point).conj())

    def slopes(self, terms: Sequence[Term]) -> Slopes:
        """Those of a function of the state."""
        layout, gradient = self.newton.layout, np.zeros((2, len(self.vm), 2))
        for variable, buses, slopes in terms:
            by_logarithm = slopes * self.vm[buses] if variable == "vm" else slopes
            for part, values in zip(gradient, (by_logarithm.real, by_logarithm.imag), strict=True):
                np.add.at(part[:, int(variable == "vm")], layout.row_of[buses], values)
        for part in gradient:
            if part.any():
                block_lu.solve_transposed(layout.pattern, self.newton.factors.own, part.ravel())
        first, second = (gradient[0] + 1j * gradient[1]).take(layout.row_of, axis=0).T
        by_vm = second * ((1 - self.has_q) / self.vm)
        if remote := self.control.remote:
            pull = self.newton.gain * remote.following[:, 0]
            np.add.at(by_vm, remote.targets, pull * second[remote.buses])
        return Slopes(first * self.has_p, second * self.has_q, by_vm)

    def monitored(self, element: int) -> list[Linearisation]:
        """A bus's voltage, or a branch's two ends with the larger first."""
        if (bus := element - len(self.flow.network.branches)) >= 0:
            return [Linearisation(self.vm[bus], [Term("vm", np.array([bus]), np.ones(1, complex))])]
        ends, powers, terms = self.branch_ends([element])
        if self.flow.network.branches.rating_is_current[element]:
            vm = self.vm[ends.near]
            powers = powers / vm
            terms = [Term(name, at, d / vm) for name, at, d in terms]
            terms.append(Term("vm", ends.near, -powers / vm))
        return [
            Linearisation(powers[end], [Term(name, at[[end]], d[[end]]) for name, at, d in terms])
            for end in np.argsort(-abs(powers))
        ]

    def of_element(self, limits: Limits, element: int) -> Linearisation:
        """Any monitored element. An interface's flow is the real part."""
        if element < limits.first_interface:
            quantity = self.monitored(element)[0]
            is_alive = np.isfinite(self.flow.monitored[element])
            return quantity if is_alive else Linearisation(0, [])
        flows = limits.interfaces[element - limits.first_interface].flows
        _, powers, terms = self.branch_ends([branch for branch, _, _ in flows])
        factors = np.zeros(len(powers))
        for place, (_, end, factor) in enumerate(flows):
            factors[end * len(flows) + place] = factor
        return Linearisation(
            complex(factors @ powers), [Term(name, at, d * factors) for name, at, d in terms]
        )

    def injection(self, bus: int) -> Linearisation:
        network = self.flow.network
        touching = (network.branches.from_bus == bus) | (network.branches.to_bus == bus)
        ends, powers, terms = self.branch_ends(np.flatnonzero(touching).tolist())
        here = ends.near == bus
        drawn, vm = Demand(*(part[[bus]] for part in self._at_buses)), self.vm[[bus]]
        terms = [Term(name, at[here], d[here]) for name, at, d in terms]
        value = powers[here].sum() + drawn.at(vm)[0]
        return Linearisation(value, [*terms, Term("vm", np.array([bus]), drawn.slope(vm))])

    def branch_ends(self, branches: Sequence[int]) -> tuple[Terminals, Complexes, list[Term]]:
        """The power at both ends of these branches, and its derivatives."""
        flow = self.flow
        ends = Terminals.of(flow.network.branches, flow.admittances, np.array(branches, int))
        power = ends.power(flow.point.va, self.vm)
        by = ("va", ends.near), ("va", ends.far), ("vm", ends.near), ("vm", ends.far)
        return (
            ends,
            power.value,
            [Term(*at, d) for at, d in zip(by, power.derivatives, strict=True)],
        )


@dataclass(frozen=True, eq=False)
class Cut:
    """Limits on the magnitude of one quantity after one outage."""

    aftermath: Aftermath
    after: Adjoint
    quantity: Linearisation  # in the state after the outage
    low: float
    high: float
    penalty: float  # for each per unit past a limit


def by_output_before(base: PowerFlow, aftermath: Aftermath, slopes: Slopes) -> Complexes:
    """By each unit's output before the outage.

    More from a unit that is lost, or that ends at a limit, goes to those that still share. More
    from one in a part that splits off is less from its neighbours, and a greater loss to the rest.
    """
    generators = base.network.generators
    by_output: Complexes = slopes.p[generators.bus]
    if aftermath.gen_p is base.point.gen_p:
        return by_output
    by_output[aftermath.lost_units] = 0
    after = aftermath.gen_p
    low, high = response_range(generators, base.point.gen_p)
    unit_island = base.topology.island[generators.bus]
    for number, island in enumerate(aftermath.islands):
        is_up = (after - base.point.gen_p)[island.units].sum() >= 0
        room = high - after if is_up else after - low
        headroom = generators.p_max - after if is_up else after - generators.p_min
        at_limit = island.units & (headroom < 1e-9) & (generators.p_max > 0)
        weights = participation(generators, island.units & (room >= 1e-9))
        shared = weights @ slopes.p[generators.bus] / (weights.sum() or 1)
        by_output[at_limit] = shared
        if number < len(aftermath.parted):
            by_output[island.units] -= shared
        else:
            is_gone = (unit_island == base.topology.island[island.slack[0]]) & ~island.units
            by_output[is_gone] += shared
    return by_output
