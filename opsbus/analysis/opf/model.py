"""The unknowns of an optimal power flow, and the way from their values back to a grid state."""

from dataclasses import dataclass, field, replace

import numpy as np

from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.powerflow.start import linear_angles, smooth_magnitudes
from opsbus.arrays import Bools, Complexes, Floats, Ints, replaced
from opsbus.grid.admittance import Admittances, branch_admittances
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.regulators import Regulators
from opsbus.grid.sharing import share_change
from opsbus.grid.terminals import TappedPower, TerminalPower, Terminals
from opsbus.grid.topology import Topology
from opsbus.numerics.problem import Curvature, Selection, Values, Variables

# Draws a cold start to the middle of each voltage band about as hard as one weak line would.
_PULL_TO_BAND = 10.0
_NAMED = "va", "vm", "p", "q", "tap", "shunt_b"
ROUNDING = 1e-6  # per unit: a smaller change in a load is the solver's, and is none


@dataclass(eq=False)
class Model:
    """There is a variable for every bus and unit. Those out of action are constants."""

    topology: Topology
    point: OperatingPoint
    admittances: Admittances
    terminals: Terminals
    shunts: Complexes
    va: Variables
    vm: Variables
    p: Variables
    q: Variables
    load_change: Selection | None = None  # by bus, as a share of its load
    tap: Variables | None = None  # by branch
    shunt_b: Variables | None = None  # by switched shunt
    _power: tuple[Values, TerminalPower] | None = field(default=None, init=False)

    @classmethod
    def within_limits(
        cls, topology: Topology, start: OperatingPoint, outputs: tuple[Floats, Floats] | None = None
    ) -> "Model":
        """`outputs` is the range of the units' active outputs, if not their own."""
        network, live, running = topology.network, topology.energised, topology.running
        buses, generators = network.buses, network.generators
        y = branch_admittances(network.branches, start.tap_ratio, topology.in_service)
        swing = np.where(live & ~topology.slack, np.inf, 0)

        def of_units(name: str, *columns: np.ndarray) -> Variables:
            return Variables(name, *(np.where(running, column, 0) for column in columns))

        # A dispatchable load's Q follows its P, so it is no variable of its own.
        reactive = np.where(
            generators.load_q_per_p == 0, [start.gen_q, generators.q_min, generators.q_max], 0
        )
        band = (np.where(live, column, 1) for column in (start.vm, buses.vm_min, buses.vm_max))
        return cls(
            topology,
            start,
            y,
            Terminals.of(network.branches, y, np.flatnonzero(topology.in_service)),
            network.shunts(start),
            va=Variables("angle", start.va, start.va - swing, start.va + swing),
            vm=Variables("voltage", *band),
            p=of_units(
                "active output", start.gen_p, *(outputs or generators.output_range(start.gen_p))
            ),
            q=of_units("reactive output", *reactive),
        )

    @property
    def network(self) -> Network:
        return self.topology.network

    @property
    def variables(self) -> list[Variables]:
        extras = self.load_change and self.load_change.variables, self.tap, self.shunt_b
        return [self.va, self.vm, self.p, self.q, *(extra for extra in extras if extra)]

    @property
    def has_controls(self) -> bool:
        return bool(self.tap or self.shunt_b)

    def with_controls(self) -> "Model":
        """With the network's tap changers and switched shunts free in their ranges."""
        devices = Regulators(self.network)
        now, is_tap = devices.positions(self.point), devices.is_tap
        low, high = np.where(devices.in_service(self.topology), [devices.least, devices.most], now)
        ratio, tapped = self.point.tap_ratio, devices.element[is_tap]
        ratios = (replaced(ratio, tapped, bound[is_tap]) for bound in (low, high))
        tap = Variables("tap ratio", ratio, *ratios)
        shunt_b = Variables("switched shunt", now[~is_tap], low[~is_tap], high[~is_tap])
        return replace(self, tap=tap if is_tap.any() else None, shunt_b=shunt_b or None)

    def fixing(self, chosen: Ints, positions: Floats) -> "Model":
        """With these devices, numbered as in `Regulators`, at these positions."""

        def fixed(variables: Variables | None, at: Ints, values: Floats) -> Variables | None:
            if not variables:
                return None
            low, high = (replaced(bound, at, values) for bound in (variables.low, variables.high))
            return replace(variables, low=low, high=high)

        devices = Regulators(self.network)
        is_tap, taps = devices.is_tap[chosen], len(self.network.tap_changers)
        return replace(
            self,
            tap=fixed(self.tap, devices.element[chosen[is_tap]], positions[is_tap]),
            shunt_b=fixed(self.shunt_b, chosen[~is_tap] - taps, positions[~is_tap]),
        )

    def starting_at(self, starts: list[Floats]) -> "Model":
        """With a new start for each of `variables`."""
        new = {old: replace(old, start=x) for old, x in zip(self.variables, starts, strict=True)}
        change = self.load_change
        return replace(
            self,
            **{name: new.get(getattr(self, name)) for name in _NAMED},  # type: ignore[arg-type]
            load_change=change and new[change.variables].at(change.positions),
        )

    def dependent(self) -> list[Selection]:
        """What a power flow solves for. Of a bus's units, the one with the widest range."""
        topology, bus = self.topology, self.network.generators.bus

        def one_a_bus(output: Variables, candidates: Bools) -> Ints:
            units = np.flatnonzero(candidates)
            units = units[np.argsort((output.low - output.high)[units], kind="stable")]
            return units[np.unique(bus[units], return_index=True)[1]]

        slack = one_a_bus(self.p, topology.running & topology.slack[bus])
        holding = one_a_bus(
            self.q, topology.regulating & ((self.q.low < self.q.high) | topology.slack[bus])
        )
        angles = np.flatnonzero(topology.energised & ~topology.slack)
        floating = np.setdiff1d(np.flatnonzero(topology.energised), bus[holding])
        return [self.va.at(angles), self.vm.at(floating), self.p.at(slack), self.q.at(holding)]

    def load_scale(self, x: Values) -> Floats | float:
        change = self.load_change
        return 1 + x[change.variables][change.positions] if change else 1.0

    def terminal_variables(self) -> list[Selection]:
        """In the order of `power`'s derivatives."""
        near, far = self.terminals.near, self.terminals.far
        voltages = [self.va.at(near), self.va.at(far), self.vm.at(near), self.vm.at(far)]
        return [*voltages, self.tap.at(self.terminals.branch)] if self.tap else voltages

    def terminal_curvatures(self, x: Values, weight: Complexes) -> list[Curvature]:
        """Those of Re Σ weight·S, over the terminals."""
        power, by = self.power(x), self.terminal_variables()
        seconds = zip(power.pairs, power.second_derivatives(weight), strict=True)
        return [Curvature(by[i], by[j], second) for (i, j), second in seconds]

    def power(self, x: Values) -> TerminalPower:
        """Kept for the last `x`, since several constraints and their derivatives ask for it."""
        if self._power is None or self._power[0] is not x:
            tapped = self._tapped_power(x, x[self.tap]) if self.tap else None
            self._power = x, tapped or self.terminals.power(x[self.va], x[self.vm])
        return self._power[1]

    def _tapped_power(self, x: Values, ratio: Floats) -> TappedPower:
        branches, in_service, vm = self.network.branches, self.topology.in_service, x[self.vm]
        y, chosen = branch_admittances(branches, ratio, in_service), np.flatnonzero(in_service)
        power = Terminals.of(branches, y, chosen).power(x[self.va], vm)
        y_behind = y.ff - (branches.from_g + 1j * branches.from_b)
        behind = np.append((y_behind.conj() * vm[branches.from_bus] ** 2)[chosen], 0 * chosen)
        parts = power.own, power.mutual, power.per_near, power.per_far
        return TappedPower(*parts, behind, 1 / ratio[self.terminals.branch])

    def state(self, x: Values, iterations: int) -> PowerFlow:
        topology, vm, point, y = self.topology, x[self.vm], self.point, self.admittances
        scale = self.load_scale(x)
        scale = np.where(abs(scale - 1) * np.hypot(point.load_p, point.load_q) < ROUNDING, 1, scale)
        point = replace(
            point,
            load_p=point.load_p * scale,
            load_q=point.load_q * scale,
            vm=vm * topology.energised,
            va=x[self.va] * topology.energised,
            gen_p=x[self.p],
            gen_q=x[self.q] + self.network.generators.load_q_per_p * x[self.p],
            gen_vm=topology.setpoints_at(vm, point.gen_vm),
        )
        if self.has_controls:
            devices = Regulators(self.network)
            ratios = x[self.tap][devices.element[devices.is_tap]] if self.tap else []
            point = devices.applied(
                point, np.append(ratios, x[self.shunt_b] if self.shunt_b else [])
            )
            y = branch_admittances(self.network.branches, point.tap_ratio, topology.in_service)
        return PowerFlow(topology, point, y, iterations)


def cold_start(topology: Topology, point: OperatingPoint) -> OperatingPoint:
    """A start from the limits and the loads alone: the point's dispatch and voltages are unused."""
    buses, generators = topology.network.buses, topology.network.generators
    middle = ((buses.vm_min + buses.vm_max) / 2).clip(0.9, 1.1).clip(buses.vm_min, buses.vm_max)
    vm = smooth_magnitudes(topology, point, middle, np.full(len(buses), _PULL_TO_BAND))
    gen_p = np.zeros(len(generators)).clip(*generators.output_range(point.gen_p)) * topology.running
    demand, free = (point.load_p - buses.link_p) * topology.energised, ~generators.is_held
    gen_p = share_change(generators, gen_p, topology.running & free, demand.sum() - gen_p.sum())
    va = linear_angles(topology, point, np.zeros(len(buses)))
    bounded = np.isfinite(generators.q_min) & np.isfinite(generators.q_max)
    gen_q = np.where(bounded, np.nan_to_num([generators.q_min, generators.q_max]).mean(axis=0), 0)
    return replace(point, vm=vm, va=va, gen_p=gen_p, gen_q=gen_q)
