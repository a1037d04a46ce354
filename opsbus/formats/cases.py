"""Finds a case by path or by the name of a bundled example, and reads it by what it holds."""

from collections.abc import Iterable
from pathlib import Path

from opsbus.errors import InputError
from opsbus.formats.anarede.pwf import is_pwf, read_pwf
from opsbus.formats.cdf import is_cdf, read_cdf
from opsbus.formats.mat_file import is_mat, read_mat
from opsbus.formats.matpower_reader import is_matpower, read_matpower
from opsbus.formats.outage_list import read_outages
from opsbus.formats.psse.con import is_con, read_con
from opsbus.formats.psse.raw import is_raw, read_raw
from opsbus.formats.supplement import supplemented
from opsbus.formats.text import decode, read_bytes, read_head
from opsbus.grid.network import Network
from opsbus.grid.outages import STANDARD_LISTS, Outage, OutageList

EXAMPLES = Path(__file__).parent.parent / "examples"

# The suffix only chooses which reader explains a file that none of them recognises.
_TEXT_FORMATS = (
    (".m", is_matpower, read_matpower),
    (".cdf", is_cdf, read_cdf),
    (".pwf", is_pwf, read_pwf),
    (".raw", is_raw, read_raw),
)


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.m"))


def read_example(name: str) -> Network:
    return read_matpower(EXAMPLES / f"{name}.m")


def example_file(name: str | Path) -> Path:
    """The file itself, or else the bundled table of that name."""
    bundled = EXAMPLES / f"{Path(name).name}.csv"
    return bundled if not Path(name).exists() and bundled.is_file() else Path(name)


def read_case(case: str | Path, supplement: str | Path | Iterable[str | Path] = ()) -> Network:
    """Read a file in any of the formats, or the bundled example of that name.

    Supplement tables give what the file lacks, such as costs and ratings.
    """
    path = Path(case)
    if not path.is_file() and str(case) in example_names():
        network = read_example(str(case))
    elif path.exists():
        network = _read_file(path)
    else:
        examples = ", ".join(example_names())
        raise InputError(f"{case}: no such file, and no such example (there are: {examples})")
    tables = [supplement] if isinstance(supplement, str | Path) else list(supplement)
    return supplemented(network, *map(Path, tables)) if tables else network


def _read_file(path: Path) -> Network:
    raw = read_bytes(path)
    if is_mat(raw):
        return read_mat(path)
    decoded = decode(path, raw)
    del raw
    readers = [read for _, recognises, read in _TEXT_FORMATS if recognises(decoded.text)]
    readers += [read for suffix, _, read in _TEXT_FORMATS if path.suffix.lower() == suffix]
    if not readers:
        raise InputError(f"{path}: this is not a MATPOWER, PSS/E RAW, ANAREDE PWF or IEEE CDF case")
    # ANAREDE always writes Latin-1, so that is no guess.
    return readers[0](path, decoded.text if readers[0] is read_pwf else decoded.noted())


def read_outage_list(wanted: str | Path, network: Network) -> OutageList:
    """The name of a standard list as it is, or the outages in a file."""
    if isinstance(wanted, str) and wanted in STANDARD_LISTS:
        return wanted
    if not (path := Path(wanted)).exists():
        raise InputError(f"{wanted}: no such file, and not one of {', '.join(STANDARD_LISTS)}")
    is_text_file = path.is_file() and not read_head(path).startswith(b"PK")  # a pipe reads once
    if is_text_file and is_con((decoded := decode(path)).text):
        outages = read_con(path, decoded.noted(), network)
    else:
        outages = read_outages(path, network)
    if not any(_takes_something_out(outage, network) for outage in outages):
        raise InputError(
            f"{path}: all that it lists is out of service already, so it has no outage"
        )
    return outages


def _takes_something_out(outage: Outage, network: Network) -> bool:
    point = network.point
    return outage.switched(point).switching != point.switching
