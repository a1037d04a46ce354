"""The kinds of violation, as the services treat them."""

from opsbus.bus.outputs import PowerFlowResult
from opsbus.grid.findings import Violation
from opsbus.grid.limits import KINDS

NETWORK_LIMITS = KINDS  # passing one now is an emergency
SUPPLY_LIMITS = "reserve", "generation", "reactive", "lost_load"  # passing one is an alert


def alarm_id(violation: Violation) -> str:
    """One element may have violations of several kinds at once."""
    return f"{violation.kind}.{violation.element}"


def confirmed(flow: PowerFlowResult) -> list[Violation]:
    """Its violations, less those that are known or may be only noise."""
    unconfirmed = set(flow.unconfirmed)
    return [one for one in flow.violations if not (one.known or alarm_id(one) in unconfirmed)]


def diverged_id(outage: str) -> str:
    return f"diverged.outage.{outage}"
