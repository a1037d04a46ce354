"""What the recent results tell a search: which outages matter, and which threats are new."""

from collections import deque

from opsbus.bus.outputs import ContingencyResult, PowerFlowResult
from opsbus.runtime.kinds import NETWORK_LIMITS

MOST_FLOWS = 32  # a contingency run may span several power flows


class History:
    def __init__(self) -> None:
        self._flows = deque[PowerFlowResult](maxlen=MOST_FLOWS)
        self._switching: str | None = None
        self._threatened: set[str] = set()
        self._threatened_before: set[str] | None = None  # the last switching

    def take_flow(self, flow: PowerFlowResult) -> None:
        self._flows.append(flow)

    def take_verdict(self, verdict: ContingencyResult) -> None:
        if not verdict.converged:
            return
        if self._switching not in (None, verdict.switching):
            self._threatened_before = self._threatened
        self._switching = verdict.switching
        violations = (threat.violation for threat in verdict.threats)
        self._threatened = {one.element for one in violations if one.kind in NETWORK_LIMITS}

    def awaits_verdict(self, flow: PowerFlowResult) -> bool:
        """After a switching, only a run of the outages tells which threats are new."""
        return self._switching not in (None, flow.switching)

    @property
    def new_elements(self) -> tuple[str, ...]:
        if self._threatened_before is None:
            return ()
        return tuple(sorted(self._threatened - self._threatened_before))

    def to_search_from(
        self, newest: PowerFlowResult, verdict: ContingencyResult | None, *, is_new: bool
    ) -> tuple[PowerFlowResult, frozenset[str] | None]:
        """The state that the verdict is about spares the search a run of the whole list.

        It serves if the newest is that state, or differs from it only by noise and drift.
        """
        if not verdict or verdict.telling is None:
            return newest, None
        for flow in reversed(self._flows):
            is_judged = (flow.received, flow.ratings) == (verdict.received, newest.ratings)
            if is_judged and (flow is newest or (is_new and is_steady(flow, newest))):
                return flow, frozenset(verdict.telling)
        return newest, None


def is_steady(then: PowerFlowResult | None, now: PowerFlowResult | None) -> bool:
    """Whether only noise and a slow drift lie between two states."""
    if not (then and then.noise and now and now.noise):
        return False
    return (then.noise.jumped_at, then.ratings) == (now.noise.jumped_at, now.ratings)
