"""The shape of demand over time, from a table."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from opsbus.arrays import Floats, Ints
from opsbus.errors import InputError
from opsbus.formats.tables import REMARKS, TIME, read_table
from opsbus.grid.network import Network


@dataclass(frozen=True, eq=False)
class Profile:
    """Each shape peaks at 1, which stands for the case's own loads."""

    times_s: Floats
    shapes: Floats
    shape_of_bus: Ints

    def at(self, time_s: float) -> Floats:
        """Each bus's share of its load in the case. The profile repeats."""
        period = 2 * self.times_s[-1] - self.times_s[-2]
        now = [np.interp(time_s, self.times_s, shape, period=period) for shape in self.shapes]
        return np.array(now)[self.shape_of_bus]


def read_profile(path: Path, network: Network) -> Profile:
    """A column such as `area2_mw` drives that area. Other buses follow the sum of all columns."""
    table = read_table(path, TIME)
    names = [name for name in table.columns if name != "time" and not REMARKS.fullmatch(name)]
    times: list[float] = []
    demands = []
    for row in table:
        times.append(row.time())
        demands.append([row.number(name) for name in names])
        if len(times) > 1 and times[-1] <= times[-2]:
            raise row.error("this time is not after the one before it")
        if not (np.isfinite(demands[-1]).all() and min(demands[-1], default=-1) >= 0):
            raise row.error("a demand must be a number from 0 up")
    shapes = np.array(demands).T
    shapes = np.vstack([shapes, shapes.sum(axis=0)])
    if len(times) < 2 or not shapes.max(axis=1).all():
        raise InputError(
            f"{path}: a profile needs two or more rows, and no column that is all zero"
        )
    shape_of_bus = np.full(len(network.buses), len(names))
    for k, name in enumerate(names):
        if area := re.match(r"area_?(\d+)", name):
            shape_of_bus[network.buses.area == int(area[1])] = k
    return Profile(
        np.array(times) - times[0], shapes / shapes.max(axis=1, keepdims=True), shape_of_bus
    )
