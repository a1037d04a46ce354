"""The public API for a service of your own. See docs/python.md."""

from opsbus.bus.outputs import (
    Alarm,
    ContingencyResult,
    CorrectiveResult,
    OpfResult,
    PowerFlowResult,
    PricesResult,
    Setpoint,
    StabilityResult,
    Status,
    TapsResult,
)
from opsbus.runtime.service import Service

__all__ = [
    "Alarm",
    "ContingencyResult",
    "CorrectiveResult",
    "OpfResult",
    "PowerFlowResult",
    "PricesResult",
    "Service",
    "Setpoint",
    "StabilityResult",
    "Status",
    "TapsResult",
]
