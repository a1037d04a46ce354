"""What is known of the grid and of the services, and the alarms and status that follow from it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from opsbus.arrays import Bools
from opsbus.bus.outputs import (
    MOST_LISTED,
    Alarm,
    ContingencyResult,
    EstimateResult,
    Heartbeat,
    OperatingState,
    OpfResult,
    Output,
    PowerFlowResult,
    Result,
    Severity,
    StabilityResult,
    Status,
    TapsResult,
)
from opsbus.bus.topics import TOPIC_OF
from opsbus.grid.findings import Violation, where_short
from opsbus.grid.network import Network
from opsbus.grid.topology import find_topology
from opsbus.runtime.freshness import allowed_age_s, is_outdated, silence_s
from opsbus.runtime.settings import Settings
from opsbus_services.alarms.causes import Causes
from opsbus_services.alarms.faults import fault_alarms, is_about_a_fault
from opsbus_services.alarms.meters import is_about_meters, meter_alarms
from opsbus_services.alarms.storage import disk_alarms

ESSENTIAL = ("powerflow", "contingency")  # without these, nothing can be called secure
GRID = "grid"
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

    def alarms(self, now: float) -> list[Alarm]:
        return [
            *self.grid_alarms(),
            *self.meter_alarms(),
            *self.silence_alarms(now),
            *disk_alarms(self.settings),
        ]

    def room_pct(self, alarm: Alarm) -> float | None:
        """How far inside its limit the element of an overload or a voltage is; None if far."""
        result = self.verdict if alarm.contingency else self.flow
        is_a_limit = alarm.kind in ("overload", "voltage")
        return result.near_limits.get(alarm.element) if result and is_a_limit else None

    def grid_alarms(self) -> Iterator[Alarm]:
        """Of two with one id, the later stands: a violation now outranks one after an outage."""
        describe, flow = self.network.describe, self.flow
        if flow and not flow.converged:
            yield Alarm(
                id="diverged.grid",
                kind="diverged",
                element=GRID,
                severity="critical",
                text=flow.reason,
            )
        if not (flow and flow.converged):
            return
        if _misses_its_state(flow):
            text = (
                f"the model misses the last state's voltages by {flow.state_error_pu:.3f} pu, "
                "so its results are in doubt; is a branch's status wrong?"
            )
            yield Alarm(
                id="mismatch.state",
                kind="mismatch",
                element="state",
                severity="critical",
                value=flow.state_error_pu,
                limit=MOST_STATE_ERROR_PU,
                text=text,
            )
        if verdict := self.verdict:
            short = {outage.id: outage.short_buses for outage in verdict.contingencies}
            for lost in verdict.diverged:
                text = f"the grid has no solution if {describe(lost)} is lost"
                text += where_short(short.get(lost, []), describe)
                yield _caused(
                    verdict,
                    Alarm(
                        id=f"diverged.outage.{lost}",
                        kind="diverged",
                        element=lost,
                        contingency=lost,
                        severity="warning",
                        text=text,
                    ),
                )
            for threat in verdict.threats:
                if not self._awaits_verdict(threat.violation.element):
                    yield _caused(verdict, self._violation(threat.violation, threat.contingency))
        if stability := self.stability:
            yield from (_caused(stability, one) for one in fault_alarms(self.network, stability))
        for violation in flow.violations:
            yield self._violation(violation, None)

    def _awaits_verdict(self, element: str) -> bool:
        """The verdict dates from when the element was violated, so it cannot speak for it now."""
        return bool(
            self.verdict and (self.verdict.received or 0) <= self.violated_at.get(element, -1)
        )

    def _violation(self, violation: Violation, lost: str | None) -> Alarm:
        return Alarm(
            id=f"{violation.kind}.{violation.element}",
            kind=violation.kind,
            element=violation.element,
            contingency=lost,
            severity="warning" if lost else "critical",
            value=violation.value,
            limit=violation.limit,
            text=violation.in_words(self.network.describe, lost),
        )

    def meter_alarms(self) -> Iterator[Alarm]:
        if self.estimate and not self._estimator_is_replaced():
            yield from (
                _caused(self.estimate, alarm) for alarm in meter_alarms(self.network, self.estimate)
            )

    def _estimator_is_replaced(self) -> bool:
        """Another feed has driven the power flow for a while, with no telemetry beside it."""
        last = (self.estimate and self.estimate.received) or self.started
        return bool(self.flow and (self.flow.received or 0) - last > self.settings.stale_s)

    def _estimate_has_failed(self) -> bool:
        """And nothing newer has been solved, so the results are of a grid that may have changed."""
        failed_at = self.estimate and not self.estimate.converged and self.estimate.time
        return bool(failed_at and self.flow and failed_at > (self.flow.received or 0))

    def silence_alarms(self, now: float) -> Iterator[Alarm]:
        essential = (*ESSENTIAL, "stability") if self.has_dynamics else ESSENTIAL
        age, limit = self.input_age_s(now), self.settings.stale_s
        if age > limit:
            text = f"no input has been solved for {age:.0f} s: the grid's security is unknown"
            yield Alarm(
                id="stale.input",
                kind="stale",
                element="input",
                severity="critical",
                value=age,
                limit=limit,
                text=text,
            )
        for service in sorted({*essential, *self.heartbeats}):
            if trouble := self._trouble(service, now):
                element, text = f"service.{service}", f"the {service} service {trouble}"
                severity: Severity = "critical" if service in essential else "warning"
                yield Alarm(
                    id=f"stale.{element}",
                    kind="stale",
                    element=element,
                    severity=severity,
                    text=text,
                )

    def _trouble(self, service: str, now: float) -> str | None:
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

    def disproves(self, alarm: Alarm, now: float) -> bool:
        """Whether there is evidence enough to clear an alarm that is not present."""
        flow, verdict = self.flow, self.verdict
        if alarm.kind == "storage":
            return True
        if is_about_meters(alarm):
            return bool(self.estimate and self.estimate.converged) or self._estimator_is_replaced()
        if alarm.kind == "stale":
            service = alarm.element.removeprefix("service.")
            return (
                bool(flow)
                if alarm.element == "input"
                else service in self.heartbeats or now - self.started > silence_s(self.settings)
            )
        if not (flow and flow.converged) or flow.violation_count > len(flow.violations):
            return False
        if _misses_its_state(flow):
            return alarm.id == "diverged.grid"
        if is_about_a_fault(alarm):
            found = self._current_stability(now)
            return not self.has_dynamics or bool(
                found and found.unstable + found.failed < MOST_LISTED
            )
        if alarm.element in (GRID, "state") and not alarm.contingency:
            return True
        if not verdict or self._trouble("contingency", now):
            return alarm.contingency is None
        if self._awaits_verdict(alarm.element):
            return False
        return max(len(verdict.threats), len(verdict.diverged)) < MOST_LISTED

    def _current_stability(self, now: float) -> StabilityResult | None:
        found, flow = self.stability, self.flow
        if not (found and flow) or found.switching != flow.switching:
            return None
        return (
            None
            if is_outdated(found, self.settings, now) or self._trouble("stability", now)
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
        silent = self.input_age_s(now) > self.settings.stale_s or self._trouble("powerflow", now)
        unsolved = silent or self._estimate_has_failed() or not (self.flow and self.flow.converged)
        stale_results = [
            topic
            for topic, result in present.items()
            if unsolved or is_outdated(result, self.settings, now) or self._trouble(topic, now)
        ]
        inputs = {
            topic: at
            for beat in self.heartbeats.values()
            for topic, at in beat.inputs_received.items()
        }
        return Status(
            stale=bool(unsolved or self._trouble("contingency", now)),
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
        stability = self._current_stability(now)
        if not verdict.secure or (stability and stability.unstable):
            return "alert"
        is_open = self.has_dynamics and not (stability and stability.stable)
        return "unknown" if is_open or _misses_its_state(flow) else "normal"


def _misses_its_state(flow: PowerFlowResult) -> bool:
    return flow.state_error_pu > MOST_STATE_ERROR_PU


def _caused(cause: Output, alarm: Alarm) -> Alarm:
    return replace(alarm, source_time=cause.source_time, received=cause.received)
