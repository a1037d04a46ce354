"""Tells a state whose angles are not in degrees."""

from dataclasses import replace

import numpy as np

from opsbus.analysis.estimation.units import telling_buses
from opsbus.bus.inputs import State
from opsbus.grid.live import LiveGrid
from opsbus_services.powerflow.updates import net_injections

CLEARLY_BETTER = 0.8  # of the misfit; degrees that are read as radians fit many times worse


def wrong_angles(grid: LiveGrid, message: State) -> str:
    """The reason and its cure, or "". `grid` has taken the state.

    Angles in radians give almost no flows. Read as radians, they give loads like those that the
    state lists, or else like the model's.
    """
    network = grid.network
    topology = grid.topology
    point = grid.point
    angles = point.va[topology.energised]
    if np.ptp(np.degrees(angles)) > 2 * np.pi:
        return ""
    load_p = network.point.load_p if message.load_p_mw is None else point.load_p
    gen_p = network.point.gen_p if message.gen_p_mw is None else point.gen_p
    expected = network.at_buses(gen_p * topology.running) - load_p
    buses = telling_buses(topology)
    if message.load_p_mw is None and len(angles) > 1 and not np.ptp(angles) and expected.any():
        return "the state's angles are all the same. Send each bus's angle in va_deg"
    as_sent, as_radians = (
        abs(net_injections(topology, replace(point, va=va)).real - expected)[buses].sum()
        for va in (point.va, np.degrees(point.va))
    )
    if as_radians < CLEARLY_BETTER * as_sent:
        return (
            "the state's angles are too small for the load. Are they in radians? "
            "Send degrees in va_deg: multiply them by 57.296"
        )
    return ""
