"""The faults that reach a unit which has no machine model.

Such a unit is netted as load, so the simulation cannot show it losing synchronism. A fault reaches
it if, with the rotors where they start, the fault or its trip moves the voltage at its bus far.
"""

from collections.abc import Sequence

import numpy as np

from opsbus.analysis.stability.faulted import FaultedNetwork
from opsbus.analysis.stability.system import System
from opsbus.arrays import Floats, Ints
from opsbus.grid.dynamics import Fault
from opsbus.numerics.lanes import WIDTH

NEAR = 0.2  # the change in the voltage's phasor, as a share of its size
LEAST_POWER = 1e-3  # per unit; a compensator has no surplus with which to run ahead


def netted_units_near(
    system: System, network: FaultedNetwork, faults: Sequence[Fault]
) -> list[Ints]:
    """For each fault, with the most disturbed first."""
    flow = system.flow
    grid = flow.network
    units = system.netted[abs(flow.point.gen_p[system.netted]) > LEAST_POWER]
    if not len(units):
        return [units] * len(faults)
    buses = grid.generators.bus[units]
    island = flow.topology.island
    is_simulated = np.isin(island[buses], system.machines.island)
    found = []
    for first in range(0, len(faults), WIDTH):
        batch = faults[first : first + WIDTH]
        network.apply(batch)
        during = _voltage_change(system, network, buses, [()] * len(batch))
        network.clear(batch)
        after = _voltage_change(system, network, buses, [fault.generators for fault in batch])
        for lane, fault in enumerate(batch):
            change = np.maximum(during[:, lane] * bool(fault.clearing_s), after[:, lane])
            is_near = np.where(is_simulated, change > NEAR, island[buses] == island[fault.bus])
            is_near |= np.isin(buses, grid.branches.ends[:, list(fault.branches)])
            is_near &= ~np.isin(units, fault.generators)
            order = np.argsort(-change[is_near], kind="stable")
            found.append(units[is_near][order])
    return found


def _voltage_change(
    system: System, network: FaultedNetwork, buses: Ints, tripped: Sequence[tuple[int, ...]]
) -> Floats:
    """By bus and lane. `tripped` holds the units that each lane has lost."""
    machines = system.machines
    emf = system.start[system.wiring.emf].view(complex)
    currents = np.zeros((len(emf) + len(buses), WIDTH), complex)
    for lane, units in enumerate(tripped):
        currents[: len(emf), lane] = machines.admittance * emf * ~np.isin(machines.unit, units)
    voltage = network.voltages(np.append(machines.bus, buses), currents)[len(emf) :]
    change: Floats = abs(voltage / system.flow.point.voltage[buses, None] - 1)
    return change
