"""The alarms about storage."""

import shutil
from collections.abc import Iterator

from opsbus.bus.outputs import Alarm
from opsbus.runtime.settings import Settings


def disk_alarms(settings: Settings) -> Iterator[Alarm]:
    """While there is still room to store one."""
    if settings.data and not settings.nats:
        try:
            free_mb = shutil.disk_usage(settings.data).free / 1e6
        except OSError:
            free_mb = 0
        if free_mb < settings.least_free_mb:
            text = f"the disk that holds the alarms and the advice has {free_mb:,.0f} MB left"
            yield _alarm("disk", text, free_mb, settings.least_free_mb)


def unstored_alarm(cause: str) -> Alarm:
    return _alarm("bus", f"no alarm or advice can be stored or given ({cause}); is the disk full?")


def _alarm(
    element: str, text: str, value: float | None = None, limit: float | None = None
) -> Alarm:
    return Alarm(
        id=f"storage.{element}",
        kind="storage",
        element=element,
        severity="critical",
        text=text,
        value=value,
        limit=limit,
    )
