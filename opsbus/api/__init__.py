"""The Python API. Import it from `opsbus`."""

from opsbus.api.cases import modified, with_solution, write_case
from opsbus.api.checking import check
from opsbus.api.dynamics import stability
from opsbus.api.optimum import opf
from opsbus.api.output import write_report
from opsbus.api.pricing import prices
from opsbus.api.studies import contingencies, estimate, power_flow, redispatch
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
