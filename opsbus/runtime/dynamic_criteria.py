"""From the files and options of a stability study to its criteria."""

from pathlib import Path

from opsbus.analysis.stability.catalogue import usable
from opsbus.errors import InputError
from opsbus.formats.cases import example_file
from opsbus.formats.dynamic_data import read_dynamics
from opsbus.formats.fault_table import read_faults
from opsbus.grid.dynamics import (
    CLEARING_S,
    HORIZON_S,
    LONGEST_HORIZON_S,
    DynamicCriteria,
    usual_faults,
)
from opsbus.grid.network import Network
from opsbus.grid.topology import find_topology


def load_dynamic_criteria(
    network: Network,
    dynamics: str | Path,
    faults: str | Path | None = None,
    *,
    clearing_s: float = CLEARING_S,
    horizon_s: float = HORIZON_S,
    simplify: bool = False,
    like_andes: bool = False,
) -> DynamicCriteria:
    if not 0 < horizon_s <= LONGEST_HORIZON_S:
        raise InputError(f"the horizon must be above 0 and at most {LONGEST_HORIZON_S:g} s")
    if not 0 <= clearing_s <= 10:
        raise InputError("the clearing time must be from 0 to 10 s")
    records, notices = read_dynamics(example_file(dynamics), network)
    models, left_out = usable(network, records, simplify=simplify)
    if faults is None:
        listed = list(usual_faults(find_topology(network, network.point), clearing_s))
    else:
        table = read_faults(example_file(faults), network, clearing_s)
        listed = table.faults
        notices += table.notices
    if late := [fault for fault in listed if fault.clearing_s >= horizon_s]:
        raise InputError(
            f"the fault {late[0].id} does not clear within the horizon of {horizon_s:g} s"
        )
    return DynamicCriteria(models, tuple(listed), horizon_s, like_andes, (*left_out, *notices))
