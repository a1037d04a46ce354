"""Where each bus and branch sits in the solver's sparse arrays.

The pattern covers every branch in the model, open or closed, so it is found once a network.
It also joins each bus to the remote bus whose voltage it holds.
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
    diagonal: Ints  # by bus: its entry
    hold_block: Ints  # by bus: the block in its row for the bus whose voltage it holds

    def admittance_matrix(self, y: Admittances, shunts: Complexes) -> Complexes:
        values = np.zeros(len(self.rows.column), complex)
        values[self.diagonal] = shunts
        np.add.at(values, self.branch_entries.ravel(), np.concatenate(y))
        return values


@lru_cache(maxsize=4)
def layout_of(network: Network) -> Layout:
    buses, branches, size = network.buses, network.branches, len(network.buses)
    holders = np.flatnonzero(buses.remote_bus >= 0)
    held = buses.remote_bus[holders]
    edges = np.append(branches.from_bus, holders), np.append(branches.to_bus, held)
    order, pattern = block_lu.analyse(size, *edges)
    row_of = np.argsort(order)
    f, t = row_of[branches.from_bus], row_of[branches.to_bus]
    keys = np.concatenate([row_of, f, f, t, t]) * size + np.concatenate([row_of, f, t, f, t])
    keys = np.append(keys, row_of[holders] * size + row_of[held])
    keys, entries = np.unique(keys, return_inverse=True)
    row, column = np.divmod(keys, size)
    start = np.searchsorted(row, np.arange(size + 1))
    rows = Rows(*(a.astype(np.int32) for a in (start, column, pattern.blocks(row, column), order)))
    diagonal, of_branches, of_holders = np.split(entries, [size, size + 4 * len(branches)])
    hold_block = rows.block[diagonal]
    hold_block[holders] = rows.block[of_holders]
    return Layout(rows, pattern, row_of, of_branches.reshape(4, -1), diagonal, hold_block)
