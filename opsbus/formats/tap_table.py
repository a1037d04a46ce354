"""Reads a table of tap changers, which take the place of a case's own."""

from dataclasses import replace
from pathlib import Path

from opsbus.errors import InputError
from opsbus.formats.element_names import Elements, element_keys
from opsbus.formats.tables import Default, find_table, key_of
from opsbus.formats.voltage_targets import REGULATION
from opsbus.grid.devices import TapChanger
from opsbus.grid.network import Network

_OTHER_NAMES = {"step": "tap_step", "ratio_min": "tap_min", "ratio_max": "tap_max"}
_READ = ("branch", "from_bus", "to_bus", "circuit", "tap_min", "tap_max")


def with_taps(network: Network, path: Path, usual_step: float = 0.0) -> Network:
    """Ratios are at a branch's from end. Each tap watches the band of the bus at its to end."""
    elements, taps = Elements(network), dict[int, TapChanger]()
    buses, branches = network.buses, network.branches
    steps = Default(
        "tap_step",
        f"the default tap_step of {usual_step:g}",
        spellings="(?:tap|ratio)?step(?:size)?(?:pu)?",
        hints="step|increment|positions|^n(?:um)?taps?$|^ntp$",
    )
    table = find_table(path, _keys, "from_bus, to_bus, tap_min, tap_max")
    for row in table.with_defaults(_READ, steps, *REGULATION):
        least, most = row.number("tap_min"), row.number("tap_max")
        step = row.number("tap_step", usual_step)
        if not (0.1 < least <= most < 10 and (step == 0 or 1e-5 <= step < 1)):
            raise row.error(
                "tap_min must not be above tap_max, and they and the step are in per unit"
            )
        try:
            if (branch := elements.branch_in(row)) is None:
                raise InputError("the row names no branch")
            if branch in taps:
                raise InputError(f"branch.{branch + 1} is listed twice")
            if (
                row.text("from_bus")
                and elements.bus(row.text("from_bus")) != branches.from_bus[branch]
            ):
                tapped = buses.id[branches.from_bus[branch]]
                raise InputError(f"the case has this tap at bus {tapped}; make that the from_bus")
        except InputError as error:
            raise row.error(error) from None
        watched = int(branches.to_bus[branch])
        band = float(buses.vm_min[watched]), float(buses.vm_max[watched])
        taps[branch] = TapChanger(branch, watched, *band, least, most, step)
    return replace(network, tap_changers=tuple(taps.values()))


def _keys(cells: list[str]) -> list[str] | None:
    keys = [key or key_of(cell) for key, cell in zip(element_keys(cells), cells, strict=True)]
    keys = [_OTHER_NAMES.get(key, key) for key in keys]
    return keys if {"tap_min", "tap_max"} <= set(keys) else None
