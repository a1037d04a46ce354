"""The moves that an operator has just agreed to, which new advice must not take back."""

from dataclasses import dataclass

from opsbus.bus.outputs import PowerFlowResult
from opsbus.grid.findings import UnitSetpoint
from opsbus.runtime.kinds import NETWORK_LIMITS, alarm_id, confirmed


@dataclass(frozen=True)
class _Acceptance:
    setpoints: list[UnitSetpoint]
    at: float
    switching: str
    violated: set[str]  # in the intact grid, at the time


class AcceptedMoves:
    def __init__(self, binding_s: float) -> None:
        self.binding_s = binding_s
        self._recent: list[_Acceptance] = []

    def add(self, setpoints: list[UnitSetpoint], flow: PowerFlowResult | None, now: float) -> None:
        if flow:
            violated = {*map(alarm_id, flow.violations), *flow.lingering}
            self._recent.append(_Acceptance(setpoints, now, flow.switching, violated))

    def still_binding(self, flow: PowerFlowResult, now: float) -> tuple[UnitSetpoint, ...]:
        """A switching or a new emergency is a new incident, whose cure may need any unit."""
        violated = {alarm_id(one) for one in confirmed(flow) if one.kind in NETWORK_LIMITS}
        self._recent = [
            one
            for one in self._recent
            if now - one.at < self.binding_s
            if one.switching == flow.switching and violated <= one.violated
        ]
        return tuple(unit for one in self._recent for unit in one.setpoints)
