"""What an operator can change. A remedy is one kind of action, such as moving a unit's output.

The search sees them all as one vector of moves from the present settings, and knows none by name.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Protocol

import numpy as np

from opsbus.analysis.contingency.aftermath import Aftermath
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.redispatch.sensitivities import Slopes, by_output_before
from opsbus.arrays import Complexes, Floats
from opsbus.grid.findings import UnitSetpoint
from opsbus.grid.network import OperatingPoint

VOLTAGE_STEP = 0.005  # per unit: set-points are given to half a per cent
VOLTAGE_COST = 10.0  # 0.01 pu on a set-point counts as 10 MW on a base of 100 MVA
LONGEST_TURN = 0.08  # per unit
STEPS_AT_ONCE = 4
HELPERS_SHARE = 0.2  # of the longest move


@dataclass(frozen=True, eq=False)
class Ranges:
    """A value for each setting that can be changed."""

    start: Floats
    low: Floats  # of its move
    high: Floats
    cost: Floats  # of a move of one per unit, in per unit of output moved
    least: Floats  # a smaller move is not worth a telephone call
    step: Floats  # a new setting is a multiple of this; 0 if it may be anything

    def near(self, anchor: Floats) -> "Ranges":
        """Reactive limits put corners close to a set-point, so it turns only a little at once."""
        turn = np.where(self.step > 0, STEPS_AT_ONCE * self.step, np.inf)
        return self.within(anchor - turn, anchor + turn)

    def along(self, anchor: Floats, moves: Floats, share: float) -> "Ranges":
        """Up to this share of the way from the anchor to these moves. Other outputs may help."""
        way = moves - anchor
        far = anchor + share * way
        is_smooth = self.step == 0
        helping = HELPERS_SHARE * abs(way[is_smooth]).max(initial=0) * (is_smooth & (way == 0))
        return self.within(np.minimum(anchor, far) - helping, np.maximum(anchor, far) + helping)

    def within(self, low: Floats, high: Floats) -> "Ranges":
        """Narrowed to these moves, as far as it can be. Leaving a setting alone stays allowed."""
        return replace(
            self,
            low=low.clip(max=0).clip(self.low, self.high),
            high=high.clip(min=0).clip(self.low, self.high),
        )


class Remedy(Protocol):
    ranges: Ranges
    units: list[frozenset[int]]  # for each setting: those whose operators must act

    def sensitivities(self, flow: PowerFlow, aftermath: Aftermath, slopes: Slopes) -> Complexes:
        """Of a quantity after an outage, by each setting before it."""

    def applied(self, moves: Floats, point: OperatingPoint) -> OperatingPoint: ...


def reachable_outputs(origin: PowerFlow, *, ramps: bool = True) -> tuple[Floats, Floats]:
    """They respect RAMP_10, and always allow the origin, even past a unit's limits."""
    generators = origin.network.generators
    now = origin.point.gen_p
    ramp = np.where((generators.ramp_10 > 0) & ramps, generators.ramp_10, np.inf)
    least, most = generators.output_range(now)
    return least.clip(now - ramp, now), most.clip(now, now + ramp)


class UnitOutputs:
    def __init__(
        self,
        origin: PowerFlow,
        least_move: float,
        caps: Floats | float = np.inf,
        accepted: Sequence[UnitSetpoint] = (),
    ) -> None:
        self.origin = origin
        self.running = np.flatnonzero(origin.topology.running)
        self.units = [frozenset([unit]) for unit in self.running.tolist()]
        now = origin.point.gen_p
        least, most = reachable_outputs(origin)
        direction = np.zeros(len(now))
        for unit in accepted:
            direction[unit.id - 1] += unit.delta_mw
        least = np.where(direction > 0, now, least)
        most = np.where(direction < 0, now, most)
        capped = np.where(caps < now, np.minimum(caps, now - least_move), caps)
        most = np.minimum(most, np.maximum(capped, least))
        # Up to 1% more for smaller units: of equal choices, the largest takes the whole move.
        size = origin.network.generators.p_max[self.running]
        rank = np.argsort(np.argsort(-size, kind="stable")) / len(size)
        self.ranges = Ranges(
            start=now[self.running],
            low=(least - now)[self.running].clip(min=-1e3),
            high=(most - now)[self.running].clip(max=1e3),
            cost=1 + 0.01 * rank,
            least=np.full(len(size), least_move),
            step=np.zeros(len(size)),
        )

    def sensitivities(self, flow: PowerFlow, aftermath: Aftermath, slopes: Slopes) -> Complexes:
        return by_output_before(flow, aftermath, slopes)[self.running]

    def applied(self, moves: Floats, point: OperatingPoint) -> OperatingPoint:
        gen_p = self.origin.point.gen_p.copy()
        gen_p[self.running] += moves
        return replace(point, gen_p=gen_p)


class VoltageSetpoints:
    """One for each bus whose voltage is held. All the units that hold it change together."""

    def __init__(self, origin: PowerFlow, accepted: Sequence[UnitSetpoint] = ()) -> None:
        self.origin = origin
        topology = origin.topology
        self.holders = np.flatnonzero(topology.holds_setpoint)
        self.buses, self.setting_of = np.unique(
            topology.held_bus[self.holders], return_inverse=True
        )
        units: list[set[int]] = [set() for _ in self.buses]
        start = np.zeros(len(self.buses))
        for unit, setting in zip(self.holders.tolist(), self.setting_of.tolist(), strict=True):
            units[setting].add(unit)
            start[setting] = origin.point.gen_vm[unit]  # the last decides, as in the power flow
        self.units = list(map(frozenset, units))
        direction = np.zeros(len(origin.point.vm))
        for one in accepted:
            direction[topology.held_bus[one.id - 1]] += one.delta_vm_pu
        buses = origin.network.buses
        low = (buses.vm_min[self.buses] - start).clip(-LONGEST_TURN, 0)
        high = (buses.vm_max[self.buses] - start).clip(0, LONGEST_TURN)
        self.ranges = Ranges(
            start=start,
            low=np.where(direction[self.buses] > 0, 0, low),
            high=np.where(direction[self.buses] < 0, 0, high),
            cost=np.full(len(start), VOLTAGE_COST),
            least=np.full(len(start), VOLTAGE_STEP / 2),
            step=np.full(len(start), VOLTAGE_STEP),
        )

    def sensitivities(self, flow: PowerFlow, aftermath: Aftermath, slopes: Slopes) -> Complexes:
        return slopes.vm[self.buses]

    def applied(self, moves: Floats, point: OperatingPoint) -> OperatingPoint:
        gen_vm = self.origin.point.gen_vm.copy()
        turned = moves[self.setting_of] != 0
        gen_vm[self.holders[turned]] = (self.ranges.start + moves).round(9)[self.setting_of[turned]]
        return replace(point, gen_vm=gen_vm)

    def achieved(self, flow: PowerFlow) -> Floats:
        """A unit at its reactive limit falls short of its set-point."""
        return flow.point.vm[self.buses] - self.ranges.start


class Remedies:
    def __init__(self, outputs: UnitOutputs, voltages: VoltageSetpoints) -> None:
        self.outputs = outputs
        self.voltages = voltages
        self.each: list[Remedy] = [outputs, voltages]
        self.units = [units for remedy in self.each for units in remedy.units]
        self.ranges = Ranges(
            *(
                np.concatenate([getattr(remedy.ranges, name.name) for remedy in self.each])
                for name in fields(Ranges)
            )
        )
        ends = np.cumsum([0, *(len(remedy.units) for remedy in self.each)]).tolist()
        self._places = [slice(first, end) for first, end in pairwise(ends)]

    def place_of(self, remedy: Remedy) -> slice:
        return self._places[self.each.index(remedy)]

    def sensitivities(self, flow: PowerFlow, aftermath: Aftermath, slopes: Slopes) -> Complexes:
        return np.concatenate([one.sensitivities(flow, aftermath, slopes) for one in self.each])

    def applied(self, moves: Floats, point: OperatingPoint) -> OperatingPoint:
        for remedy, place in zip(self.each, self._places, strict=True):
            point = remedy.applied(moves[place], point)
        return point

    def count(self, moves: Floats) -> int:
        """The units whose operators must act."""
        return len(frozenset().union(*(self.units[k] for k in np.flatnonzero(moves))))

    def moves_to(self, point: OperatingPoint) -> Floats:
        """For a dispatch that differs from the origin's in its outputs alone."""
        moves = np.zeros(len(self.units))
        outputs = self.outputs
        moves[self.place_of(outputs)] = point.gen_p[outputs.running] - outputs.ranges.start
        return moves
