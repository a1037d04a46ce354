"""Groups the alarms that one event brings."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from opsbus.bus.outputs import Alarm, PowerFlowResult, Result
from opsbus.grid.network import Network
from opsbus.runtime.kinds import NETWORK_LIMITS, SUPPLY_LIMITS

WINDOW_S, FLOOD = 10.0, 10  # so many alarms at once are a group, even with no cause in sight
_OF_THE_GRID = *NETWORK_LIMITS, *SUPPLY_LIMITS, "unstable", "diverged"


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
        changes = list(changes)
        new = {one.id for one in changes if one.event == "raised" and one.kind in _OF_THE_GRID}
        if now > self._cause.until:
            if len(new) < FLOOD:
                return changes
            text = "a sudden change in the grid"
            self._cause = _Cause(f"group.flood.{now:.0f}", text, now + WINDOW_S, "", set())
        group = {"group": self._cause.id, "group_text": self._cause.text}
        return [replace(one, **group) if one.id in new else one for one in changes]
