"""Subjects are `opsbus.<grid>.<topic>`, and each topic carries one type of message."""

import re

from msgspec import Struct

from opsbus.bus import inputs, outputs
from opsbus.errors import InputError

MEASUREMENTS: dict[str, type[inputs.Input]] = {
    "load": inputs.Load,
    "generation": inputs.Generation,
    "state": inputs.State,
    "telemetry": inputs.Telemetry,
}
RECORDED: dict[str, type[inputs.Input]] = {**MEASUREMENTS, "rating": inputs.Rating}
INPUTS: dict[str, type[Struct]] = {
    **RECORDED,
    "forecast": inputs.Forecast,
    "command": inputs.Command,
}
OUTPUTS: dict[str, type[outputs.Output]] = {
    "estimate": outputs.EstimateResult,
    "powerflow": outputs.PowerFlowResult,
    "contingency": outputs.ContingencyResult,
    "stability": outputs.StabilityResult,
    "opf": outputs.OpfResult,
    "prices": outputs.PricesResult,
    "corrective": outputs.CorrectiveResult,
    "taps": outputs.TapsResult,
    "alarm": outputs.Alarm,
    "setpoint": outputs.Setpoint,
    "status": outputs.Status,
    "rejected": outputs.Rejected,
    "heartbeat": outputs.Heartbeat,
}
TOPIC_OF = {kind: topic for topic, kind in (INPUTS | OUTPUTS).items()}

EVENTS = ("alarm", "setpoint")  # every message is kept
LATEST = (
    "estimate",
    "powerflow",
    "contingency",
    "stability",
    "opf",
    "prices",
    "corrective",
    "taps",
    "status",
    "rejected",
)  # the last one is kept


def subject(grid: str, topic: str) -> str:
    return f"opsbus.{grid}.{topic}"


def check_grid_name(grid: str) -> None:
    """A dot, a wildcard or an empty name would change what a subject means."""
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", grid):
        raise InputError(f"the grid name {grid!r} must be 1 to 64 letters, digits, - or _ (--grid)")
