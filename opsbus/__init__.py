"""Real-time security assessment and redispatch advice for transmission grids.

The public API is the names in `__all__` here and in `opsbus.plugin`. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from opsbus.api.advising import redispatch
    from opsbus.api.cases import modified, with_solution, write_case
    from opsbus.api.checking import check
    from opsbus.api.dynamics import stability
    from opsbus.api.estimating import estimate
    from opsbus.api.flow import power_flow
    from opsbus.api.optimum import opf
    from opsbus.api.output import write_report
    from opsbus.api.pricing import prices
    from opsbus.api.studies import contingencies
    from opsbus.api.tap_schedule import taps
    from opsbus.errors import InputError, NoSolutionError
    from opsbus.formats.cases import read_case
    from opsbus.grid.network import Network

__all__ = [
    "InputError",
    "Network",
    "NoSolutionError",
    "check",
    "contingencies",
    "estimate",
    "modified",
    "opf",
    "power_flow",
    "prices",
    "read_case",
    "redispatch",
    "stability",
    "taps",
    "with_solution",
    "write_case",
    "write_report",
]
_HOMES = {
    **dict.fromkeys(("InputError", "NoSolutionError"), "errors"),
    **dict.fromkeys(
        ("Network", "modified", "read_case", "with_solution", "write_case"), "api.cases"
    ),
    "check": "api.checking",
    "estimate": "api.estimating",
    "opf": "api.optimum",
    "power_flow": "api.flow",
    "prices": "api.pricing",
    "redispatch": "api.advising",
    "stability": "api.dynamics",
    "taps": "api.tap_schedule",
    "write_report": "api.output",
}


def __getattr__(name: str) -> Any:
    """Loads each solver on first use, so that a command waits only for its own."""
    if name in __all__:
        return getattr(import_module(f"opsbus.{_HOMES.get(name, 'api.studies')}"), name)
    raise AttributeError(f"module 'opsbus' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
