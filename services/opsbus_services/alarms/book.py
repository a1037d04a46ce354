"""The life of an alarm, after ISA-18.2: what a new picture of the grid, or an operator, changes."""

import re
from collections.abc import Iterator

from msgspec.structs import replace

from opsbus.bus.events import AlarmList
from opsbus.bus.inputs import Command
from opsbus.bus.outputs import Alarm
from opsbus.runtime.kinds import NETWORK_LIMITS, SUPPLY_LIMITS
from opsbus_services.alarms.conditions import disproves, present_alarms, room_pct
from opsbus_services.alarms.delays import Delays, Moment
from opsbus_services.alarms.meters import FAILED
from opsbus_services.alarms.picture import Picture

# A smaller change in an alarm's value is not sent. For an overload, a share of the limit.
_WORTH_SENDING = {
    "overload": 0.02,
    "interface": 0.02,
    "voltage": 0.005,
    "unobservable": 1,
    "tap": 0.005,
}
_SUPPLY_STEP = 0.05  # likewise, as a share of the last value, and at least 1 MW or Mvar
_DELAYED = *NETWORK_LIMITS, *SUPPLY_LIMITS, "unstable", "bad_data"
_HISTORY = (
    "acknowledged",
    "user",
    "acknowledged_at",
    "raised_at",
    "group",
    "group_text",
    "leads_group",
)
STEADY_UPDATE_S = 60.0  # while only noise or a slow drift changes its value
CLEAR_INPUTS = 5  # in a row, so that the off delay is not one lucky sample


class Book:
    def __init__(self, picture: Picture) -> None:
        self.picture, self.settings = picture, picture.settings
        self.listed, self._delays = AlarmList(), Delays()

    def review(self, now: float) -> list[Alarm]:
        """What to publish. One that is not present clears only if fresh evidence disproves it."""
        picture, flow, listed = self.picture, self.picture.flow, self.listed.alarms
        moment = (
            Moment(flow.source_time or 0, flow.received or 0, now) if flow else Moment(0, 0, now)
        )
        self._delays.begin_review(moment)
        present = {alarm.id: alarm for alarm in present_alarms(picture, now)}
        changed = [self._change(new, listed.get(new.id), now) for new in present.values()]
        changed += [
            replace(old, state="cleared", event="cleared")
            for old in listed.values()
            if old.state == "active" and old.id not in present
            if disproves(picture, old, now) and self._has_returned(old)
        ]
        changes = {one.id: one for one in picture.causes.grouped(filter(None, changed), now)}
        expired = [
            replace(old, event="unshelved", shelved_until=None, shelved_by=None)
            for old in listed.values()
            if old.shelved_until and old.shelved_until <= now and old.id not in changes
        ]
        return [*changes.values(), *expired]

    def _change(self, new: Alarm, old: Alarm | None, now: float) -> Alarm | None:
        if old and old.model not in self.picture.network.known_ids:
            old = None  # the same id may be another element
        is_worse = old is not None and (new.severity, old.severity) == ("critical", "warning")
        if not old or old.state == "cleared" or is_worse:
            delay_s = self.settings.on_delay_s * (new.kind in _DELAYED)
            if delay_s and not self._delays.has_lasted(("on", new.id, new.severity), delay_s):
                return None
            new = replace(new, raised_at=now)
        elif self._is_news(new, old, now):
            new = replace(new, event="changed", **{name: getattr(old, name) for name in _HISTORY})
        else:
            return None
        if not old or is_worse:  # the operator shelved a warning, and not this
            return new
        return replace(new, shelved_until=old.shelved_until, shelved_by=old.shelved_by)

    def _is_news(self, new: Alarm, old: Alarm, now: float) -> bool:
        if new.severity != old.severity:
            return self._has_returned(old)
        noise = self.picture.flow and self.picture.flow.noise
        is_steady = noise and noise.jumped_at <= (old.source_time or 0)
        return _differs(new, old) and not (is_steady and now - old.time < STEADY_UPDATE_S)

    def _has_returned(self, alarm: Alarm) -> bool:
        """For one whose condition is gone. The delays run while the noise leaves that in doubt."""
        return self._is_through_deadband(alarm) and not self.picture.is_undecided(alarm)

    def _is_through_deadband(self, alarm: Alarm) -> bool:
        settings, delays = self.settings, self._delays
        has_no_deadband = alarm.kind in (*SUPPLY_LIMITS, "unstable")
        room = settings.deadband_pct if has_no_deadband else room_pct(self.picture, alarm)
        if room is None:
            return True
        if delays.real_s(("hold", alarm.id)) >= settings.deadband_hold_s:
            return True
        return room >= settings.deadband_pct and delays.has_lasted(
            ("off", alarm.id), settings.off_delay_s, CLEAR_INPUTS
        )

    def named(self, name: str) -> list[Alarm]:
        """One alarm, or all of a group."""
        return [alarm for alarm in self.listed.alarms.values() if name in (alarm.id, alarm.group)]

    def answered(self, command: Command, now: float) -> Iterator[Alarm]:
        """What to publish. Repeating an acknowledgement changes nothing."""
        user = command.user
        for alarm in self.named(command.id):
            if command.action == "acknowledge" and not alarm.acknowledged:
                yield replace(
                    alarm, event="acknowledged", acknowledged=True, user=user, acknowledged_at=now
                )
            elif command.action == "shelve":
                yield replace(
                    alarm, event="shelved", shelved_until=now + command.duration_s, shelved_by=user
                )
            elif command.action == "unshelve" and alarm.shelved_until:
                yield replace(alarm, event="unshelved", shelved_until=None, shelved_by=user)


def _differs(new: Alarm, old: Alarm) -> bool:
    if new.contingency != old.contingency:
        return True
    if new.kind == "implausible" or new.id == FAILED:
        return _without_numbers(new.text) != _without_numbers(old.text)
    if new.value is None or old.value is None:
        return False
    if new.kind in SUPPLY_LIMITS:
        return abs(new.value - old.value) >= max(1, _SUPPLY_STEP * abs(old.value))
    if new.kind not in _WORTH_SENDING:
        return False
    scale = abs(new.limit or 1) if new.kind in ("overload", "interface") else 1
    return abs(new.value - old.value) >= _WORTH_SENDING[new.kind] * scale


def _without_numbers(text: str) -> str:
    """A new cause is news. The same one with other figures is not."""
    return re.sub(r"[\d.]+", "", text)
