"""What a stability study needs besides the network: the units' models, and the faults."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opsbus.grid.topology import Topology

FAULT_X_PU, CLEARING_S, HORIZON_S = 1e-4, 0.1, 3.0
LONGEST_HORIZON_S = 120.0
RUN_ON_S = 30.0


class ModelRecord(NamedTuple):
    """One model of one unit, with the values in the order of PSS/E's DYR format."""

    name: str
    unit: int  # its position; -1 if the record is not a unit's
    values: tuple[float, ...]
    origin: str  # the file and line
    base_mva: float = 0.0  # 0 for the unit's own
    source_x: float = 0.0  # likewise


class DynamicData(NamedTuple):
    """What a file of dynamic models holds."""

    records: list[ModelRecord]
    notices: list[str]
    caveats: list[str]


class Fault(NamedTuple):
    """A three-phase fault at a bus. As it clears, these branches and units trip."""

    id: str
    bus: int
    clearing_s: float
    branches: tuple[int, ...] = ()
    generators: tuple[int, ...] = ()
    x_pu: float = FAULT_X_PU


@dataclass(frozen=True)
class DynamicCriteria:
    """The faults that the grid must ride through, and the models by which that is judged."""

    models: tuple[ModelRecord, ...]
    faults: tuple[Fault, ...]
    horizon_s: float = HORIZON_S
    like_andes: bool = False  # where its models depart from the standard ones
    notices: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()  # what the files lack that could change a verdict

    @property
    def longest_s(self) -> float:
        """How far a swing that has not settled is followed. ANDES stops at the horizon."""
        return self.horizon_s if self.like_andes else max(RUN_ON_S, 2 * self.horizon_s)


def usual_faults(topology: Topology, clearing_s: float) -> tuple[Fault, ...]:
    """One at each bus, and one at each end of every branch whose loss does not split the grid."""
    buses, branches = topology.network.buses, topology.network.branches
    ids = buses.id.tolist()
    real = np.flatnonzero(topology.energised & ~buses.is_star).tolist()
    faults = [Fault(f"bus.{ids[bus]}", bus, clearing_s) for bus in real]
    for k in np.flatnonzero(topology.in_service).tolist():
        for bus in (int(branches.from_bus[k]), int(branches.to_bus[k])):
            if k not in topology.bridges and not buses.is_star[bus]:
                faults.append(Fault(f"bus.{ids[bus]}+branch.{k + 1}", bus, clearing_s, (k,)))
    return tuple(faults)
