"""Groups the alarms that one event brings."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from opsbus.bus.events import in_groups
from opsbus.bus.outputs import Alarm, PowerFlowResult, Result
from opsbus.grid.network import Network
from opsbus.runtime.kinds import NETWORK_LIMITS, SUPPLY_LIMITS

WINDOW_S, FLOOD = 10.0, 10  # so many alarms at once are a group, even with no cause in sight
# The alarms that bring others, the most basic first.
_CAUSES = {
    "topology": "a wrong status of {}",
    "tap": "a wrong tap of {}",
    "shunt": "a wrong shunt at {}",
    "demand": "a sudden fall in demand",
    "mismatch": "a state that the model misses",
    "suspect": "a misfit of unknown cause",
}
_GROUPED = *_CAUSES, *NETWORK_LIMITS, *SUPPLY_LIMITS, "unstable", "diverged", "bad_data"


@dataclass
class _Cause:
    id: str
    text: str
    until: float
    switching: str
    awaited: set[str]  # the kinds of result that have not yet shown its effects


class Causes:
    def __init__(self, network: Network, has_dynamics: bool) -> None:
        self._network, self._cause = network, _Cause("", "", 0, "", set())
        self._led = ""  # the last group that has been given a first alarm
        self._slow = {"ContingencyResult", *["StabilityResult"] * has_dynamics}
        out = {"branch": ~network.point.branch_closed, "gen": ~network.point.gen_online}
        self._out = {
            f"{kind}.{k + 1}" for kind, is_out in out.items() for k in np.flatnonzero(is_out)
        }

    def take(self, result: Result, now: float) -> None:
        cause, kind = self._cause, type(result).__name__
        if isinstance(result, PowerFlowResult) and result.converged:
            out = {f"branch.{k}" for k in result.open_branches}
            out |= {f"gen.{k}" for k in result.offline_generators}
            if changed := sorted(out - self._out) or sorted(self._out - out):
                what = "the loss" if out - self._out else "the return"
                names = ", ".join(map(self._network.describe, changed[:3])) + " and more" * (
                    len(changed) > 3
                )
                name = f"group.{changed[0]}.{now:.0f}"
                self._cause = _Cause(
                    name, f"{what} of {names}", now + WINDOW_S, result.switching, {*self._slow}
                )
            self._out = out
        elif kind in cause.awaited and result.switching == cause.switching:
            cause.awaited.discard(kind)
            cause.until = now + WINDOW_S

    def grouped(self, changes: Iterable[Alarm], now: float) -> list[Alarm]:
        """With their groups, in the order to publish them."""
        changes = sorted(changes, key=_precedence)
        new = [one for one in changes if one.event == "raised" and one.kind in _GROUPED]
        if now > self._cause.until:
            self._look_for_a_cause(new, now)
        members: dict[tuple[str, str], list[Alarm]] = {}
        for alarm in new:
            is_timely = now <= self._cause.until
            cause = (self._cause.id, self._cause.text) if is_timely else self._shared_by(alarm, now)
            members.setdefault(cause, []).append(alarm)
        in_group = {}
        for (name, text), alarms in members.items():
            if name == self._cause.id or (name and len(alarms) > 1):
                for alarm in alarms:
                    in_group[alarm.id] = replace(alarm, group=name, group_text=text)
                in_group[alarms[0].id].leads_group = name != self._led
                self._led = name
        return in_groups([in_group.get(one.id, one) for one in changes])

    def _look_for_a_cause(self, new: list[Alarm], now: float) -> None:
        if new and new[0].kind in _CAUSES:
            name = f"group.{new[0].id}.{now:.0f}"
            text = _CAUSES[new[0].kind].format(self._network.describe(new[0].element))
        elif len(new) >= FLOOD:
            name = f"group.flood.{now:.0f}"
            text = "a sudden change in the grid"
        else:
            return
        self._cause = _Cause(name, text, now + WINDOW_S, "", set())

    def _shared_by(self, alarm: Alarm, now: float) -> tuple[str, str]:
        """With no event in sight, the id and the text of what may be behind several alarms."""
        if alarm.contingency:
            lost = alarm.contingency
            return f"group.{lost}.{now:.0f}", f"a possible loss of {self._network.describe(lost)}"
        if alarm.kind in SUPPLY_LIMITS:
            return f"group.slack.{now:.0f}", "the slack reached its limits"
        return "", ""


def _precedence(alarm: Alarm) -> tuple[int, bool, float]:
    """Causes, then what is violated now, and of each the worst first."""
    causes = list(_CAUSES)
    order = causes.index(alarm.kind) if alarm.kind in causes else len(causes)
    excess = math.inf
    if alarm.value is not None and alarm.limit:
        excess = abs(alarm.value / alarm.limit - 1)
    return order, alarm.severity != "critical", -excess
