"""A script of events, from a TOML file."""

from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from opsbus.arrays import Bools
from opsbus.errors import InputError
from opsbus.grid.network import Network
from opsbus.grid.outages import Outage
from opsbus.grid.points import PointTable
from opsbus.runtime.settings import read_toml

Names = str | tuple[str, ...]
Seconds = Annotated[float, Meta(ge=0, le=1e9)]


class Event(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Times are simulated seconds."""

    at_s: Seconds
    trip: Names = ()
    restore: Names = ()
    load_scale: Annotated[float, Meta(ge=0, le=100)] | None = None  # of the case's loads
    ramp_s: Seconds = 0.0  # to reach load_scale
    stuck: Names = ()
    wild: Names = ()
    error: Annotated[float, Meta(ge=-1e12, le=1e12)] | None = None  # of a wild meter, in its unit
    dropout: Names = ()
    for_s: Seconds = 1e9  # how long the meters' faults last

    def switching(self, network: Network) -> tuple[Outage, Outage]:
        """What it trips, and what it restores."""
        return Outage.of(network, _listed(self.trip)), Outage.of(network, _listed(self.restore))

    def faulty(self, table: PointTable) -> dict[str, Bools]:
        """The table's rows that are stuck, wild and silent."""
        return {fault: _rows(table, getattr(self, fault)) for fault in ("stuck", "wild", "dropout")}

    def in_words(self, network: Network) -> str:
        happenings = [
            f"{network.describe(element)} {verb}"
            for outage, verb in zip(self.switching(network), ("trips", "returns"), strict=True)
            for element in filter(None, outage.id.split("+"))
        ]
        if self.load_scale is not None:
            happenings.append(f"the loads go to {self.load_scale:.0%} of the case's")
        for names, verb in (
            (self.stuck, "sticks"),
            (self.wild, "reads wrong"),
            (self.dropout, "falls silent"),
        ):
            happenings += [f"the meter {name} {verb}" for name in _listed(names)]
        return ", and ".join(happenings)


def _listed(names: Names) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else names


def _rows(table: PointTable, patterns: Names) -> Bools:
    """A pattern is a tag or a point, or the beginning of some and a `*`."""
    chosen = np.zeros(len(table.tags), bool)
    for pattern in _listed(patterns):
        names = np.array([table.tags, [table.points.names[slot] for slot in table.slots]])
        found = (
            np.strings.startswith(names, pattern[:-1])
            if pattern.endswith("*")
            else names == pattern
        )
        if not found.any():
            raise InputError(f"the simulator has no meter {pattern!r}")
        chosen |= found.any(axis=0)
    return chosen


class _File(msgspec.Struct, forbid_unknown_fields=True):
    event: list[Event]


def read_scenario(path: Path, table: PointTable) -> list[Event]:
    try:
        events = msgspec.convert(read_toml(path), _File).event
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {error}") from None
    for number, event in enumerate(events, 1):
        try:
            event.switching(table.points.network)
            event.faulty(table)
        except InputError as error:
            raise InputError(f"{path}, event {number}: {error}") from None
    return sorted(events, key=lambda event: event.at_s)
