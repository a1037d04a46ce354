"""Where each bus and branch sits in the solver's sparse arrays.

The pattern covers every branch in the model, open or closed, so it is found once a network.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from opsbus.arrays import Complexes, Ints
from opsbus.grid.admittance import Admittances
from opsbus.grid.network import Network
from opsbus.numerics import block_lu


class Rows(NamedTuple):
    """The admittance matrix's pattern. Rows and columns are in the order of elimination."""

    start: Ints
    column: Ints
    block: Ints  # each entry's block in the Jacobian's factors
    bus: Ints  # the bus of each row


@dataclass(frozen=True, eq=False)
class Layout:
    rows: Rows
    pattern: block_lu.Pattern
    row_of: Ints  # by bus
    branch_entries: Ints  # shape (4, branches): the entries that ff, ft, tf and tt add to
    shunts: Complexes  # by entry

    def admittance_matrix(self, y: Admittances) -> Complexes:
        values = self.shunts.copy()
        np.add.at(values, self.branch_entries.ravel(), np.concatenate(y))
        return values


@lru_cache(maxsize=4)
def layout_of(network: Network) -> Layout:
    buses, branches, size = network.buses, network.branches, len(network.buses)
    order, pattern = block_lu.analyse(size, branches.from_bus, branches.to_bus)
    row_of = np.argsort(order)
    f, t = row_of[branches.from_bus], row_of[branches.to_bus]
    keys = np.concatenate([row_of, f, f, t, t]) * size + np.concatenate([row_of, f, t, f, t])
    keys, entries = np.unique(keys, return_inverse=True)
    row, column = np.divmod(keys, size)
    start = np.searchsorted(row, np.arange(size + 1))
    rows = Rows(*(a.astype(np.int32) for a in (start, column, pattern.blocks(row, column), order)))
    shunts = np.zeros(len(keys), complex)
    shunts[entries[:size]] = buses.shunt_g + 1j * buses.shunt_b
    return Layout(rows, pattern, row_of, entries[size:].reshape(4, -1), shunts)
