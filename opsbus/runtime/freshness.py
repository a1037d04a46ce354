"""When a result is too old to stand for the grid, and when a service counts as gone."""

from opsbus.bus.outputs import Result
from opsbus.runtime.settings import Settings


def allowed_age_s(result: Result, settings: Settings) -> float:
    """An input may wait for one solve, take a second, and be replaced only after a third."""
    return settings.stale_s + 3 * result.solve_s


def is_outdated(result: Result, settings: Settings, now: float) -> bool:
    return now - (result.received or 0) > allowed_age_s(result, settings)


def silence_s(settings: Settings) -> float:
    return min(10.0, max(settings.stale_s, 3.0))
