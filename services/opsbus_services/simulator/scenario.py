"""A script of events, from a TOML file."""

from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from opsbus.errors import InputError
from opsbus.grid.network import Network
from opsbus.grid.outages import Outage
from opsbus.runtime.settings import read_toml


class Event(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    at_s: Annotated[float, Meta(ge=0, le=1e9)]
    trip: str | tuple[str, ...] = ()
    restore: str | tuple[str, ...] = ()
    load_scale: Annotated[float, Meta(ge=0, le=100)] | None = None  # of the case's loads

    def switching(self, network: Network) -> tuple[Outage, Outage]:
        """What it trips, and what it restores."""
        tripped, restored = ([n] if isinstance(n, str) else n for n in (self.trip, self.restore))
        return Outage.of(network, tripped), Outage.of(network, restored)

    def in_words(self, network: Network) -> str:
        happenings = [
            f"{network.describe(element)} {verb}"
            for outage, verb in zip(self.switching(network), ("trips", "returns"), strict=True)
            for element in filter(None, outage.id.split("+"))
        ]
        if self.load_scale is not None:
            happenings.append(f"the loads go to {self.load_scale:.0%} of the case's")
        return ", and ".join(happenings)


class _File(msgspec.Struct, forbid_unknown_fields=True):
    event: list[Event]


def read_scenario(path: Path, network: Network) -> list[Event]:
    try:
        events = msgspec.convert(read_toml(path), _File).event
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {error}") from None
    for number, event in enumerate(events, 1):
        try:
            event.switching(network)
        except InputError as error:
            raise InputError(f"{path}, event {number}: {error}") from None
    return sorted(events, key=lambda event: event.at_s)
