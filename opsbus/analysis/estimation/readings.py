"""What perfect meters would show."""

import numpy as np

from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Floats
from opsbus.grid.points import Points


def true_readings(points: Points, flow: PowerFlow) -> Floats:
    """Every point's value, by slot and in its own unit."""
    point, (at_from, at_to) = flow.point, flow.flows
    injection = flow.injections
    shunt = flow.network.shunts(point).imag
    currents = abs(flow.flows) / np.where(point.vm > 0, point.vm, 1)[flow.network.branches.ends]
    by_kind = [
        *(point.vm, point.va, injection.real, injection.imag, point.vm, shunt),
        *(at_from.real, at_from.imag, at_to.real, at_to.imag, point.branch_closed, point.tap_ratio),
        *currents,
        *(point.gen_p, point.gen_q, point.gen_online),
    ]
    readings: Floats = np.concatenate(by_kind, dtype=float) * points.unit
    return readings
