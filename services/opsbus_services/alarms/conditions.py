"""The alarms that a picture shows, and the evidence that it takes to clear one."""

from collections.abc import Iterator

from msgspec.structs import replace

from opsbus.bus.outputs import (
    MOST_LISTED,
    Alarm,
    Output,
    Severity,
)
from opsbus.grid.findings import Violation, where_short
from opsbus.runtime.doubts import MOST_STATE_ERROR_PU, misses_its_state
from opsbus.runtime.freshness import silence_s
from opsbus.runtime.kinds import NETWORK_LIMITS, alarm_id, confirmed, diverged_id
from opsbus_services.alarms.faults import fault_alarms, is_about_a_fault
from opsbus_services.alarms.meters import is_about_meters
from opsbus_services.alarms.picture import Picture
from opsbus_services.alarms.storage import disk_alarms

ESSENTIAL = ("powerflow", "contingency")  # without these, nothing can be called secure
GRID = "grid"
UNSOLVED = "diverged.grid", "implausible.input"


def present_alarms(picture: Picture, now: float) -> list[Alarm]:
    return [
        *_grid_alarms(picture),
        *_meter_alarms(picture),
        *_silence_alarms(picture, now),
        *disk_alarms(picture.settings),
    ]


def room_pct(picture: Picture, alarm: Alarm) -> float | None:
    """How far inside its limit the element of a network's limit is; None if far."""
    result = picture.verdict if alarm.contingency else picture.flow
    is_a_limit = alarm.kind in NETWORK_LIMITS
    return result.near_limits.get(alarm.element) if result and is_a_limit else None


def disproves(picture: Picture, alarm: Alarm, now: float) -> bool:
    """Whether there is evidence enough to clear an alarm that is not present."""
    flow, verdict = picture.flow, picture.verdict
    if alarm.kind == "storage":
        return True
    if is_about_meters(alarm):
        has_estimate = bool(picture.estimate and picture.estimate.converged)
        is_gone = has_estimate and not picture.meters.holds(alarm.id)
        return is_gone or _estimator_is_replaced(picture)
    if alarm.kind == "stale":
        service = alarm.element.removeprefix("service.")
        return (
            bool(flow)
            if alarm.element == "input"
            else service in picture.heartbeats
            or now - picture.started > silence_s(picture.settings)
        )
    if not (flow and flow.converged):
        return False
    if flow.violation_count - flow.known_count > len(flow.violations):  # the known come last
        return False
    if alarm.id in UNSOLVED:
        return True
    if misses_its_state(flow) or picture.is_in_doubt(alarm.element):
        return False
    if picture.demand.alarm:  # dead meters would clear every overload
        return False
    if is_about_a_fault(alarm):
        found = picture.current_stability(now)
        return not picture.has_dynamics or bool(
            found and found.unstable + found.failed < MOST_LISTED
        )
    if alarm.element in (GRID, "state") and not alarm.contingency:
        return True
    if not verdict or picture.trouble("contingency", now):
        return alarm.contingency is None
    if _awaits_verdict(picture, alarm.id):
        return False
    return max(len(verdict.threats), len(verdict.diverged)) < MOST_LISTED


def _grid_alarms(picture: Picture) -> Iterator[Alarm]:
    """Of two with one id, the later stands: a violation now outranks one after an outage."""
    describe, flow = picture.network.describe, picture.flow
    if flow and flow.implausible:
        yield Alarm(
            id="implausible.input",
            kind="implausible",
            element="input",
            severity="critical",
            text=flow.reason,
        )
    elif flow and not flow.converged:
        yield Alarm(
            id="diverged.grid",
            kind="diverged",
            element=GRID,
            severity="critical",
            text=flow.reason,
        )
    if not (flow and flow.converged):
        return
    if picture.demand.alarm:
        yield picture.demand.alarm
    if misses_its_state(flow):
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
    if verdict := picture.verdict:
        short = {outage.id: outage.short_buses for outage in verdict.contingencies}
        unconfirmed = set(verdict.unconfirmed)
        for lost in verdict.diverged:
            if diverged_id(lost) in unconfirmed:
                continue
            text = f"the grid has no solution if {describe(lost)} is lost"
            text += where_short(short.get(lost, []), describe)
            yield _caused(
                verdict,
                Alarm(
                    id=diverged_id(lost),
                    kind="diverged",
                    element=lost,
                    contingency=lost,
                    severity="warning",
                    text=text,
                ),
            )
        for threat in verdict.threats:
            name = alarm_id(threat.violation)
            if not (name in unconfirmed or _awaits_verdict(picture, name)):
                yield _caused(verdict, _violation(picture, threat.violation, threat.contingency))
    if stability := picture.stability:
        yield from (_caused(stability, one) for one in fault_alarms(picture.network, stability))
    for violation in confirmed(flow):
        yield _violation(picture, violation, None)


def _awaits_verdict(picture: Picture, name: str) -> bool:
    """The verdict dates from when the element was violated, so it cannot speak for it now."""
    return bool(
        picture.verdict and (picture.verdict.received or 0) <= picture.violated_at.get(name, -1)
    )


def _violation(picture: Picture, violation: Violation, lost: str | None) -> Alarm:
    return Alarm(
        id=alarm_id(violation),
        kind=violation.kind,
        element=violation.element,
        contingency=lost,
        severity="critical" if violation.kind in NETWORK_LIMITS and not lost else "warning",
        value=violation.value,
        limit=violation.limit,
        text=violation.in_words(picture.network.describe, lost),
    )


def _meter_alarms(picture: Picture) -> Iterator[Alarm]:
    if picture.estimate and not _estimator_is_replaced(picture):
        yield from (_caused(picture.estimate, alarm) for alarm in picture.meters.alarms)


def _estimator_is_replaced(picture: Picture) -> bool:
    """Another feed has driven the power flow for a while, with no telemetry beside it."""
    last = (picture.estimate and picture.estimate.received) or picture.started
    return bool(picture.flow and (picture.flow.received or 0) - last > picture.settings.stale_s)


def _silence_alarms(picture: Picture, now: float) -> Iterator[Alarm]:
    essential = (*ESSENTIAL, "stability") if picture.has_dynamics else ESSENTIAL
    age, limit = picture.input_age_s(now), picture.settings.stale_s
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
    for service in sorted({*essential, *picture.heartbeats}):
        if trouble := picture.trouble(service, now):
            element, text = f"service.{service}", f"the {service} service {trouble}"
            severity: Severity = "critical" if service in (*essential, "alarms") else "warning"
            yield Alarm(
                id=f"stale.{element}",
                kind="stale",
                element=element,
                severity=severity,
                text=text,
            )


def _caused(cause: Output, alarm: Alarm) -> Alarm:
    return replace(alarm, source_time=cause.source_time, received=cause.received)
