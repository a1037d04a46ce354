"""Takes from a solved case's voltages what its records leave unsaid."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from opsbus.arrays import Complexes, Floats, Ints
from opsbus.formats.psse.reading import Reading, Unstated
from opsbus.grid.admittance import branch_admittances, branch_flows, bus_injections
from opsbus.grid.loads import demand
from opsbus.grid.network import BusKind, Network
from opsbus.grid.topology import label_islands

_JUMPER = 1e-4  # up to this reactance, PSS/E merges a line's buses
_TOLERANCE = 0.005  # pu of power
_ROUNDING = 2e-5  # pu of voltage
_SOLVED_SHARE = 0.9  # of the buses; a few may have been edited since the case was solved


class _Balance(NamedTuple):
    """By node: buses that jumpers join are one."""

    node: dict[int, int]
    lacking: Complexes  # the injection that the stored voltages need, beyond the known ones
    tolerance: Floats


def settle(reading: Reading) -> None:
    case = reading.case
    on_load_buses = [u for u in case.units if u.online and case.buses[u.bus].kind == BusKind.LOAD]
    if not reading.unstated and not on_load_buses:
        return
    balance = _balance(case.network())
    devices, units = defaultdict(list), defaultdict(list)
    for device in reading.unstated:
        devices[balance.node[device.bus.id]].append(device)
    for unit in on_load_buses:
        units[balance.node[unit.bus]].append(unit)
    known = np.ones(len(balance.lacking), bool)
    known[[*devices, *units]] = False
    balanced = (abs(balance.lacking) <= balance.tolerance)[known]
    is_solved = known.any() and balanced.mean() >= _SOLVED_SHARE

    # PSS/E leaves such machines out, and other programs do not.
    for node, here in units.items():
        lacking, output = balance.lacking[node], sum(complex(unit.p, unit.q) for unit in here)
        is_off = is_solved and abs(lacking + output) < min(abs(lacking), balance.tolerance[node])
        outcome = "is off, as the stored voltages show" if is_off else "keeps its MW and Mvar"
        for unit in here:
            unit.online = not is_off
            case.note(unit.line, f"a machine in service on a bus of type 1 {outcome}")

    for node, sharing in devices.items():
        lacking = complex(balance.lacking[node])
        # Converters' losses are approximate, so the active power gets more room than elsewhere.
        fits = abs(lacking.real) <= 10 * balance.tolerance[node]
        if usable := bool(is_solved and (fits or any(device.includes_p for device in sharing))):
            _supply(sharing, lacking)
        for device in sharing:
            source = "what balances its bus at the stored voltages"
            fallback = f"{device.fallback}, since the stored voltages are not a solution"
            taken = source if usable else fallback
            case.note(device.line, f"{device.what} is not in the file, and is taken as {taken}")


def _supply(devices: list[Unstated], lacking: complex) -> None:
    """Each takes an equal part of what is left, the narrowest first."""
    active = sum(device.includes_p for device in devices)
    q_left = lacking.imag
    for done, device in enumerate(sorted(devices, key=lambda d: d.q_max - d.q_min)):
        q = min(max(q_left / (len(devices) - done), device.q_min), device.q_max)
        q_left -= q
        injection = complex(lacking.real / active if device.includes_p else 0, q)
        if device.is_load:
            device.bus.constant_power -= injection
        else:
            device.bus.link += injection


def _balance(network: Network) -> _Balance:
    buses, branches, point = network.buses, network.branches, network.point
    live = buses.kind != BusKind.ISOLATED
    closed = point.branch_closed & live[branches.from_bus] & live[branches.to_bus]
    is_jumper = (branches.r == 0) & (abs(branches.x) <= _JUMPER) & ~branches.is_transformer
    node: Ints = label_islands(network, closed & is_jumper)
    y = branch_admittances(branches, point.tap_ratio, closed)
    shunts = buses.shunt_g + 1j * buses.shunt_b
    needed = bus_injections(branches, shunts, branch_flows(branches, y, point.voltage), point.vm)
    p, q = (network.at_buses(output * point.gen_online) for output in (point.gen_p, point.gen_q))
    lacking = np.zeros(node.max() + 1, complex)
    np.add.at(lacking, node, (needed + demand(network, point) - p - 1j * q) * live)
    tolerance = np.full(len(lacking), _TOLERANCE)
    for end in (branches.from_bus, branches.to_bus):
        np.add.at(tolerance, node[end], _ROUNDING * abs(y.ft) * ~is_jumper)
    return _Balance(dict(zip(buses.id.tolist(), node.tolist(), strict=True)), lacking, tolerance)
