"""A schedule as the people who follow it see it."""

import numpy as np

from opsbus.analysis.taps.day import Day, Outcome
from opsbus.grid.findings import DeviceMove


def moves_of(day: Day, outcome: Outcome) -> list[DeviceMove]:
    """In order of time. Taps are ratios, and shunts Mvar at 1 pu."""
    positions = np.vstack([day.present, day.positions(outcome.levels)])
    positions *= np.where(day.devices.is_tap, 1, day.network.base_mva)
    levels, names = np.vstack([day.alone.levels[0], outcome.levels]), day.devices.names
    moves = []
    for block, number in np.argwhere(day.operations(outcome.levels)).tolist():
        gang, period = day.gangs[number], int(np.searchsorted(day.block_of, block))
        steps = int(gang.distance(*levels[block : block + 2, number]))
        for device in gang.members.tolist():
            before, after = positions[block : block + 2, device].round(10).tolist()
            time = float(day.times_s[period])
            moves.append(DeviceMove(period + 1, time, names[device], before, after, steps))
    return moves


def mean_squared_error(day: Day, outcome: Outcome) -> float:
    """Over the buses, and the periods that have a solution."""
    squares = (outcome.values - day.targets) ** 2 @ day.weights / day.weights.sum()
    return float(np.average(squares, weights=day.hours))
