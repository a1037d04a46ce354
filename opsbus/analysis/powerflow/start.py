"""Starting voltages that need no earlier solution."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from opsbus.arrays import Floats
from opsbus.grid.admittance import series_admittance
from opsbus.grid.network import OperatingPoint
from opsbus.grid.topology import Topology

HELD = 1e9  # a pull that outweighs any branch


def smooth_magnitudes(
    topology: Topology, point: OperatingPoint, vm: Floats, pull: Floats
) -> Floats:
    """Voltages drawn towards `vm` that drive little current round off-nominal taps."""
    offset = np.log(point.tap_ratio)
    return np.exp(_potentials(topology, offset, np.log(vm), pull, np.zeros(len(vm))))


def linear_angles(topology: Topology, point: OperatingPoint, injection: Floats) -> Floats:
    """The angles of a DC power flow. Each island's surplus is spread over it, as its losses are."""
    island = topology.island
    surplus = (np.bincount(island, injection) / np.bincount(island))[island]
    shift = topology.network.branches.shift
    return _potentials(topology, shift, point.va, HELD * topology.slack, injection - surplus)


def _potentials(
    topology: Topology, offset: Floats, target: Floats, pull: Floats, source: Floats
) -> Floats:
    """Minimise Σ |y|·(x_from - x_to - offset)² + Σ pull·(x - target)² - 2·source·x."""
    branches, size = topology.network.branches, len(target)
    ends = sp.eye_array(size, format="csr")
    incidence = ends[branches.from_bus] - ends[branches.to_bus]
    weighted = incidence.T @ sp.diags_array(abs(series_admittance(branches)) * topology.in_service)
    pull = np.where(topology.energised, pull, HELD)
    matrix = sp.csc_array(weighted @ incidence + sp.diags_array(pull))
    return np.asarray(spsolve(matrix, source + weighted @ offset + pull * target), float)
