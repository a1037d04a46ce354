"""The day's schedule for taps, capacitors and reactors."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from msgspec import Struct

from opsbus.analysis.taps.day import Day, Outcome, Rules
from opsbus.analysis.taps.evolution import SWITCHING_PENALTY, evolve
from opsbus.analysis.taps.gangs import USUAL_STEP, with_usual_taps
from opsbus.analysis.taps.planner import plan_day
from opsbus.analysis.taps.schedule import mean_squared_error, moves_of
from opsbus.api.cases import Case, network_of
from opsbus.api.reports import Report
from opsbus.api.workers import executor_for
from opsbus.errors import InputError
from opsbus.formats.cases import example_file
from opsbus.formats.load_profile import LoadProfile, read_load_profile
from opsbus.formats.shunt_table import with_shunts
from opsbus.formats.tap_table import with_taps
from opsbus.formats.voltage_targets import read_targets
from opsbus.grid.findings import DeviceMove
from opsbus.grid.live import LiveGrid
from opsbus.grid.network import Network
from opsbus.grid.topology import find_topology
from opsbus.numerics.compiling import solver_clock

File = str | Path | None


class TapSetting(Struct):
    id: int  # its branch
    ratio: float


class ShuntSetting(Struct):
    bus: int
    q_mvar: float  # at 1 pu


class Period(Struct):
    """One that has no solution has only its reason and the settings."""

    period: int
    time: float
    converged: bool
    reason: str
    taps: list[TapSetting]
    shunts: list[ShuntSetting]
    moves: int  # the devices that move at its start
    deviation_pu: float | None = None
    deviation_before_pu: float | None = None
    new_violations: int | None = None


class DeviceUse(Struct):
    element: str
    operations: int
    steps: int


class TapsReport(Report, kw_only=True):
    moves: int
    mean_squared_error: float
    mean_squared_error_before: float
    schedule: list[DeviceMove]
    periods: list[Period]
    devices: list[DeviceUse]


def taps(
    case: Case,
    taps: File = None,
    profile: File = None,
    *,
    shunts: File = None,
    target_pu: float = 1.0,
    targets: File = None,
    max_moves: int | None = None,
    max_steps: int | None = None,
    move_cost: float | None = None,
    method: Literal["planner", "genetic"] = "planner",
    switching_penalty: float = SWITCHING_PENALTY,
    seed: int = 0,
    q_limits: bool = True,
    workers: int = 1,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> TapsReport:
    """Settings for each period of a profile, or for the case's own loads. See docs/taps.md."""
    network = _with_devices(network_of(case), taps, shunts)
    if method not in ("planner", "genetic"):
        raise InputError(f"unknown method {method!r}; use planner or genetic")
    given = {"max_moves": max_moves, "max_steps": max_steps, "move_cost": move_cost}
    for name, value in (given | {"seed": seed, "switching_penalty": switching_penalty}).items():
        if not 0 <= (value or 0) < 2**63:
            raise InputError(f"{name} must be from 0 up, not {value}")
    # The paper's search has no limits of its own, and one period has no wear to speak of.
    usual = Rules() if profile and method == "planner" else Rules(2**31, 0, 0.0)
    chosen = {name: value for name, value in given.items() if value is not None}
    rules = replace(usual, q_limits=q_limits, **chosen)  # type: ignore[arg-type]
    aims, point = read_targets(targets, network, target_pu), network.point
    demand = LoadProfile(np.zeros(1), point.load_p[None])
    demand = read_load_profile(example_file(profile), network) if profile else demand
    with executor_for(network, workers) as executor:
        started, grid = solver_clock(), LiveGrid.at(find_topology(network, point), point)
        points = [grid.with_loads(np.arange(len(aims)), loads).point for loads in demand.load_p]
        day = Day(network, demand.times_s, points, aims, rules, executor)
        if method == "planner":
            outcome = plan_day(day, seed, progress)
        else:
            outcome = evolve(day, seed, progress, switching_penalty)
        return _report(day, outcome, solver_clock() - started)


def _with_devices(network: Network, taps: File, shunts: File) -> Network:
    """With a table of taps, none of the case's own devices moves."""
    if taps:
        network = with_taps(network.with_fixed_shunts(), example_file(taps), USUAL_STEP)
    elif not (network.tap_changers or network.switched_shunts):
        network = with_usual_taps(network)
        notice = (
            f"the case names no tap changers, so its {len(network.tap_changers)} off-nominal "
            "transformers are taken to move from 0.90 to 1.10 in steps of 0.01"
        )
        network = replace(network, notices=(*network.notices, notice))
    network = with_shunts(network, example_file(shunts)) if shunts else network
    if not (network.tap_changers or network.switched_shunts):
        raise InputError(f"{network.name} has no taps or shunts to move; list some with --taps")
    return network


def _report(day: Day, outcome: Outcome, solve_s: float) -> TapsReport:
    network, schedule, limits = day.network, moves_of(day, outcome), day.limits
    branches = [tap.branch + 1 for tap in network.tap_changers]
    buses = [int(network.buses.id[shunt.bus]) for shunt in network.switched_shunts]
    positions, moves = day.positions(outcome.levels), Counter(move.period for move in schedule)
    periods = [
        Period(
            k + 1,
            time,
            k not in day.failures,
            day.failures.get(k, ""),
            list(map(TapSetting, branches, row.tolist())),
            list(map(ShuntSetting, buses, (row[len(branches) :] * network.base_mva).tolist())),
            moves[k + 1],
        )
        for k, (time, row) in enumerate(
            zip(day.times_s.tolist(), positions[day.block_of], strict=True)
        )
    ]
    now, before = (limits.violated(slice(None), one.values) for one in (outcome, day.alone))
    columns = day.deviation(outcome.values), day.deviation_before, (now & ~before).sum(axis=1)
    for k, *values in zip(day.solved.tolist(), *(c.tolist() for c in columns), strict=True):
        periods[k].deviation_pu, periods[k].deviation_before_pu, periods[k].new_violations = values
    uses = {name: DeviceUse(name, 0, 0) for name in day.devices.names}
    for move in schedule:
        uses[move.element].operations += 1
        uses[move.element].steps += move.steps
    unsolved = [f"period {k + 1} is not planned: {why}" for k, why in day.failures.items()]
    return TapsReport(
        solve_s=solve_s,
        notices=[*network.notices, *day.topology.notices, *unsolved],
        moves=len(schedule),
        mean_squared_error=mean_squared_error(day, outcome),
        mean_squared_error_before=mean_squared_error(day, day.alone),
        schedule=schedule,
        periods=periods,
        devices=list(uses.values()),
    )
