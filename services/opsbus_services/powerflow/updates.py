"""Applies a `load`, `generation` or `state` to the live grid. A bad one raises InputError."""

from dataclasses import replace

import numpy as np

from opsbus.analysis.estimation.units import wrong_voltages
from opsbus.arrays import Bools, Complexes, Floats, Ints, replaced
from opsbus.bus.columns import with_listed_shunts
from opsbus.bus.inputs import Generation, Load, Noise, State
from opsbus.errors import InputError
from opsbus.grid.admittance import branch_admittances, branch_flows, bus_injections
from opsbus.grid.injections import has_load, split_injection
from opsbus.grid.live import LiveGrid
from opsbus.grid.loads import drawn_load, link_injection, with_drawn_load
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.topology import Topology, find_topology
from opsbus_services.powerflow.checks import check_range, column, positions, required_column

PLAUSIBLE_PU = (0.0, 2.0)  # for voltages and tap ratios; it catches kV and per cent
AT_A_LIMIT = 1e-4  # per unit of reactive power


def apply_load(grid: LiveGrid, message: Load) -> LiveGrid:
    base = grid.network.base_mva
    p_mw, q_mvar = required_column(message, "p_mw", "bus"), column(message, "q_mvar", "bus")
    buses = _some(positions(grid.network, message, "bus", "bus"), "bus")
    return grid.with_metered_loads(buses, p_mw / base, None if q_mvar is None else q_mvar / base)


def apply_generation(grid: LiveGrid, message: Generation) -> LiveGrid:
    p_mw, vm = required_column(message, "p_mw", "gen"), column(message, "vm_pu", "gen")
    units = _some(positions(grid.network, message, "gen", "gen"), "gen")
    running = grid.topology.running[units]
    if (wrong := units[~running & (p_mw != 0)]).size:
        raise InputError(
            f"gen {wrong[0] + 1} is given an output, but is offline; a state can bring it online"
        )
    if vm is not None:
        vm = vm[running]
        _check_voltages(grid.network, grid.topology.held_bus[units[running]], vm)
    return grid.with_outputs(units[running], p_mw[running] / grid.network.base_mva, vm)


def apply_state(grid: LiveGrid, message: State, *, q_limits: bool = True) -> LiveGrid:
    network, base = grid.network, grid.network.base_mva
    vm, va = (required_column(message, field, "bus") for field in ("vm_pu", "va_deg"))
    buses, units = (
        positions(network, message, "bus", "bus"),
        positions(network, message, "gen", "gen"),
    )
    _check_voltages(network, buses[vm != 0], vm[vm != 0])
    required_column(message, "gen_p_mw", "gen")
    _check_noise(network, message.noise)
    vm, va = (
        replaced(np.zeros(len(network.buses)), buses, values) for values in (vm, np.radians(va))
    )

    reported = _with_star_points(network, replace(_switched(grid, message), vm=vm, va=va))
    point, topology = _energised(grid, reported)
    injection = net_injections(topology, point)
    last_load = drawn_load(network, point)

    def balanced(
        injection: Floats, last_load: Floats, load_field: str, gen_field: str
    ) -> tuple[Floats, Floats]:
        """Each bus's load and each unit's output: as given, or else from the voltages."""
        loads, outputs = column(message, load_field, "bus"), column(message, gen_field, "gen")
        given, load_may_change = np.full(len(point.gen_p), np.nan), has_load(network, point)
        if outputs is not None:
            given[units] = outputs / base * topology.running[units]
        if loads is not None:
            last_load, load_may_change[buses] = replaced(last_load, buses, loads / base), False
        load, gen = split_injection(topology, injection, last_load, load_may_change, given)
        return load, np.where(np.isnan(given), gen, given)

    load_p, gen_p = balanced(injection.real, last_load.real, "load_p_mw", "gen_p_mw")
    load_q, gen_q = balanced(injection.imag, last_load.imag, "load_q_mvar", "gen_q_mvar")
    point = replace(point, gen_p=gen_p, gen_q=gen_q)
    gen_vm = topology.setpoints_at(point.vm, point.gen_vm)
    if q_limits and not message.noise:  # noise would take a unit on and off its limit
        gen_vm = np.where(_falls_short(topology, point), point.gen_vm, gen_vm)
    point = replace(point, gen_vm=gen_vm)
    point = with_drawn_load(network, point, load_p, load_q)
    return LiveGrid.at(topology, point, reported_online=reported.gen_online)


def _falls_short(topology: Topology, point: OperatingPoint) -> Bools:
    """By unit: it and its partners are at a Mvar limit, so the voltage is not their set-point."""
    q_min, q_max = topology.reactive_range
    bus = topology.held_bus
    limit = np.where(point.vm[bus] < point.gen_vm, q_max, q_min)
    has_room = topology.holds_setpoint & (abs(point.gen_q - limit) > AT_A_LIMIT)
    is_held = np.bincount(bus[has_room], minlength=len(point.vm)) > 0
    return np.asarray(topology.holds_setpoint & ~is_held[bus])


def net_injections(topology: Topology, point: OperatingPoint) -> Complexes:
    """Each bus's generation less its load, as the voltages show it."""
    network = topology.network
    y = branch_admittances(network.branches, point.tap_ratio, topology.in_service)
    flows = branch_flows(network.branches, y, point.voltage)
    injection = bus_injections(network.branches, network.shunts(point), flows, point.vm)
    return injection - link_injection(network) * topology.energised


def _check_voltages(network: Network, buses: Ints, vm: Floats) -> None:
    try:
        check_range("vm_pu", vm, *PLAUSIBLE_PU)
    except InputError as error:
        reason = wrong_voltages(network, buses, vm)
        raise InputError(f"{error}; {reason}" if reason else str(error)) from None


def _check_noise(network: Network, noise: Noise | None) -> None:
    counts = len(network.buses), len(network.branches), len(network.generators)
    for name, count in zip(("vm_pu", "branch_mva", "gen_mw"), counts, strict=True):
        if noise and len(getattr(noise, name)) != count:
            raise InputError(f"noise.{name} must have {count} values, in the model's order")


def _switched(grid: LiveGrid, message: State) -> OperatingPoint:
    network, point = grid.network, grid.point
    ratios = required_column(message, "tap_ratio", "tap_branch")
    check_range("tap_ratio", ratios, *PLAUSIBLE_PU)
    if message.shunt_bus is not None or message.shunt_mvar is not None:
        mvar = required_column(message, "shunt_mvar", "shunt_bus")
        buses = positions(network, message, "shunt_bus", "bus")
        point = with_listed_shunts(network, point, buses, mvar)
    return replace(
        point,
        branch_closed=_all_but(network, message, "open_branches", "branch", point.branch_closed),
        gen_online=_all_but(network, message, "offline_generators", "gen", grid.reported_online),
        tap_ratio=replaced(
            point.tap_ratio, positions(network, message, "tap_branch", "branch"), ratios
        ),
    )


def _with_star_points(network: Network, point: OperatingPoint) -> OperatingPoint:
    """Other programs do not know our star points, so their voltages come from their windings."""
    missing = network.buses.is_star & (point.vm == 0)
    if not missing.any():
        return point
    branches = network.branches
    y = branch_admittances(branches, point.tap_ratio, point.branch_closed)
    driven, own = np.zeros((2, len(missing)), complex)
    np.add.at(driven, branches.to_bus, -y.tf * point.voltage[branches.from_bus])
    np.add.at(own, branches.to_bus, y.tt)
    own += network.shunts(point)
    voltage = driven / np.where(own != 0, own, 1)
    vm, va = np.where(missing, [abs(voltage), np.angle(voltage)], [point.vm, point.va])
    return replace(point, vm=vm, va=va)


def _energised(grid: LiveGrid, point: OperatingPoint) -> tuple[OperatingPoint, Topology]:
    """A smaller island that the state leaves out altogether is dead, whatever units it has."""
    network = grid.network
    topology = (
        grid.topology if point.switching == grid.point.switching else find_topology(network, point)
    )
    island, size = topology.island, np.bincount(topology.island)
    left_out = (
        topology.energised & ((np.bincount(island, point.vm) == 0) & (size < size.max()))[island]
    )
    if left_out.any():
        point = replace(point, gen_online=point.gen_online & ~left_out[network.generators.bus])
        topology = find_topology(network, point)
    if (missing := network.buses.id[topology.energised & (point.vm == 0)]).size:
        others = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        raise InputError(
            f"a state needs every energised bus, and has no voltage for bus {missing[0]}{others}"
        )
    return point, topology


def _all_but(network: Network, message: State, field: str, kind: str, last: Bools) -> Bools:
    if getattr(message, field) is None:
        return last
    in_service = np.ones_like(last)
    in_service[positions(network, message, field, kind)] = False
    return in_service


def _some(found: Ints, field: str) -> Ints:
    """An empty update would make old data look fresh."""
    if not len(found):
        raise InputError(f"{field} is empty")
    return found
