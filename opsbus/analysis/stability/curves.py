"""One fault's swing curves, for people to look at."""

import numpy as np

from opsbus.analysis.stability.study import Stability
from opsbus.grid.findings import SwingCurves


def swing_curves(found: Stability, number: int) -> SwingCurves:
    system, fault = found.bench.system, found.faults[number]
    machines = system.machines
    swing = found.bench.simulator.swing(fault, until_s=found.outcomes[number].simulated_s or 0)
    angle = swing.angle.copy()
    for label in np.unique(machines.island):
        here = machines.island == label
        inertia = machines.inertia[here] * np.isfinite(angle[:, here])
        centre = np.nansum(angle[:, here] * inertia, axis=1) / inertia.sum(axis=1).clip(min=1e-30)
        angle[:, here] -= centre[:, None]
    order = np.argsort(machines.unit)
    columns = np.degrees(angle), (1 + swing.speed) * system.flow.network.frequency_hz
    angle_deg, frequency_hz = (np.where(np.isnan(c), None, c).T[order].tolist() for c in columns)  # type: ignore[call-overload]
    units = (machines.unit[order] + 1).tolist()
    return SwingCurves(fault.id, swing.time_s.tolist(), units, angle_deg, frequency_hz)
