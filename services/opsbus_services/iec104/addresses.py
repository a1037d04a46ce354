"""Where an outstation is, and what a point table's addresses stand for."""

import re
import socket
from dataclasses import dataclass

from opsbus.errors import InputError
from opsbus.grid.points import PointTable

USUAL_PORT = 2404


@dataclass(frozen=True)
class Control:
    """Where a set-point goes. The command carries the point's value over `scale`."""

    point: str
    address: int
    scale: float


def resolve(outstation: str) -> tuple[str, int]:
    """`HOST[:PORT]` as an IPv4 address, which is all that c104 takes, and a port."""
    parts = re.fullmatch(r"([^:\s]+)(?::([0-9]{1,5}))?", outstation)
    if not parts or not 0 < (port := int(parts[2] or USUAL_PORT)) < 2**16:
        raise InputError(
            f"write the outstation as HOST or HOST:PORT, such as 10.0.0.5:2404, not {outstation!r}"
        )
    try:
        return socket.gethostbyname(parts[1]), port
    except (OSError, UnicodeError) as error:
        raise InputError(f"the outstation {parts[1]!r} has no IPv4 address: {error}") from None


def monitored_rows(table: PointTable) -> dict[int, int]:
    """The table's row for each information object address."""
    rows = {address: row for row, address in enumerate(table.address.tolist()) if address}
    if not rows:
        raise InputError("no row of the point table (--points) has an address in the column ioa")
    return rows


def controls(table: PointTable) -> dict[str, Control]:
    """By point: `gen.N.p` for a unit's output, and `bus.N.vm` for the voltage that it holds."""
    names, can_be_set = table.points.names, table.points.of_kinds("gen.p")
    can_be_set[table.points.span["bus.vm"].start + table.points.network.generators.bus] = True
    columns = table.slots.tolist(), table.command_address.tolist(), table.scale.tolist()
    return {
        names[slot]: Control(names[slot], address, scale)
        for slot, address, scale in zip(*columns, strict=True)
        if address and can_be_set[slot]
    }
