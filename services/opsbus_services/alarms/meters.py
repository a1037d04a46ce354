"""The alarms that an estimate raises."""

from collections.abc import Iterator

from opsbus.bus.outputs import Alarm, EstimateResult
from opsbus.grid.network import Network

FAILED = "diverged.estimate"
NOISY = "noise.meters"
SUSPECT = "suspect.grid"
NOISY_RATIO = 1.5
QUIET_RATIO = 1.25
# A clean scan loses a point once in 200, at about 5 sigmas. So a misfit of less than CLEAR_SIGMAS
# must come back before it counts. Each scan with it adds A_SIGHTING, and each without takes off 1.
CLEAR_SIGMAS = 7.0
A_SIGHTING = 10
CONFIRMED = 25
MOST = 30
_OF_A_MISFIT = "bad_data", "topology", "tap", "shunt", "suspect"


def is_about_meters(alarm: Alarm) -> bool:
    return alarm.kind in (*_OF_A_MISFIT, "unobservable", "noise") or alarm.id == FAILED


class MeterWatch:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.alarms: list[Alarm] = []
        self._scores: dict[str, int] = {}
        self._confirmed: set[str] = set()
        self._was_clear: set[str] = set()

    def take(self, estimate: EstimateResult) -> None:
        found = list(_meter_alarms(self.network, estimate))
        if estimate.converged:
            self._weigh(estimate, {alarm.id for alarm in found if alarm.kind in _OF_A_MISFIT})
        self.alarms = [alarm for alarm in found if not self.doubts(alarm.id)]

    def doubts(self, name: str) -> bool:
        """Whether this has been seen, but may be only noise."""
        return name in self._scores and name not in self._confirmed

    def holds(self, name: str) -> bool:
        """Whether it is too soon to say that this has gone."""
        return name in self._confirmed

    def _weigh(self, estimate: EstimateResult, present: set[str]) -> None:
        sigmas = dict.fromkeys(present, estimate.misfit_sigmas)
        for bad in estimate.bad_points:
            sigmas[f"bad_data.{bad.point}"] = bad.residual / estimate.noise_ratio
        for name in present:
            self._scores[name] = min(MOST, self._scores.get(name, 0) + A_SIGHTING)
            if sigmas[name] > CLEAR_SIGMAS or self._scores[name] >= CONFIRMED:
                self._confirmed.add(name)
        for name in self._scores.keys() - present:
            self._scores[name] -= 1
            if not self._scores[name] or name in self._was_clear:
                del self._scores[name]
                self._confirmed.discard(name)
        # Noise cannot hide one of these, so when it goes it has gone.
        self._was_clear = {name for name in present if sigmas[name] > 1.5 * CLEAR_SIGMAS}
        if estimate.noise_ratio >= NOISY_RATIO:
            self._confirmed.add(NOISY)
        elif estimate.noise_ratio < QUIET_RATIO:
            self._confirmed.discard(NOISY)


def _meter_alarms(network: Network, estimate: EstimateResult) -> Iterator[Alarm]:
    if not estimate.converged:
        text = f"there is no state estimate: {estimate.reason}"
        yield Alarm(id=FAILED, kind="diverged", element="estimate", severity="critical", text=text)
    for element in (f"branch.{branch}" for branch in estimate.wrong_status):
        text = f"the flows contradict the status of {network.describe(element)}, and overrule it"
        yield _warning("topology", element, text)
    for tap in estimate.wrong_taps:
        element = f"branch.{tap.id}"
        yield _warning("tap", element, tap.as_tap(network.describe), tap.estimated)
    for shunt in estimate.wrong_shunts:
        element = f"bus.{shunt.id}"
        yield _warning("shunt", element, shunt.as_shunt(network.describe), shunt.estimated)
    if buses := estimate.suspect_buses:
        text = f"the meters and the model disagree, and the cause cannot be told: {_named(buses)}"
        yield _warning("suspect", "grid", text, len(buses))
    for bad in estimate.bad_points:
        reading = f"{bad.value:.5g}, {bad.residual:.0f} sigmas off"
        text = f"the meter {bad.point} reads {reading}, and is left out"
        yield _warning("bad_data", bad.point, text, bad.value)
    if buses := estimate.unobservable:
        text = f"unobservable, so filled in and not measured: {_named(buses)}"
        yield _warning("unobservable", "grid", text, len(buses))
    if estimate.noise_ratio >= NOISY_RATIO:
        text = (
            f"the meters' noise is {estimate.noise_ratio:.1f} times what their sigmas state, so "
            "small violations take longer to confirm; correct the sigmas in the point table"
        )
        yield _warning("noise", "meters", text, estimate.noise_ratio)


def _named(buses: list[int]) -> str:
    return "bus " + ", ".join(map(str, buses[:10])) + " and more" * (len(buses) > 10)


def _warning(kind: str, element: str, text: str, value: float | None = None) -> Alarm:
    return Alarm(
        id=f"{kind}.{element}",
        kind=kind,
        element=element,
        severity="warning",
        value=value,
        text=text,
    )
