"""From the files and options of a stability study to its criteria."""

from pathlib import Path

from opsbus.analysis.stability.catalogue import left_out, usable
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
    records, notices, caveats = read_dynamics(example_file(dynamics), network)
    models, unusable = usable(network, records, simplify=simplify)
    caveats += left_out(records)
    if faults is None:
        listed = list(usual_faults(find_topology(network, network.point), clearing_s))
        untimed = len(listed)
    else:
        table = read_faults(example_file(faults), network, clearing_s)
        listed = table.faults
        untimed = table.untimed
        notices += table.notices
        if table.in_cycles and "PSS/E" not in network.file_format:
            caveats.append(
                f"the case gives no frequency, so cycles are of {network.frequency_hz:g} Hz"
            )
    if not listed:
        raise InputError(f"{network.name} has no energised bus at which to place a fault")
    if untimed and clearing_s == CLEARING_S:
        which = "every fault" if untimed == len(listed) else f"{untimed:,} of the faults"
        caveats.append(f"a clearing time of {CLEARING_S:g} s was assumed for {which}")
    if like_andes:
        caveats.append(f"no swing was followed past {horizon_s:g} s, even if it was growing")
    if late := [fault for fault in listed if fault.clearing_s >= horizon_s]:
        raise InputError(
            f"the fault {late[0].id} does not clear within the horizon of {horizon_s:g} s"
        )
    return DynamicCriteria(
        models=models,
        faults=tuple(listed),
        horizon_s=horizon_s,
        like_andes=like_andes,
        notices=(*unusable, *notices),
        caveats=tuple(caveats),
    )
