"""Which buses the measurements determine, by the rank of the decoupled P-θ and Q-V equations."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from opsbus.analysis.estimation.equations import Equations
from opsbus.arrays import Bools, Ints
from opsbus.grid.topology import Topology
from opsbus.numerics.null_space import null_vector


@dataclass(frozen=True, eq=False)
class Observability:
    unobservable: Bools  # by bus
    unknown_injection: Bools  # by bus, for P and for Q: where one must be assumed


def find_observability(equations: Equations, topology: Topology, known: Bools) -> Observability:
    """`known` marks the quantities that have a value."""
    layout = known, topology.in_service, topology.energised, topology.island.astype(np.int64)
    return _observability(equations, *(array.tobytes() for array in layout))


@lru_cache(maxsize=8)
def _observability(equations: Equations, *packed: bytes) -> Observability:
    known, in_service, energised = (np.frombuffer(part, bool) for part in packed[:3])
    known, island = known.reshape(-1, 2), np.frombuffer(packed[3], np.int64)
    blocks, branches = equations.generic_blocks(in_service), equations.points.network.branches
    angle, voltage = (null_vector(equations.layout, blocks, used) for used in known.T)

    unknown = np.zeros((len(island), 2), bool)
    for part, x in enumerate((angle, voltage)):
        undetermined = in_service & (x[branches.from_bus] != x[branches.to_bus])
        unknown[branches.from_bus[undetermined], part] = unknown[
            branches.to_bus[undetermined], part
        ] = True
    for name in ("injection", "units", "model"):
        unknown &= ~known[equations.group(name)]
    has_angle = (angle == 0) | _in_largest_group(island, angle)
    return Observability(energised & ~(has_angle & (voltage == 0)), unknown)


def _in_largest_group(island: Ints, angle: Ints) -> Bools:
    """Angles are relative, so in each island the most buses that move as one count as known."""
    keys, group, size = np.unique(island << 32 | angle, return_inverse=True, return_counts=True)
    by_size = np.argsort(-size, kind="stable")
    return np.isin(group, by_size[np.unique(keys[by_size] >> 32, return_index=True)[1]])
