"""Decides, over several scans, whether a limit that is passed by little is really passed.

Each condition has Page's cumulative sum, S ← max(0, S + z - 1/2), where z is by how many sigmas of
one scan the limit is passed. A lasting excess of one sigma reaches the threshold in about twelve
scans, and a value that rests on its limit hardly ever does.
"""

import math
from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from opsbus.arrays import Floats
from opsbus.bus.inputs import Noise
from opsbus.grid.findings import Violation
from opsbus.grid.limits import KINDS, Limits

CLEAR_SIGMAS = 4.5  # noise does this once in 300,000 tries
AFTER_A_JUMP_SIGMAS = 2.0
ALLOWANCE = 0.5
THRESHOLD = 6.0
MOST_A_RESULT = 2.5  # sigmas; near a collapse, an outage can magnify the noise without bound
ABSENT_RESULTS = 3


class Sigmas:
    """Of one scan, in the unit of each kind of violation."""

    def __init__(self, limits: Limits, noise: Noise) -> None:
        self.limits = limits
        self.network = limits.network
        of_ends = np.tile(noise.branch_mva, 2)
        of_interfaces = np.sqrt(limits.interface_factors.power(2) @ of_ends**2)
        self.of_elements = np.concatenate([noise.branch_mva, noise.vm_pu, of_interfaces])
        self.of_units = np.array(noise.gen_mw)

    @property
    def per_unit(self) -> Floats:
        """Of the monitored elements."""
        return np.asarray(self.of_elements / self.limits.unit(np.arange(len(self.of_elements))))

    def of(self, violation: Violation) -> float:
        if violation.kind in KINDS:
            return float(self.of_elements[self.limits.number(violation.element)])
        units = self.of_units
        if violation.kind in ("generation", "reactive"):
            unit_bus = self.network.generators.bus
            units = units[unit_bus == unit_bus[self.network.element(violation.element)[1]]]
        return float(np.linalg.norm(units))

    def passed_by(self, violation: Violation) -> float:
        sigma = self.of(violation)
        return violation.excess / sigma if sigma else math.inf


@dataclass
class _Condition:
    total: float = 0.0
    is_confirmed: bool = False
    seen_at: float = 0.0
    absent_since_jump: int | None = None  # results, if the grid has jumped since it was seen


class Evidence:
    """After `weigh`, `unconfirmed` and `lingering` name the conditions that are not decided."""

    def __init__(self, hold_s: float) -> None:
        self.hold_s = hold_s
        self.unconfirmed: list[str] = []  # present, but perhaps only by noise
        self.lingering: list[str] = []  # confirmed, and absent perhaps only by noise
        self._conditions: dict[str, _Condition] = {}
        self._jumped_at: float | None = None
        self._was_near: Container[str] | None = None

    @property
    def confirms_any(self) -> bool:
        return any(condition.is_confirmed for condition in self._conditions.values())

    def weigh(
        self,
        present: dict[str, float],
        noise: Noise | None,
        now: float,
        *,
        near: Container[str] | None = None,
        hidden: Container[str] = (),
    ) -> None:
        """`present` has the sigmas by which each limit is passed. Without noise, all are certain.

        Where the sigmas are exact, `near` has the conditions that are within the noise of their
        limits. The `hidden` ones could not be looked for.
        """
        if not noise:
            self._conditions = {name: _Condition(0.0, True, now) for name in present}
            self.unconfirmed = []
            self.lingering = []
            return
        has_jumped = noise.jumped_at != self._jumped_at
        for name, sigmas in present.items():
            condition = self._conditions.setdefault(name, _Condition())
            condition.seen_at = now
            condition.absent_since_jump = None
            condition.total += min(sigmas, MOST_A_RESULT) - ALLOWANCE
            condition.total = max(0.0, condition.total)
            is_clear = sigmas > CLEAR_SIGMAS and (has_jumped or near is not None)
            was_far = has_jumped and self._was_near is not None and name not in self._was_near
            has_come_far = was_far and sigmas > AFTER_A_JUMP_SIGMAS
            condition.is_confirmed |= is_clear or has_come_far or condition.total >= THRESHOLD
        for name, condition in list(self._conditions.items()):
            if name in present or name in hidden:
                continue
            is_far = near is not None and name not in near
            if is_far or self._has_gone(condition, noise, now, has_jumped):
                del self._conditions[name]
        self._jumped_at = noise.jumped_at
        self._was_near = near
        self.unconfirmed = [name for name in present if not self._conditions[name].is_confirmed]
        self.lingering = [
            name
            for name, condition in self._conditions.items()
            if condition.is_confirmed and name not in present
        ]

    def _has_gone(self, condition: _Condition, noise: Noise, now: float, has_jumped: bool) -> bool:
        if not condition.is_confirmed:
            condition.total -= ALLOWANCE + noise.share  # it is inside by about the average's noise
            return condition.total <= 0
        if has_jumped or condition.absent_since_jump is not None:
            condition.absent_since_jump = (condition.absent_since_jump or 0) + 1
        has_lapsed = abs(now - condition.seen_at) >= self.hold_s
        return has_lapsed or (condition.absent_since_jump or 0) >= ABSENT_RESULTS
