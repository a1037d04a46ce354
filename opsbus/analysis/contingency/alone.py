"""One outage by itself, in double precision. Only this may call an outage diverged."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from opsbus.analysis.contingency.aftermath import Aftermath, find_aftermath
from opsbus.analysis.powerflow.controls import Regulation
from opsbus.analysis.powerflow.failure import DivergedError
from opsbus.analysis.powerflow.solve import PowerFlow, solve_closest, solve_from
from opsbus.arrays import Floats
from opsbus.errors import NoSolutionError
from opsbus.grid.admittance import Admittances
from opsbus.grid.network import OperatingPoint
from opsbus.grid.outages import Criteria, Outage
from opsbus.grid.topology import Topology

SLIDE_PU = 0.01  # halved at each step, once the limit has been crossed
FINEST_PU = 1e-5
MOST_SLIDES = 40


def solve_outage(base: PowerFlow, outage: Outage, criteria: Criteria) -> PowerFlow:
    """The state that a study by these criteria judges. Raises NoSolutionError."""
    aftermath = settled_aftermath(base, outage, criteria)
    if not aftermath.slack.any():
        raise NoSolutionError("no unit would be left")
    flow = solve_alone(base, aftermath, q_limits=criteria.q_limits)
    if not criteria.controls:
        return flow
    return Regulation(base.network, settled=base).settle(flow, q_limits=criteria.q_limits)


def settled_aftermath(base: PowerFlow, outage: Outage, criteria: Criteria) -> Aftermath:
    """A part that has the MW to live on may still collapse for want of Mvar. Then it is lost."""
    aftermath = find_aftermath(base, outage, unlimited_slack=criteria.unlimited_slack)

    def has_solution(kept: list[int]) -> bool:
        with suppress(NoSolutionError):
            solve_alone(base, aftermath.keeping(base, kept), q_limits=criteria.q_limits)
            return True
        return False

    if not (aftermath.parted and has_solution([])):
        return aftermath
    return aftermath.keeping(base, [k for k in range(len(aftermath.parted)) if has_solution([k])])


def solve_alone(
    base: PowerFlow, aftermath: Aftermath, *, q_limits: bool, fraction: float = 1.0
) -> PowerFlow:
    """By Newton's method, then by the trust region. Raises DivergedError.

    With a `fraction` below 1, only that share of each branch's admittance is lost.
    """
    topology, start, y = aftermath.start(base, fraction)
    try:
        return solve_from(topology, start, y, q_limits=q_limits)
    except DivergedError:
        if fraction < 1:
            raise
    if q_limits:
        with suppress(DivergedError):
            return _by_sliding_slack(topology, start, y)
    return solve_closest(topology, start, y, q_limits=q_limits, starts_near=True)


def _by_sliding_slack(topology: Topology, start: OperatingPoint, y: Admittances) -> PowerFlow:
    """Moves the slack's voltage in steps, until it is asked for no more Mvar than it has.

    Once every unit of an island is at a limit, nothing holds its voltage and Newton's method loses
    its way. On the real grid the voltage would slide, until a unit came off its other limit.
    """
    network = topology.network
    unit_bus = network.generators.bus
    on_slack = topology.slack_units
    q_low, q_high = topology.reactive_range
    low = network.at_buses(np.where(on_slack, q_low, 0))
    high = network.at_buses(np.where(on_slack, q_high, 0))
    if not (topology.ranges and np.isfinite([low, high])[:, topology.slack].any()):
        raise DivergedError("the slack has no reactive limit")

    unlimited = topology.ranges._replace(
        q_low=np.where(on_slack, -np.inf, q_low), q_high=np.where(on_slack, np.inf, q_high)
    )
    holding = replace(topology, ranges=unlimited)
    point = start

    def passed_at(offset: Floats) -> Floats:
        """By bus: +1 or -1 where the slack is past a limit, with its voltage moved this far."""
        nonlocal point
        vm = np.where(topology.slack, start.vm + offset, point.vm)
        moved = replace(point, vm=vm, gen_p=start.gen_p, gen_vm=start.gen_vm + offset[unit_bus])
        point = solve_from(holding, moved, y, q_limits=True).point
        q = network.at_buses(point.gen_q * on_slack)
        return np.asarray(np.sign(q - q.clip(low, high)))

    offset = np.zeros(len(low))
    side = passed_at(offset)
    step = SLIDE_PU * abs(side)
    has_crossed = side == 0
    is_outside = side != 0
    for _ in range(MOST_SLIDES):
        offset = offset - side * np.where(is_outside, step, -step)
        is_outside = passed_at(offset) == side
        has_crossed |= ~is_outside
        step = np.where(has_crossed, step / 2, step)
        if step.max() < FINEST_PU:
            limit = np.where(side[unit_bus] > 0, q_high, q_low)
            gen_q = np.where(on_slack & (side[unit_bus] != 0), limit, point.gen_q)
            at_limit = replace(point, gen_p=start.gen_p, gen_q=gen_q, gen_vm=start.gen_vm)
            return solve_from(topology, at_limit, y, q_limits=True)
    raise DivergedError("no voltage brings the slack within its reactive range")
