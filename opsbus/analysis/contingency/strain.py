"""How hard each branch's outage will be to solve. It decides only the order of the work.

A branch of admittance y carries S. With z the impedance between its ends in the whole grid, the
voltage across them once it is lost is about S·z / (1 - y·z).
"""

import numpy as np

from opsbus.analysis.powerflow.layout import layout_of
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Floats
from opsbus.grid.admittance import Admittances
from opsbus.numerics import block_lu

LEAK = 1e-3  # to earth at each bus, so that the matrix has an inverse


def opening_angles(base: PowerFlow) -> Floats:
    layout, y = layout_of(base.network), abs(base.admittances.ft)
    leaks = np.full(len(base.point.vm), LEAK + 0j)
    matrix = layout.admittance_matrix(Admittances(y, -y, -y, y), leaks).real  # type: ignore[arg-type]
    values, inverse = np.zeros((2, 4 * layout.pattern.block_count))
    values[4 * layout.rows.block] = values[4 * layout.rows.block + 3] = matrix
    block_lu.factorise_symmetric(layout.pattern, values)
    block_lu.invert_on_pattern(layout.pattern, values, inverse)
    z = [1, -1, -1, 1] @ inverse[4 * layout.rows.block[layout.branch_entries]]
    return np.asarray(base.monitored[: len(y)] * z / np.maximum(1 - y * z, 1e-9))
