"""A power flow that has no solution, and where its closest point falls short."""

import numpy as np
from msgspec import to_builtins

from opsbus.arrays import Complexes
from opsbus.errors import NoSolutionError
from opsbus.grid.findings import ShortBus
from opsbus.grid.network import Network

MOST_SHORT, MOST_NAMED = 10, 3
WORTH_LISTING = 0.1  # of the largest shortfall


class DivergedError(NoSolutionError):
    short_buses: list[ShortBus] = []  # worst first


def short_buses(error: NoSolutionError) -> list[ShortBus]:
    return error.short_buses if isinstance(error, DivergedError) else []


def diverged(
    network: Network, voltage: Complexes, shortfalls: Complexes, what: str
) -> DivergedError:
    """From the closest point's voltages, and the power that each bus lacks there."""
    size, ids = np.nan_to_num(abs(shortfalls)), network.buses.id.tolist()
    worst = np.argsort(-size.round(9), kind="stable")[:MOST_SHORT]
    lacking, vm = shortfalls * network.base_mva, abs(voltage).tolist()
    short = [
        ShortBus(ids[k], float(lacking[k].real), float(lacking[k].imag), vm[k])
        for k in worst[size[worst] > WORTH_LISTING * size.max()].tolist()
    ]
    named = "; ".join(bus.in_words(network.describe) for bus in short[:MOST_NAMED])
    error = DivergedError(f"{what}. At the closest point, {named}" if short else what)
    angles = np.degrees(np.angle(voltage)).tolist()
    error.short_buses = short
    error.details = {
        "short_buses": to_builtins(short),
        "closest_point": {"bus": ids, "vm_pu": vm, "va_deg": angles},
    }
    return error
