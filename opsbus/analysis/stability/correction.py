"""Corrected outputs from a fault's rotor speeds at clearing, with no sensitivities.

While a fault is on, a machine's electrical power hardly depends on its mechanical power. So about
the centre of inertia, the swing equation gives its speed at clearing as

    M·ω = (accelerating power)·t_clear

and the output at which it would not have gained on the others is P - M·ω / t_clear.
"""

from typing import NamedTuple

import numpy as np

from opsbus.analysis.stability.study import Bench
from opsbus.arrays import Bools, Floats
from opsbus.grid.dynamics import Fault
from opsbus.grid.findings import Cap
from opsbus.grid.network import Network

SHORTEST_FAULT_S = 0.05  # a shorter one is judged by the speeds at this time


class Correction(NamedTuple):
    """By unit."""

    change: Floats  # from its output to its corrected output
    runs_ahead: Bools  # it is in the group that breaks away


def listed_caps(network: Network, caps: Floats) -> list[Cap]:
    units = np.flatnonzero(np.isfinite(caps))
    columns = (
        units + 1,
        network.buses.id[network.generators.bus[units]],
        caps[units] * network.base_mva,
    )
    return list(map(Cap, *(column.tolist() for column in columns)))


def correction_for(bench: Bench, fault: Fault) -> Correction:
    machines, network = bench.system.machines, bench.system.flow.network
    (verdict,) = bench.simulator.verdicts([fault])
    swing = bench.simulator.swing(fault, stop_at=np.pi, until_s=verdict.end_s)
    stays = np.isfinite(swing.angle[-1])
    change, runs_ahead = np.zeros(len(network.generators)), np.zeros(len(network.generators), bool)
    if not stays.any():
        return Correction(change, runs_ahead)
    islands = np.unique(machines.island[stays]).tolist()
    spread = [np.ptp(swing.angle[-1, stays & (machines.island == label)]) for label in islands]
    here = np.flatnonzero(stays & (machines.island == islands[int(np.argmax(spread))]))

    at_s, inertia = max(fault.clearing_s, SHORTEST_FAULT_S), machines.inertia[here]
    speed = swing.speed[abs(swing.time_s - at_s).argmin(), here] * 2 * np.pi * network.frequency_hz
    change[machines.unit[here]] = -inertia * (speed - np.average(speed, weights=inertia)) / at_s

    travelled = swing.angle[-1, here] - swing.angle[0, here]
    order = np.argsort(travelled)
    if len(order) > 1:
        runs_ahead[machines.unit[here[order[np.diff(travelled[order]).argmax() + 1 :]]]] = True
    return Correction(change, runs_ahead)
