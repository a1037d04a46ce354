"""Tells the violations after outages from the noise of the state before them."""

import math

from opsbus.bus.outputs import ContingencyResult, PowerFlowResult
from opsbus.grid.limits import Limits
from opsbus.runtime.evidence import Evidence, Sigmas
from opsbus.runtime.kinds import alarm_id, confirmed, diverged_id

COLLAPSING_VM = 0.7  # whether such an outage has a solution is a matter of chance


class OutageJudge:
    def __init__(self, limits: Limits, hold_s: float) -> None:
        self.limits = limits
        self.evidence = Evidence(hold_s)
        self._worst_outage: dict[str, str] = {}  # by alarm id

    def weigh(self, result: ContingencyResult, flow: PowerFlowResult) -> None:
        """Fills in the result's `unconfirmed`, `lingering` and `within_noise`."""
        sigmas = flow.noise and Sigmas(self.limits, flow.noise)
        present = {diverged_id(outage): math.inf for outage in result.diverged}
        for threat in result.threats:
            name = alarm_id(threat.violation)
            present[name] = sigmas.passed_by(threat.violation) if sigmas else math.inf
            self._worst_outage[name] = threat.contingency
        diverged = set(result.diverged)
        hidden = {name for name, outage in self._worst_outage.items() if outage in diverged}
        for outage in result.contingencies:
            if (outage.vm_min_pu or 1) < COLLAPSING_VM:
                hidden.add(diverged_id(outage.id))
        self.evidence.weigh(present, flow.noise, flow.source_time or 0, hidden=hidden)
        result.unconfirmed = self.evidence.unconfirmed
        result.lingering = self.evidence.lingering
        if flow.noise and result.checked:
            is_violated = flow.lingering or confirmed(flow)
            result.within_noise = not (is_violated or self.evidence.confirms_any)
