"""The network's admittance matrix in factors, with a different fault or trip in each lane."""

from collections.abc import Sequence

import numpy as np

from opsbus.analysis.powerflow.layout import layout_of
from opsbus.analysis.stability.system import System
from opsbus.arrays import Complexes, Floats, Ints
from opsbus.grid.admittance import LEAST_IMPEDANCE
from opsbus.grid.dynamics import Fault
from opsbus.numerics import block_lu
from opsbus.numerics.lanes import WIDTH, zeros

LEAK = 1e-8  # to earth where something trips, so that a bus that is left alone still has a voltage

_Change = tuple[int, int, complex]  # an entry of the matrix, a lane, and what is added


class FaultedNetwork:
    """Loads, links and units without a model are the admittances that draw what they drew."""

    def __init__(self, system: System, machine_admittance: Complexes) -> None:
        flow, machines, point = system.flow, system.machines, system.flow.point
        self.network, self.layout = flow.network, layout_of(flow.network)
        self.branch_y = np.array(flow.admittances)
        squared = np.where(flow.topology.energised, point.vm**2, 1)
        self.unit_y = -(point.gen_p - 1j * point.gen_q) / squared[self.network.generators.bus]
        self.unit_y *= flow.topology.running

        shunts = self.network.shunts(point) - flow.injections.conj() / squared
        np.add.at(shunts, machines.bus, machine_admittance - self.unit_y[machines.unit])
        # Netting makes the matrix of an island singular if it leaves no machine there.
        shunts[~(flow.topology.energised & np.isin(flow.topology.island, machines.island))] = 1
        self.unit_y[machines.unit] = machine_admittance
        matrix = self.layout.admittance_matrix(flow.admittances, shunts)

        pattern, size = self.layout.pattern, len(shunts)
        intact = zeros(4 * pattern.block_count, ())
        intact.reshape(-1, 4)[self.layout.rows.block] = _as_blocks(matrix)
        block_lu.factorise(pattern, block_lu.Factors(intact, intact, np.ones(size, bool)))
        self.factors = block_lu.Factors(intact, zeros(len(intact), (WIDTH,)), np.zeros(size, bool))
        self._scratch = np.zeros_like(intact)

    def apply(self, faults: Sequence[Fault]) -> None:
        diagonal = self.layout.diagonal
        self._change(
            [
                (diagonal[fault.bus], lane, -1j / max(fault.x_pu, LEAST_IMPEDANCE))
                for lane, fault in enumerate(faults)
            ]
        )

    def clear(self, faults: Sequence[Fault]) -> None:
        changes: list[_Change] = []
        for lane, fault in enumerate(faults):
            for k in fault.branches:
                removed = np.array([LEAK, 0, 0, LEAK]) - self.branch_y[:, k]
                changes += zip(self.layout.branch_entries[:, k], [lane] * 4, removed, strict=True)
            for k in fault.generators:
                entry = self.layout.diagonal[self.network.generators.bus[k]]
                changes.append((entry, lane, LEAK - self.unit_y[k]))
        self._change(changes)

    def voltages(self, buses: Ints, currents: Complexes) -> Complexes:
        """At these buses, when they inject these currents. Both have a column for each lane."""
        rows, size = self.layout.row_of[buses], len(self.layout.row_of)
        parts = zeros(2 * size, (WIDTH,))
        by_row = parts.reshape(size, 2, WIDTH)
        np.add.at(by_row, rows, np.stack([currents.real, currents.imag], axis=1))
        block_lu.solve(self.layout.pattern, self.factors, parts)
        voltages: Complexes = by_row[rows, 0] + 1j * by_row[rows, 1]
        return voltages

    def _change(self, changes: list[_Change]) -> None:
        """From the intact network, not from the last change."""
        pattern, rows, factors = self.layout.pattern, self.layout.rows, self.factors
        factors.is_own[:] = False
        if not changes:
            return
        entries, lanes, added = map(np.array, zip(*changes, strict=True))
        factors.is_own[rows.column[entries]] = True
        block_lu.reopen(pattern, factors, factors.shared, self._scratch)
        blocks = factors.own.reshape(-1, 4, WIDTH).transpose(0, 2, 1)
        np.add.at(blocks, (rows.block[entries], lanes), _as_blocks(added))
        block_lu.factorise(pattern, factors)


def _as_blocks(y: Complexes) -> Floats:
    return np.column_stack([y.real, -y.imag, y.imag, y.real])
