"""Every quantity that can be measured, as a function of the voltages.

Quantities come in pairs, a row each, in groups: each bus's angle and voltage; its injection;
its injection again, as its units report it; its injection again, as the model knows or assumes it;
and the power into each branch at its from end, then at its to end.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from opsbus.arrays import Bools, Complexes, Floats, Ints
from opsbus.grid.admittance import Admittances, bus_injections
from opsbus.grid.network import Network
from opsbus.grid.points import Points
from opsbus.grid.terminals import TerminalPower, Terminals
from opsbus.numerics.least_squares import Layout, lay_out
from opsbus.numerics.null_space import PRIME


@dataclass(frozen=True, eq=False)
class Equations:
    points: Points
    layout: Layout
    # The Jacobian's blocks are stored as: each branch end by its near bus, then by its far bus;
    # each bus's shunt; an identity for each bus; then the injections', which are sums of those.
    sums: sp.csr_array
    slots: Ints  # the point behind each quantity, or -1
    shunts: Complexes

    def group(self, name: str) -> slice:
        buses = len(self.points.network.buses)
        first = buses * ("voltage", "injection", "units", "model", "flow").index(name)
        return slice(first, len(self.slots) if name == "flow" else first + buses)

    def values(self, power: TerminalPower, va: Floats, vm: Floats) -> Floats:
        flows = power.value.reshape(2, -1)
        injection = bus_injections(self.points.network.branches, self.shunts, flows, vm)
        values = np.concatenate([va + 1j * vm, injection, injection, injection, power.value])
        return values.view(float).reshape(-1, 2)

    def jacobian(self, power: TerminalPower, vm: Floats) -> Floats:
        """By each bus's angle and voltage."""
        count = self.sums.shape[1]
        by_near_va, by_far_va, by_near_vm, by_far_vm = power.derivatives
        by_shunt_vm, ones = 2 * vm * self.shunts.conj(), np.ones(len(vm))
        by_va = np.concatenate([by_near_va, by_far_va, 0 * ones, ones])
        by_vm = np.concatenate([by_near_vm, by_far_vm, by_shunt_vm, 1j * ones])
        blocks = np.empty((count + self.sums.shape[0], 4))
        for place, part in enumerate((by_va.real, by_vm.real, by_va.imag, by_vm.imag)):
            blocks[:count, place] = part
        blocks[count:] = self.sums @ blocks[:count]
        return blocks

    def terminals(self, y: Admittances) -> Terminals:
        branches = self.points.network.branches
        return Terminals.of(branches, y, np.arange(len(branches)))

    def generic_blocks(self, in_service: Bools) -> Ints:
        """The decoupled Jacobian with random susceptances, which has the rank of nearly any."""
        buses = len(self.points.network.buses)
        strength = np.random.default_rng(0).integers(1, PRIME, len(in_service)) * in_service
        ends = np.tile(strength, 2)
        parts = np.concatenate([ends, -ends, np.zeros(buses), np.ones(buses)])
        return np.append(parts, np.asarray(self.sums @ parts)).astype(np.int64)


@lru_cache(maxsize=4)
def equations_of(network: Network) -> Equations:
    points, size = Points(network), len(network.buses)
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
    rows, columns, stored_at = map(np.concatenate, zip(*entries, strict=True))
    by_row = np.argsort(rows, kind="stable")
    start = np.searchsorted(rows[by_row], np.arange(4 * size + len(ends) + 1))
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
    return Equations(points, layout, sums, np.vstack(table), network.shunts(network.point))
