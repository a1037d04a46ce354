"""Reads a table of switched capacitors and reactors, which take the place of a case's own."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from opsbus.errors import InputError
from opsbus.formats.element_names import Elements
from opsbus.formats.tables import Default, read_table
from opsbus.formats.voltage_targets import REGULATION
from opsbus.grid.devices import SwitchedShunt
from opsbus.grid.network import Network

MOST_STEPS = 1000
_START = Default("", "the bus's susceptance in the case", hints="init|start|^q?mvar$")


def with_shunts(network: Network, path: Path) -> Network:
    """Each stands for all of its bus's shunt susceptance, which is where it starts."""
    network, shunts = network.with_fixed_shunts(), dict[int, SwitchedShunt]()
    elements, buses, base = Elements(network), network.buses, network.base_mva
    needed = "bus", "q_min_mvar", "q_max_mvar", "step_mvar"
    for row in read_table(path, *needed).with_defaults(needed, _START, *REGULATION):
        least, most, step = (row.number(f"{key}_mvar") / base for key in ("q_min", "q_max", "step"))
        if not (0 < step < 1e6 and 0 <= most - least <= MOST_STEPS * step):
            raise row.error(
                f"from q_min_mvar up to q_max_mvar there must be 0 to {MOST_STEPS} steps"
            )
        try:
            if (bus := elements.bus(row.text("bus"))) in shunts:
                raise InputError(f"bus {buses.id[bus]} is listed twice")
        except InputError as error:
            raise row.error(error) from None
        settings = (least + step * np.arange(int((most - least) / step + 1e-6) + 1)).round(12)
        band = float(buses.vm_min[bus]), float(buses.vm_max[bus])
        initial = float(buses.shunt_b[bus])
        shunts[bus] = SwitchedShunt(bus, bus, *band, least, most, initial, tuple(settings.tolist()))
    return replace(network, switched_shunts=tuple(shunts.values()))
