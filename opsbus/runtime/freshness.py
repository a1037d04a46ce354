"""When a result is too old to stand for the grid, and when a service counts as gone."""

import time

from opsbus.bus.outputs import Output, Result, Setpoint, Status
from opsbus.bus.topics import TOPIC_OF
from opsbus.runtime.settings import Settings


def allowed_age_s(result: Result, settings: Settings) -> float:
    """An input may wait for one solve, take a second, and be replaced only after a third."""
    return settings.stale_s + 3 * result.solve_s


def is_outdated(result: Result, settings: Settings, now: float) -> bool:
    return now - (result.received or 0) > allowed_age_s(result, settings)


def silence_s(settings: Settings) -> float:
    return min(10.0, max(settings.stale_s, 3.0))


def freshness(
    message: Output, status: Status | None, settings: Settings, model: str | None
) -> dict[str, object]:
    """The fields to add to a kept message, which may be of any age, or of an earlier model."""
    now, is_replaced = time.time(), model not in (None, message.model)
    if isinstance(message, Status) and (is_replaced or now - message.time > silence_s(settings)):
        return {"stale": True, "operating_state": "unknown"}
    if isinstance(message, Setpoint):
        return {"stale": is_replaced or now > message.expires}
    if not isinstance(message, Result):
        return {}
    is_marked = (
        status and status.time > message.time and TOPIC_OF[type(message)] in status.stale_results
    )
    return {
        "stale": bool(is_replaced or is_marked or is_outdated(message, settings, now)),
        "age_s": now - (message.received or 0),
    }
