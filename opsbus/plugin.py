"""The public API for a service of your own. See docs/python.md."""

from opsbus.bus.outputs import (
    Alarm,
    ContingencyResult,
    OpfResult,
    PowerFlowResult,
    Setpoint,
    StabilityResult,
    Status,
)
from opsbus.runtime.service import Service

__all__ = [
    "Alarm",
    "ContingencyResult",
    "OpfResult",
    "PowerFlowResult",
    "Service",
    "Setpoint",
    "StabilityResult",
    "Status",
]
