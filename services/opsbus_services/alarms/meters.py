"""The alarms that an estimate raises."""

from collections.abc import Iterator

from opsbus.bus.outputs import Alarm, EstimateResult
from opsbus.grid.network import Network

FAILED = "diverged.estimate"


def is_about_meters(alarm: Alarm) -> bool:
    return alarm.kind in ("bad_data", "topology", "unobservable") or alarm.id == FAILED


def meter_alarms(network: Network, estimate: EstimateResult) -> Iterator[Alarm]:
    if not estimate.converged:
        text = f"there is no state estimate: {estimate.reason}"
        yield Alarm(id=FAILED, kind="diverged", element="estimate", severity="critical", text=text)
    for bad in estimate.bad_points:
        reading = f"{bad.value:.5g}, {bad.residual:.0f} sigmas off"
        text = f"the meter {bad.point} reads {reading}, and is left out"
        yield _warning("bad_data", bad.point, text, bad.value)
    for element in (f"branch.{branch}" for branch in estimate.wrong_status):
        text = f"the flows contradict the status of {network.describe(element)}, and overrule it"
        yield _warning("topology", element, text)
    if buses := estimate.unobservable:
        listed = ", ".join(map(str, buses[:10])) + " and more" * (len(buses) > 10)
        text = f"unobservable, so filled in and not measured: bus {listed}"
        yield _warning("unobservable", "grid", text, len(buses))


def _warning(kind: str, element: str, text: str, value: float | None = None) -> Alarm:
    return Alarm(
        id=f"{kind}.{element}",
        kind=kind,
        element=element,
        severity="warning",
        value=value,
        text=text,
    )
