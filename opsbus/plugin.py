"""The public API for a service of your own. See docs/python.md."""

from opsbus.bus.outputs import (
    Alarm,
    ContingencyResult,
    OpfResult,
    PowerFlowResult,
    Setpoint,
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
    "Status",
]
