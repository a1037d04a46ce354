"""The power-flow equations, for one state or for a state in each lane.

With T_ij = V_i·conj(Y_ij·V_j), the power that bus i injects is S_i = Σ_j T_ij. The unknowns are
each bus's angle θ and the logarithm u of its voltage, so that

    ∂S_i/∂θ_j = -j·T_ij + j·S_i·[i = j]          ∂S_i/∂u_j = T_ij + S_i·[i = j]

A load of constant current adds c_i·|V_i| to S_i and to ∂S_i/∂u_i. One of constant admittance is
part of Y.

Every bus has a 2×2 block whatever its kind. Where P or Q is free (the slack, a bus that holds its
voltage, a dead bus) a mask turns that equation into "this unknown does not change". So lanes can
differ in bus kinds and still share one pattern.
"""

import math
from typing import NamedTuple

from opsbus.analysis.powerflow.layout import Rows
from opsbus.arrays import Bools, Floats, Ints
from opsbus.numerics.block_lu import Factors, Pattern, solve
from opsbus.numerics.blocks import Pair, add_block, get_pair, set_pair
from opsbus.numerics.compiling import inline, kernel
from opsbus.numerics.lanes import filled, larger, load, square_root, store

MAX_RELEASES = 3  # then a bus stays at its reactive limit, so that the loop ends


class Equations(NamedTuple):
    g: Floats  # the admittance matrix, by entry
    b: Floats
    p: Floats  # scheduled injections, by bus
    q: Floats
    has_p: Floats  # 1 where the injection is held to its schedule, else 0
    has_q: Floats


class System(NamedTuple):
    rows: Rows
    shared: Equations
    own: Equations
    is_own: Bools  # by bus: its lanes differ, so its data is in `own`
    voltage: Floats  # real and imaginary parts, by row
    current: Floats  # likewise, of the loads' constant currents; empty if there are none


@inline
def plus_product(total: Pair, x: Pair, y: Pair) -> Pair:
    """total + x·y, in complex numbers."""
    return total[0] + x[0] * y[0] - x[1] * y[1], total[1] + x[0] * y[1] + x[1] * y[0]


@inline
def product(x: Pair, y: Pair) -> Pair:
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]


@inline
def _power(voltage: Pair, current: Pair) -> Pair:
    return product(voltage, (current[0], 0.0 - current[1]))


@inline
def _entries(rows: Rows, row: int) -> range:
    return range(load(rows.start, row), load(rows.start, row + 1))


@inline
def _plus_current_load(system: System, row: int, power: Pair) -> Pair:
    if len(system.current):
        (real, imaginary), (p, q) = get_pair(system.voltage, row), get_pair(system.current, row)
        vm = square_root(real * real + imaginary * imaginary)
        return power[0] + p * vm, power[1] + q * vm
    return power


@inline
def _injection(system: System, equations: Equations, row: int) -> Pair:
    rows, voltage = system.rows, system.voltage
    current = filled(voltage, 0.0), filled(voltage, 0.0)
    for entry in _entries(rows, row):
        admittance = load(equations.g, entry), load(equations.b, entry)
        current = plus_product(current, admittance, get_pair(voltage, load(rows.column, entry)))
    return _plus_current_load(system, row, _power(get_pair(voltage, row), current))


@inline
def _shortfall(system: System, equations: Equations, row: int) -> Pair:
    bus, (p, q) = load(system.rows.bus, row), _injection(system, equations, row)
    return (
        (load(equations.p, bus) - p) * load(equations.has_p, bus),
        (load(equations.q, bus) - q) * load(equations.has_q, bus),
    )


@kernel
def mismatch(system: System, out: Floats, error: Floats) -> None:
    """Scheduled less actual power, by row."""
    rows, voltage = system.rows, system.voltage
    largest = total = filled(voltage, 0.0)
    for row in range(len(rows.bus)):
        if load(system.is_own, load(rows.bus, row)):
            p, q = _shortfall(system, system.own, row)
        else:
            p, q = _shortfall(system, system.shared, row)
        set_pair(out, row, (p, q))
        largest = larger(largest, larger(p * p, q * q))
        total = total + (p + q)
    store(error, 0, square_root(largest) + 0.0 * total)  # a maximum can lose a NaN; a sum cannot


@kernel
def injections(system: System, wanted_rows: Ints, out: Floats) -> None:
    rows = system.rows
    for k, row in enumerate(wanted_rows):
        if load(system.is_own, load(rows.bus, row)):
            set_pair(out, k, _injection(system, system.own, row))
        else:
            set_pair(out, k, _injection(system, system.shared, row))


@inline
def _add_row(system: System, equations: Equations, row: int, values: Floats, sign: float) -> None:
    rows, voltage = system.rows, system.voltage
    bus, own_voltage = load(rows.bus, row), get_pair(voltage, row)
    has_p, has_q = load(equations.has_p, bus), load(equations.has_q, bus)
    total_p = total_q = filled(voltage, 0.0)
    for entry in _entries(rows, row):
        admittance = load(equations.g, entry), load(equations.b, entry)
        p, q = _power(own_voltage, product(admittance, get_pair(voltage, load(rows.column, entry))))
        total_p, total_q = total_p + p, total_q + q
        block = has_p * q, has_p * p, 0.0 - has_q * p, has_q * q
        add_block(values, load(rows.block, entry), block, sign)
    loaded_p, loaded_q = _plus_current_load(system, row, (total_p, total_q))
    diagonal = (
        (1.0 - has_p) - has_p * total_q,
        has_p * loaded_p,
        has_q * total_p,
        (1.0 - has_q) + has_q * loaded_q,
    )
    add_block(values, row, diagonal, sign)


@kernel
def add_jacobian(system: System, wanted_rows: Ints, values: Floats, sign: float) -> None:
    """Add `sign` times these rows of the Jacobian to a block matrix."""
    rows = system.rows
    for row in wanted_rows:
        if load(system.is_own, load(rows.bus, row)):
            _add_row(system, system.own, row, values, sign)
        else:
            _add_row(system, system.shared, row, values, sign)


@kernel
def widen(rows: Rows, marks: Bools, times: int, around: Bools) -> None:
    """Add the marked rows' neighbours to them, so many times. `around` goes one time further."""
    for turn in range(times + 1):
        for row in range(len(marks)):
            marks[row], around[row] = around[row] if turn else marks[row], False
        for row in range(len(marks)):
            if load(marks, row):
                for entry in _entries(rows, row):
                    around[load(rows.column, entry)] = True


@inline
def _move(equations: Equations, bus: int, voltage: Pair, change: Pair) -> Pair:
    # (1 + jh)/(1 - jh) turns by about 2h and keeps the magnitude exactly, with no sine or cosine.
    half_turn = 0.5 * change[0] * load(equations.has_p, bus)
    square = half_turn * half_turn
    growth = (1.0 + change[1] * load(equations.has_q, bus)) / (1.0 + square)
    return product(voltage, (growth * (1.0 - square), 2.0 * growth * half_turn))


@kernel
def move_voltages(system: System, step: Floats, length: Floats) -> None:
    voltage, scale = system.voltage, load(length, 0)
    for row in range(len(system.rows.bus)):
        bus, (turn, growth) = load(system.rows.bus, row), get_pair(step, row)
        change = scale * turn, scale * growth
        if load(system.is_own, bus):
            set_pair(voltage, row, _move(system.own, bus, get_pair(voltage, row), change))
        else:
            set_pair(voltage, row, _move(system.shared, bus, get_pair(voltage, row), change))


@kernel
def advance(
    system: System, pattern: Pattern, factors: Factors, step: Floats, length: Floats, error: Floats
) -> None:
    """One step on these factors, from the mismatch in `step` to the next."""
    solve(pattern, factors, step)
    move_voltages(system, step, length)
    mismatch(system, step, error)


@kernel
def make_own(system: System, wanted_rows: Ints) -> None:
    """Give each lane its own copy of these rows' data, unless it has one."""
    shared, own = system.shared, system.own
    for row in wanted_rows:
        bus = system.rows.bus[row]
        if not system.is_own[bus]:
            system.is_own[bus] = True
            store(own.p, bus, shared.p[bus])
            store(own.q, bus, shared.q[bus])
            store(own.has_p, bus, shared.has_p[bus])
            store(own.has_q, bus, shared.has_q[bus])
            for entry in _entries(system.rows, row):
                store(own.g, entry, shared.g[entry])
                store(own.b, entry, shared.b[entry])


@kernel
def copy_to_lanes(source: Floats, lanes: Floats) -> None:
    for row in range(len(source)):
        store(lanes, row, load(source, row))


class Regulated(NamedTuple):
    """See `reactive_limits`. All but the first have a column for each lane."""

    target_row: Ints
    vm_set: Floats
    q_low: Floats
    q_high: Floats
    pinned: Ints
    releases: Ints


@kernel
def switch_limits(
    buses: Regulated,
    q: Floats,
    spare: Floats,
    voltage: Floats,
    lanes: Bools,
    margins: tuple[float, float],
    found: Ints,
) -> int:
    """Lists the row and lane of each change. For a bus in a group, `spare` stands for a voltage."""
    count, pinned = 0, buses.pinned
    for k, row in enumerate(buses.target_row):
        for lane in range(len(lanes)):
            low, high, side = buses.q_low[k, lane], buses.q_high[k, lane], pinned[k, lane]
            if not lanes[lane]:
                continue
            if not side:
                pinned[k, lane] = int(q[k, lane] > high + margins[0]) - int(
                    q[k, lane] < low - margins[0]
                )
            elif buses.releases[k, lane] < MAX_RELEASES and low < high:
                past = (
                    math.sqrt(voltage[row, 0, lane] ** 2 + voltage[row, 1, lane] ** 2)
                    - buses.vm_set[k, lane]
                )
                if k < len(spare) and not math.isnan(spare[k, lane]):
                    past = spare[k, lane]
                if side * past > margins[1]:
                    pinned[k, lane] = 0
                    buses.releases[k, lane] += 1
            if pinned[k, lane] != side:
                found[0, count], found[1, count] = k, lane
                count += 1
    return count
