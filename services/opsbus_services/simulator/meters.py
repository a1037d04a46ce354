"""What the meters of a point table show: noise, faults, and report by exception."""

from dataclasses import dataclass

import numpy as np

from opsbus.analysis.estimation.readings import true_readings
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Floats, Ints
from opsbus.grid.points import CURRENTS, SWITCHES, PointTable
from opsbus_services.simulator.scenario import Event

WILD_SIGMAS = 50  # a wild meter's error, unless the scenario gives one
FULL_SCAN_EVERY_S = 10.0  # of wall time, as an integrity poll, so that steady points do not age out


@dataclass(frozen=True, eq=False)
class Frame:
    time: float
    rows: Ints  # of the point table
    values: Floats  # as their tags carry them, before scale and sign


class Meters:
    """`noise` and `deadband` are in sigmas. With a deadband, only what has changed is reported."""

    def __init__(self, table: PointTable, noise: float = 1.0, seed: int = 0, deadband: float = 0.0):
        self.table, self.noise, self.deadband = table, noise, deadband
        self._random, count = np.random.default_rng(seed), len(table.tags)
        self._until = {fault: np.zeros(count) for fault in ("stuck", "wild", "dropout")}
        self._error, self._shown, self._sent = np.zeros(count), *np.full((2, count), np.nan)
        self._is_switch = table.points.of_kinds(*SWITCHES)[table.slots]
        self._is_a_size = table.points.of_kinds("bus.vm", "bus.kv", *CURRENTS)[table.slots]
        self._full_scan_due = -np.inf

    def undergo(self, event: Event) -> None:
        faulty = event.faulty(self.table)
        for fault, rows in faulty.items():
            self._until[fault][rows] = event.at_s + event.for_s
        error = WILD_SIGMAS * self.table.sigma if event.error is None else event.error
        self._error = np.where(faulty["wild"], error, self._error)

    def read(self, flow: PowerFlow, time_s: float, stamp: float, wall_s: float) -> Frame:
        table = self.table
        stuck, wild, silent = (time_s < until for until in self._until.values())
        values = true_readings(table.points, flow)[table.slots]
        values += self.noise * table.sigma * self._random.standard_normal(len(values))
        values = np.where(self._is_a_size, abs(values), values)  # of a dead bus
        values = np.where(wild, np.where(self._is_switch, 1 - values, values + self._error), values)
        self._shown = values = np.where(stuck & np.isfinite(self._shown), self._shown, values)

        report = ~silent
        if self.deadband and wall_s < self._full_scan_due:
            report &= ~(abs(values - self._sent) <= self.deadband * table.sigma)
        else:
            self._full_scan_due = wall_s + FULL_SCAN_EVERY_S
        self._sent = np.where(report, values, self._sent)
        rows = np.flatnonzero(report)
        return Frame(stamp, rows, (values / table.scale)[rows])
