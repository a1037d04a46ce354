"""Every quantity that can be measured, as a function of the voltages.

Quantities come in pairs, a row each, in groups: each bus's angle and voltage; its injection;
its injection again, as its units report it; its injection again, as the model knows or assumes it;
the power into each branch at its from end, then at its to end; and, only where amperes are
measured, the size of each branch's current at its two ends.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse as sp

from opsbus.analysis.estimation.kernels import set_blocks, sum_blocks
from opsbus.arrays import Bools, Complexes, Floats, Ints
from opsbus.grid.admittance import Admittances, bus_injections
from opsbus.grid.network import Network
from opsbus.grid.points import CURRENTS, Points
from opsbus.grid.terminals import TerminalPower, Terminals
from opsbus.numerics.least_squares import Layout, lay_out
from opsbus.numerics.null_space import PRIME


@dataclass(frozen=True, eq=False)
class Equations:
    points: Points
    layout: Layout
    # The Jacobian's blocks are stored as: each branch end by its near bus, then by its far bus;
    # each bus's shunt; an identity for each bus; then the injections', which are sums of those;
    # then the currents', by their from buses and by their to buses.
    sums: sp.csr_array
    slots: Ints  # the point behind each quantity, or -1
    has_currents: bool

    def group(self, name: str) -> slice:
        return self._groups[name]

    @cached_property
    def _groups(self) -> dict[str, slice]:
        buses = len(self.points.network.buses)
        branches = len(self.points.network.branches)
        by_bus = "voltage", "injection", "units", "model"
        groups = {name: slice(k * buses, (k + 1) * buses) for k, name in enumerate(by_bus)}
        groups["from"] = slice(4 * buses, 4 * buses + branches)
        groups["to"] = slice(groups["from"].stop, groups["from"].stop + branches)
        groups["flow"] = slice(groups["from"].start, groups["to"].stop)
        groups["current"] = slice(groups["to"].stop, len(self.slots))
        return groups

    def buses_of(self, row: int) -> list[int]:
        """The bus of a quantity, or the two ends of its branch."""
        network = self.points.network
        first_flow = self.group("flow").start
        if row < first_flow:
            return [row % len(network.buses)]
        ends: list[int] = network.branches.ends[
            :, (row - first_flow) % len(network.branches)
        ].tolist()
        return ends

    def values(self, power: TerminalPower, shunts: Complexes, va: Floats, vm: Floats) -> Floats:
        flows = power.value.reshape(2, -1)
        injection = bus_injections(self.points.network.branches, shunts, flows, vm)
        groups = [va + 1j * vm, injection, injection, injection, power.value]
        if self.has_currents:
            at_from, at_to = (abs(power.value) * power.per_near).reshape(2, -1)
            groups.append(at_from + 1j * at_to)
        return np.concatenate(groups).view(float).reshape(-1, 2)

    def jacobian(self, power: TerminalPower, shunts: Complexes, vm: Floats) -> Floats:
        """By each bus's angle and voltage."""
        count = self.sums.shape[1]
        by_near_va, by_far_va, by_near_vm, by_far_vm = power.derivatives
        ones = np.ones(len(vm), complex)
        parts = [
            (by_near_va, by_near_vm),
            (by_far_va, by_far_vm),
            (0 * ones, 2 * vm * shunts.conj()),
            (ones, 1j * ones),
        ]
        blocks = np.empty((count + self.sums.shape[0], 4))
        first = 0
        for by_va, by_vm in parts:
            set_blocks(by_va, by_vm, blocks[first:])
            first += len(by_va)
        sum_blocks(self.sums.indptr, self.sums.indices, blocks, blocks[count:])
        return np.vstack([blocks, _current_blocks(power)]) if self.has_currents else blocks

    def terminals(self, y: Admittances) -> Terminals:
        branches = self.points.network.branches
        return Terminals.of(branches, y, np.arange(len(branches)))

    def generic_blocks(self, in_service: Bools) -> Ints:
        """The decoupled Jacobian with random susceptances, which has the rank of nearly any."""
        buses = len(self.points.network.buses)
        strength = np.random.default_rng(0).integers(1, PRIME, len(in_service)) * in_service
        ends = np.tile(strength, 2)
        parts = np.concatenate([ends, -ends, np.zeros(buses), np.ones(buses)])
        currents = np.zeros(len(ends) * self.has_currents)  # with no direction, they fix nothing
        return np.concatenate([parts, np.asarray(self.sums @ parts), currents]).astype(np.int64)


def _current_blocks(power: TerminalPower) -> Floats:
    """With I = |S| / V, dI = Re(conj(S)·dS) / (|S|·V) - I·dV / V."""
    size = abs(power.value)
    along = power.value.conj() / np.where(size > 0, size, 1) * power.per_near
    near_va, far_va, near_vm, far_vm = ((along * part).real for part in power.derivatives)
    near_vm = near_vm - size * power.per_near**2
    by_near = np.column_stack([near_va, near_vm]).reshape(2, -1, 2)
    by_far = np.column_stack([far_va, far_vm]).reshape(2, -1, 2)
    return np.vstack([np.hstack([by_near[0], by_far[1]]), np.hstack([by_far[0], by_near[1]])])


@lru_cache(maxsize=4)
def points_of(network: Network) -> Points:
    return Points(network)


def equations_of(network: Network, *, has_currents: bool = False) -> Equations:
    return _equations(network, has_currents)


@lru_cache(maxsize=4)
def _equations(network: Network, has_currents: bool) -> Equations:
    points, size = points_of(network), len(network.buses)
    near = np.append(network.branches.from_bus, network.branches.to_bus)
    far = np.append(network.branches.to_bus, network.branches.from_bus)
    bus, ends = np.arange(size), np.arange(len(near))
    by_near, by_far, shunt, identity = (
        ends,
        ends + len(ends),
        bus + 2 * len(ends),
        bus + 2 * len(ends) + size,
    )

    keys = np.concatenate([bus * size + bus, near * size + near, near * size + far])
    keys, block = np.unique(keys, return_inverse=True)
    parts, count = np.concatenate([shunt, by_near, by_far]), 2 * len(ends) + 2 * size
    sums = sp.csr_array((np.ones(len(block)), (block, parts)), shape=(len(keys), count))

    entries = [
        (bus, bus, identity),
        (4 * size + ends, near, by_near),
        (4 * size + ends, far, by_far),
    ]
    entries += [
        (k * size + keys // size, keys % size, count + np.arange(len(keys))) for k in (1, 2, 3)
    ]
    row_count = 4 * size + len(ends)
    if has_currents:
        current_rows = row_count + ends % len(network.branches)
        entries.append((current_rows, near, count + len(keys) + ends))
        row_count += len(network.branches)
    rows, columns, stored_at = map(np.concatenate, zip(*entries, strict=True))
    by_row = np.argsort(rows, kind="stable")
    start = np.searchsorted(rows[by_row], np.arange(row_count + 1))
    layout = lay_out(start, columns[by_row], stored_at[by_row], size)

    def slots(*kinds: str) -> Ints:
        return np.column_stack([np.arange(len(points))[points.span[kind]] for kind in kinds])

    table = [
        slots("bus.va", "bus.vm"),
        slots("bus.p", "bus.q"),
        np.full((2 * size, 2), -1),
        slots("branch.p_from", "branch.q_from"),
        slots("branch.p_to", "branch.q_to"),
    ]
    if has_currents:
        table.append(slots(*CURRENTS))
    return Equations(points, layout, sums, np.vstack(table), has_currents)
