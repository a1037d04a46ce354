"""Puts an outage in each lane, and checks the solved states against the limits."""

import math
from typing import NamedTuple

from opsbus.analysis.contingency.outcomes import Records
from opsbus.analysis.powerflow.kernels import plus_product, product
from opsbus.arrays import Bools, Complexes, Floats, Ints
from opsbus.numerics.blocks import Pair, get_pair
from opsbus.numerics.compiling import inline, kernel
from opsbus.numerics.lanes import Number, any_greater, filled, larger, load, smaller, store


class Checks(NamedTuple):
    """Limits are squared, and numbered as monitored elements: branches, then buses."""

    branches: Ints  # those with a limit, in an order that suits the cache
    from_row: Ints
    to_row: Ints
    admittances: Floats  # ff, ft, tf and tt of each, as real and imaginary parts
    per_rating: Floats  # 1 / rateA² of each, or 0
    is_current: Bools  # of each: its rating is a current
    row_element: Ints
    low: Floats
    high: Floats
    is_lost: Bools  # by branch: out of service in some lane
    in_service: Floats  # by branch and lane, where `is_lost`


class Findings(NamedTuple):
    elements: Ints  # those past a limit in any lane
    squares: Floats  # their squared values in every lane
    extremes: Floats  # squares of the lowest voltage, the highest voltage and the highest loading


@inline
def _square(x: Pair) -> Number:
    return x[0] * x[0] + x[1] * x[1]


@inline
def _end_square(y: Floats, end: int, at_from: Pair, at_to: Pair) -> Number:
    """The squared current into one end of a branch."""
    from_part = product(get_pair(y, 2 * end), at_from)
    return _square(plus_product(from_part, get_pair(y, 2 * end + 1), at_to))


@kernel
def check_limits(checks: Checks, voltage: Floats, out: Findings) -> int:
    """Returns how many elements it found."""
    found = 0
    loading = highest = filled(voltage, 0.0)
    for k in range(len(checks.branches)):
        branch = load(checks.branches, k)
        at_from = get_pair(voltage, load(checks.from_row, k))
        at_to = get_pair(voltage, load(checks.to_row, k))
        from_end = _end_square(checks.admittances, 2 * k, at_from, at_to)
        to_end = _end_square(checks.admittances, 2 * k + 1, at_from, at_to)
        if load(checks.is_current, k):
            power = larger(from_end, to_end)
        else:
            power = larger(_square(at_from) * from_end, _square(at_to) * to_end)
        if load(checks.is_lost, branch):
            power = power * load(checks.in_service, branch)
        loading = larger(loading, power * load(checks.per_rating, k))
        if any_greater(power, load(checks.high, branch)):
            out.elements[found] = branch
            store(out.squares, found, power)
            found += 1

    lowest = filled(voltage, 1e30)
    for row in range(len(checks.row_element)):
        element, square = load(checks.row_element, row), _square(get_pair(voltage, row))
        # A dead bus is at exactly zero. Lift it out of the way of the lower limit.
        if_alive = larger(square, 1e30 - 1e60 * square)
        lowest, highest = smaller(lowest, if_alive), larger(highest, square)
        too_low = any_greater(load(checks.low, element), if_alive)
        if too_low or any_greater(square, load(checks.high, element)):
            out.elements[found] = element
            store(out.squares, found, square)
            found += 1
    store(out.extremes, 0, lowest)
    store(out.extremes, 1, highest)
    store(out.extremes, 2, loading)
    return found


@kernel
def list_breaches(
    checks: Checks, found: Findings, count: int, lanes: Ints, outages: Ints, out: Records
) -> int:
    """Of the elements found, each lane's own. Returns how many records it wrote."""
    written = 0
    for k in range(len(lanes)):
        for row in range(count):
            element, square = found.elements[row], found.squares[row, lanes[k]]
            if square > checks.high[element] or 0 < square < checks.low[element]:
                record = out[written]
                record["outage"], record["element"] = outages[k], element
                record["value"] = math.sqrt(square)
                written += 1
    return written


@kernel
def remove_branches(
    lost: Ints,
    lanes: Ints,
    entries: Ints,
    y: Complexes,
    g: Floats,
    b: Floats,
    is_lost: Bools,
    in_service: Floats,
) -> None:
    """Each from its lane's admittance matrix, and from the checks."""
    is_lost[:] = False
    for branch in lost:
        is_lost[branch] = True
        store(in_service, branch, 1.0)
    for k in range(len(lost)):
        in_service[lost[k], lanes[k]] = 0
        for part in range(4):
            g[entries[part, lost[k]], lanes[k]] -= y[part, lost[k]].real
            b[entries[part, lost[k]], lanes[k]] -= y[part, lost[k]].imag


@kernel
def add_at_buses(unit_bus: Ints, by_lane_and_unit: Floats, p: Floats) -> None:
    for unit in range(len(unit_bus)):
        for lane in range(len(by_lane_and_unit)):
            p[unit_bus[unit], lane] += by_lane_and_unit[lane, unit]
