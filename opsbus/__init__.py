"""Real-time security assessment and redispatch advice for transmission grids.

The public API is the names in `__all__` here and in `opsbus.plugin`. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from opsbus.api import (
        InputError,
        Network,
        NoSolutionError,
        check,
        contingencies,
        estimate,
        modified,
        opf,
        power_flow,
        prices,
        read_case,
        redispatch,
        stability,
        taps,
        with_solution,
        write_case,
        write_report,
    )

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


def __getattr__(name: str) -> Any:
    """Loads the solvers on first use, so that `opsbus --help` need not wait for them."""
    if name in __all__:
        return getattr(import_module("opsbus.api"), name)
    raise AttributeError(f"module 'opsbus' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
