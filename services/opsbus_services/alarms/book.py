"""The standing alarms, and the changes that a new picture of the grid makes to them."""

from collections.abc import Callable, Iterable

from msgspec.structs import replace

from opsbus.bus.outputs import Alarm

# A smaller change in an alarm's value is not sent. For an overload, a share of the limit.
_WORTH_SENDING = {"overload": 0.02, "voltage": 0.005, "unobservable": 1}


def changes(
    standing: dict[str, Alarm], present: Iterable[Alarm], is_disproved: Callable[[Alarm], bool]
) -> list[Alarm]:
    """What to publish. An alarm that is not present clears only if fresh evidence disproves it."""
    found = {alarm.id: alarm for alarm in present}
    changed = []
    for alarm in found.values():
        old = standing.get(alarm.id)
        if old is None or (alarm.severity, old.severity) == ("critical", "warning"):
            changed.append(alarm)
        elif _differs(alarm, old):
            changed.append(replace(alarm, acknowledged=old.acknowledged, user=old.user))
    gone = [old for old in standing.values() if old.id not in found and is_disproved(old)]
    return changed + [replace(old, state="cleared") for old in gone]


def _differs(new: Alarm, old: Alarm) -> bool:
    if (new.severity, new.contingency) != (old.severity, old.contingency):
        return True
    if new.kind not in _WORTH_SENDING or new.value is None or old.value is None:
        return False
    scale = (new.limit or 1) if new.kind == "overload" else 1
    return abs(new.value - old.value) >= _WORTH_SENDING[new.kind] * scale
