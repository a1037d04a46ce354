"""The kinds of violation, as the services treat them."""

from opsbus.grid.findings import Violation

NETWORK_LIMITS = "overload", "voltage"  # passing one now is an emergency
SUPPLY_LIMITS = "reserve", "generation", "reactive", "lost_load"  # passing one is an alert


def alarm_id(violation: Violation) -> str:
    """One element may have violations of several kinds at once."""
    return f"{violation.kind}.{violation.element}"
