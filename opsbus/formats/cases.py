"""Finds a case by path or by the name of a bundled example, and reads it."""

from pathlib import Path

from opsbus.errors import InputError
from opsbus.formats.matpower_reader import read_matpower
from opsbus.formats.outage_list import read_outages
from opsbus.grid.network import Network
from opsbus.grid.outages import STANDARD_LISTS, OutageList

EXAMPLES = Path(__file__).parent.parent / "examples"


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.m"))


def read_example(name: str) -> Network:
    return read_matpower(EXAMPLES / f"{name}.m")


def read_case(case: str | Path) -> Network:
    """Read a MATPOWER file, or the bundled example of that name."""
    path = Path(case)
    if not path.is_file() and str(case) in example_names():
        return read_example(str(case))
    if not path.exists():
        examples = ", ".join(example_names())
        raise InputError(f"{case}: no such file, and no such example (there are: {examples})")
    return read_matpower(path)


def read_outage_list(wanted: str | Path, network: Network) -> OutageList:
    """The name of a standard list as it is, or the outages in a file."""
    if isinstance(wanted, str) and wanted in STANDARD_LISTS:
        return wanted
    if not Path(wanted).exists():
        raise InputError(f"{wanted}: no such file, and not one of {', '.join(STANDARD_LISTS)}")
    return read_outages(Path(wanted), network)
