"""What is known of the grid and of the services, and the status that follows from it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from opsbus.arrays import Bools
from opsbus.bus.outputs import (
    ContingencyResult,
    EstimateResult,
    Heartbeat,
    OperatingState,
    OpfResult,
    Output,
    PowerFlowResult,
    Result,
    StabilityResult,
    Status,
    TapsResult,
)
from opsbus.bus.topics import TOPIC_OF
from opsbus.grid.network import Network
from opsbus.grid.topology import find_topology
from opsbus.runtime.freshness import allowed_age_s, is_outdated, silence_s
from opsbus.runtime.settings import Settings
from opsbus_services.alarms.causes import Causes

MOST_STATE_ERROR_PU = 0.03  # or 1.7°: far more than an estimator's noise


@dataclass
class Picture:
    network: Network
    settings: Settings
    started: float
    has_dynamics: bool = False
    flow: PowerFlowResult | None = None
    verdict: ContingencyResult | None = None
    stability: StabilityResult | None = None
    others: dict[str, Result] = field(default_factory=dict)  # by topic: those that raise no alarm
    estimate: EstimateResult | None = None
    heartbeats: dict[str, Heartbeat] = field(default_factory=dict)
    heard_at: dict[str, float] = field(default_factory=dict)
    # By element: when the last input arrived that violated its limit.
    violated_at: dict[str, float] = field(default_factory=dict)
    unassessed_since: float | None = None  # when the oldest power flow without a verdict came

    @cached_property
    def causes(self) -> Causes:
        return Causes(self.network, self.has_dynamics)

    def take(self, message: Output, now: float) -> None:
        if isinstance(message, Result):
            self.causes.take(message, now)
        match message:
            case PowerFlowResult():
                self.flow = message
                self.violated_at |= {v.element: message.received or 0 for v in message.violations}
                self.unassessed_since = (
                    (self.unassessed_since or now) if message.converged else None
                )
            case ContingencyResult() if message.converged:
                self.verdict = message
                caught_up = self.flow and (message.received or 0) >= (self.flow.received or 0)
                self.unassessed_since = None if caught_up else self.unassessed_since and now
            case EstimateResult():
                self.estimate = message
            case StabilityResult():
                self.stability = message
            case OpfResult() | TapsResult():
                self.others[TOPIC_OF[type(message)]] = message
            case Heartbeat():
                self.heartbeats[message.service], self.heard_at[message.service] = message, now

    def input_age_s(self, now: float) -> float:
        return now - ((self.flow and self.flow.received) or self.started)

    def _estimate_has_failed(self) -> bool:
        """And nothing newer has been solved, so the results are of a grid that may have changed."""
        failed_at = self.estimate and not self.estimate.converged and self.estimate.time
        return bool(failed_at and self.flow and failed_at > (self.flow.received or 0))

    def trouble(self, service: str, now: float) -> str | None:
        if now - self.heard_at.get(service, self.started) > silence_s(self.settings):
            return "is not running"
        if (beat := self.heartbeats.get(service)) and beat.error:
            return f"failed: {beat.error}"
        if service == "stability" and self.stability and not self.stability.converged:
            return f"has no result: {self.stability.reason}"
        if service == "contingency" and self.unassessed_since:
            allowed = (
                allowed_age_s(self.verdict, self.settings)
                if self.verdict
                else 10 * self.settings.stale_s
            )
            if now - self.unassessed_since > allowed:
                return "has fallen behind the power flow"
        return None

    def current_stability(self, now: float) -> StabilityResult | None:
        found, flow = self.stability, self.flow
        if not (found and flow) or found.switching != flow.switching:
            return None
        return (
            None
            if is_outdated(found, self.settings, now) or self.trouble("stability", now)
            else found
        )

    @cached_property
    def _supplied(self) -> Bools:
        """The buses with load that are energised in the model."""
        point = self.network.point
        return (point.load_p > 0) & find_topology(self.network, point).energised

    def results(self) -> dict[str, Result]:
        results: dict[str, Result | None] = {
            "powerflow": self.flow,
            "contingency": self.verdict,
            "stability": self.stability,
            **self.others,
        }
        return {topic: result for topic, result in results.items() if result}

    def status(self, now: float) -> Status:
        present = self.results()
        silent = self.input_age_s(now) > self.settings.stale_s or self.trouble("powerflow", now)
        unsolved = silent or self._estimate_has_failed() or not (self.flow and self.flow.converged)
        stale_results = [
            topic
            for topic, result in present.items()
            if unsolved or is_outdated(result, self.settings, now) or self.trouble(topic, now)
        ]
        inputs = {
            topic: at
            for beat in self.heartbeats.values()
            for topic, at in beat.inputs_received.items()
        }
        return Status(
            stale=bool(unsolved or self.trouble("contingency", now)),
            operating_state="unknown"
            if unsolved
            else self._operating_state("contingency" in stale_results, now),
            input_age_s={topic: now - at for topic, at in inputs.items()},
            result_age_s={topic: now - (result.received or 0) for topic, result in present.items()},
            stale_results=stale_results,
        )

    def _operating_state(self, verdict_is_stale: bool, now: float) -> OperatingState:
        flow, verdict = self.flow, self.verdict
        load_is_lost = flow and (self._supplied & (np.array(flow.vm_pu) == 0)).any()
        if flow and flow.violations:
            return "extreme" if load_is_lost else "emergency"
        if load_is_lost:
            return "restorative"
        if not flow or not verdict or verdict_is_stale or verdict.switching != flow.switching:
            return "unknown"
        stability = self.current_stability(now)
        if not verdict.secure or (stability and stability.unstable):
            return "alert"
        is_open = self.has_dynamics and not (stability and stability.stable)
        return "unknown" if is_open or misses_its_state(flow) else "normal"


def misses_its_state(flow: PowerFlowResult) -> bool:
    return flow.state_error_pu > MOST_STATE_ERROR_PU
