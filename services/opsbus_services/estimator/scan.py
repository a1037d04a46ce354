"""The latest value of every point, merged from frames that are partial and late."""

from collections import Counter

import numpy as np

from opsbus.analysis.estimation.units import IN_THE_TABLE, wrong_voltages
from opsbus.arrays import Bools, Floats, Ints
from opsbus.bus.inputs import Telemetry
from opsbus.errors import InputError
from opsbus.grid.network import BusKind, OperatingPoint
from opsbus.grid.points import POSITIONS, PointTable

# After a switching, values from before it that it must have changed are held back for this long.
SETTLE_S = 5.0


class Scan:
    def __init__(self, table: PointTable, most_age_s: float) -> None:
        self.points, self.most_age_s = table.points, most_age_s
        points = table.points
        # A tag outranks a point of the same name. The last row is for names that are unknown.
        self._row_of = points.slot_of | {tag: len(points) + k for k, tag in enumerate(table.tags)}
        self._place = np.concatenate([np.arange(len(points)), table.places, [-1]])
        self._scale = np.concatenate([np.ones(len(points)), table.scale, [1]])
        self._slot_at = np.append(np.arange(len(points)), table.repeats)  # by place
        self._is_position = points.of_kinds(*POSITIONS)[self._slot_at]
        self.values = np.full(len(self._slot_at), np.nan)
        self.received = np.full(len(self._slot_at), -np.inf)
        self._as_sent = self.values.copy()  # with those that are out of range
        self._is_new = np.zeros(len(self._slot_at), bool)
        self._switched_at, self._outlasts = -np.inf, self._unchanged_by_switching()
        self._outlasting = self._outlasts
        self.assume_positions(points.network.point)

    def assume_positions(self, point: OperatingPoint) -> None:
        """Until the switches, taps and shunts are reported."""
        network = self.points.network
        shunt_mvar = network.shunts(point).imag * network.base_mva
        positions = point.branch_closed, point.gen_online, point.tap_ratio, shunt_mvar
        for kind, value in zip(POSITIONS, positions, strict=True):
            self.values[self.points.span[kind]] = value

    def merge(self, frame: Telemetry, now: float) -> tuple[Counter[str], list[str]]:
        """Returns how many points were dropped for each reason, and the first few names."""
        for name in ("values", "valid"):
            if (column := getattr(frame, name)) is not None and len(column) != len(frame.points):
                raise InputError(
                    f"arrays of unequal length: {len(frame.points)} points, {len(column)} {name}"
                )
        row_of = self._row_of.get
        rows = np.array([row_of(name, -1) for name in frame.points], np.int64)
        known = np.flatnonzero(rows >= 0)
        if not len(known):
            first = f", such as {frame.points[0][:60]!r}" if frame.points else ""
            raise InputError(f"none of its points is in the model or the point table{first}")
        places = self._place[rows[known]]
        with np.errstate(over="ignore"):
            values = (np.array(frame.values, float) * self._scale[rows])[known]
        if frame.valid is not None:
            values[~np.array(frame.valid, bool)[known]] = np.nan
        valid = self.points.are_possible(self._slot_at[places], values)
        self._as_sent[places] = values
        self._take(places, values, valid, now)
        dropped = np.append(np.flatnonzero(rows < 0), known[~valid])
        counts = Counter(unknown=len(rows) - len(known), invalid=int((~valid).sum()))
        return counts, [frame.points[k][:60] for k in dropped[:10]]

    def _take(self, places: Ints, values: Floats, valid: Bools, now: float) -> None:
        """A meter that turns invalid is forgotten. A switch or a tap keeps its last position."""
        is_position = self._is_position[places]
        changed = places[is_position & valid & (values != self.values[places])]
        if len(changed):
            self._note_switching(self._slot_at[changed], now)
        used = valid | ~is_position
        self.values[places[used]] = np.where(valid, values, np.nan)[used]
        self.received[places] = now
        self._is_new[places] = True

    def take_fresh_share(self, usable: Floats) -> float:
        """Of these values, the share that has come since the last call."""
        is_measured = np.isfinite(usable) & ~self._is_position
        share = (self._is_new & is_measured).sum() / max(1, is_measured.sum())
        self._is_new[:] = False
        return float(share)

    def snapshot(self, now: float) -> tuple[Floats, bool]:
        """The values to estimate from, and whether some are held back after a switching."""
        is_recent = now - self.received <= self.most_age_s
        held_back = (
            is_recent & (self.received < self._switched_at) & ~self._outlasting[self._slot_at]
        )
        held_back &= np.isfinite(self.values) & (now - self._switched_at < SETTLE_S)
        usable = self._is_position | (is_recent & ~held_back)
        return np.where(usable, self.values, np.nan), bool(held_back.any())

    def wrong_voltages(self, now: float) -> str:
        """Why most of the voltages are out of range, and the cure; "" if they are not."""
        span = self.points.span["bus.vm"]
        is_recent = now - self.received[span] <= self.most_age_s
        buses = np.flatnonzero(is_recent & np.isfinite(self._as_sent[span]))
        reason = wrong_voltages(self.points.network, buses, self._as_sent[span][buses])
        return reason and f"{reason}, {IN_THE_TABLE}"

    def _unchanged_by_switching(self) -> Bools:
        """What a power flow takes as given: loads, outputs and held voltages."""
        network, span = self.points.network, self.points.span
        has_units = network.at_buses(network.point.gen_online) > 0
        holds = has_units & (network.buses.kind != BusKind.LOAD)
        is_slack, unchanged = network.buses.kind == BusKind.SLACK, self.points.of_kinds(*POSITIONS)
        unchanged[span["bus.p"]] = ~is_slack
        unchanged[span["gen.p"]] = ~is_slack[network.generators.bus]
        unchanged[span["bus.q"]], unchanged[span["bus.vm"]] = ~holds, holds
        unchanged[span["bus.kv"]] = holds
        return unchanged

    def _note_switching(self, changed: Ints, now: float) -> None:
        span, unit_bus = self.points.span, self.points.network.generators.bus
        settling = now - self._switched_at < SETTLE_S
        self._outlasting = (self._outlasting if settling else self._outlasts).copy()
        self._switched_at = now
        units = changed[changed >= span["gen.online"].start] - span["gen.online"].start
        for kind in ("bus.p", "bus.vm", "bus.kv"):
            self._outlasting[span[kind].start + unit_bus[units]] = False
