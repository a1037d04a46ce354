"""Plans the taps from the live state and the forecast, and advises the moves that are due now."""

import time
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from opsbus.analysis.contingency.study import assess
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.resident import held
from opsbus.analysis.taps.day import DAY_S, Day, Rules, flow_at
from opsbus.analysis.taps.gangs import USUAL_STEP, with_usual_taps
from opsbus.analysis.taps.planner import plan_day
from opsbus.analysis.taps.schedule import moves_of
from opsbus.arrays import Bools, Floats, Ints
from opsbus.bus.columns import criteria_at, point_of, switched
from opsbus.bus.inputs import Forecast
from opsbus.bus.outputs import MOST_LISTED, Output, PowerFlowResult, TapsResult
from opsbus.errors import InputError, NoSolutionError
from opsbus.formats.cases import example_file
from opsbus.formats.tap_table import with_taps
from opsbus.formats.voltage_targets import read_targets
from opsbus.grid.devices import TapChanger
from opsbus.grid.live import LiveGrid
from opsbus.grid.network import Network
from opsbus.grid.outages import Criteria
from opsbus.runtime.intake import Intake
from opsbus.runtime.service import Context
from opsbus.runtime.solver import Follower, timed

MOVED = 0.002  # a smaller change in a measured ratio is no operation
TRIES = 4  # each with half the moves of the last


@dataclass(frozen=True)
class Outlook:
    times_s: Floats
    group: Ints  # by bus: its column of the demands, or -1
    demands: Floats  # by time and group, in per unit


@dataclass(frozen=True)
class Brief:
    taps: tuple[TapChanger, ...]
    targets: Floats
    rules: Rules
    criteria: Criteria


class TapsService(Follower):
    name, niceness, starts_warm = "taps", 19, False

    def __init__(self, context: Context) -> None:
        given, network = context.settings, context.network
        if given.taps:
            network = with_taps(network, example_file(given.taps), USUAL_STEP)
        taps = network.tap_changers or with_usual_taps(network).tap_changers
        rules = Rules(given.max_moves, given.max_steps, given.move_cost, context.criteria.q_limits)
        targets = read_targets(given.targets, network, given.target_pu)
        super().__init__(context)
        self.brief = Brief(taps, targets, rules, self.criteria)
        self.intake: Intake = Intake(self, {"forecast": Forecast}, self._use, self._plan_again)
        self.outlook: Outlook | None = None
        self.flow: PowerFlowResult | None = None
        self.ratios: Floats | None = None
        self.operations: deque[tuple[float, Bools]] = deque()  # those seen in the last day

    async def start(self) -> None:
        await super().start()
        await self.intake.listen()

    def _plan_again(self, _: Output) -> None:
        if self.flow and self.is_fresh(self.flow):
            self.jobs.put(self.flow)

    def _use(self, forecast: Forecast, _: float) -> None:
        if not self.brief.taps:
            raise InputError("the model has no taps to plan; list some with --taps")
        self.outlook = _outlook(self.network, forecast)

    async def _take(self, flow: PowerFlowResult) -> None:
        self.flow = flow if flow.converged else None
        if self.flow:
            self._note_operations(flow)
            if self.outlook:
                await super()._take(flow)

    def _note_operations(self, flow: PowerFlowResult) -> None:
        ratios = switched(self.network, flow).tap_ratio[[tap.branch for tap in self.brief.taps]]
        last, now = ratios if self.ratios is None else self.ratios, time.time()
        if (moved := abs(ratios - last) > MOVED).any():
            self.operations.append((now, moved))
        while self.operations and self.operations[0][0] < now - DAY_S:
            self.operations.popleft()
        self.ratios = np.where(moved, ratios, last)

    async def work(self, job: PowerFlowResult) -> None:
        made = sum((moved for _, moved in self.operations), np.zeros(len(self.brief.taps), int))
        last_hour = [moved for at, moved in self.operations if at > time.time() - 3600]
        resting = np.flatnonzero(np.sum(last_hour, axis=0)).tolist()
        rules = replace(self.brief.rules, moves_made=tuple(made.tolist()), resting=tuple(resting))
        brief = replace(self.brief, rules=rules)
        await self.publish_result(await self.in_pool(solve, job, self.outlook, brief), job)


def _outlook(network: Network, forecast: Forecast) -> Outlook:
    times, named = np.array(forecast.times), forecast.area or forecast.bus
    if forecast.area and forecast.bus:
        raise InputError("a forecast is by area or by bus, not both")
    if (np.diff(times) <= 0).any():
        raise InputError("times must rise, with none given twice")
    rows = [row if isinstance(row, list) else [row] for row in forecast.p_mw]
    if len(rows) != len(times) or {len(row) for row in rows} != {len(named or [0])}:
        raise InputError("p_mw needs an entry for each time, with a value for each area or bus")
    if not (abs(np.array(rows)) < 1e9).all():
        raise InputError("p_mw holds a value that is too large, or not a number")
    group = np.full(len(network.buses), -1 if named else 0)
    kind, ids = ("area", network.buses.area) if forecast.area else ("bus", network.buses.id)
    for column, number in enumerate(named or ()):
        if not (here := ids == number).any() or (group[here] >= 0).any():
            raise InputError(f"{kind} {number} is unknown, or is given twice")
        group[here] = column
    return Outlook(times, group, np.array(rows) / network.base_mva)


def solve(flow: PowerFlowResult, outlook: Outlook, brief: Brief) -> TapsResult:
    found, outcome = timed(lambda: _planned(flow, outlook, brief))
    return TapsResult(**outcome, switching=flow.switching, **found or {})  # type: ignore[arg-type]


def _planned(flow: PowerFlowResult, outlook: Outlook, brief: Brief) -> dict[str, object]:
    """The first period is the state as it is. A state gives no shunts' steps, so they stay."""
    model, now = held(flow.model), flow.source_time or 0
    network = replace(
        model, point=point_of(model, flow), tap_changers=brief.taps
    ).with_fixed_shunts()
    ahead = (outlook.times_s > now) & (outlook.times_s < now + DAY_S)
    if not ahead.any():
        raise NoSolutionError("the forecast has no time in the day after the state's")
    base = flow_at(network, network.point)
    grid, buses = LiveGrid.at(base.topology, base.point), np.flatnonzero(outlook.group >= 0)
    group, loads = outlook.group[buses], base.point.load_p[buses]
    totals, counts = np.bincount(group, loads)[group], np.bincount(group)[group]
    shares = np.divide(loads, totals, out=1 / counts, where=totals != 0)
    points = [grid.with_loads(buses, shares * row[group]).point for row in outlook.demands[ahead]]
    times = np.append(now, outlook.times_s[ahead])
    day = Day(network, times, [base.point, *points], brief.targets, brief.rules)
    outcome = plan_day(day, 0, lambda done, total: None)
    schedule = moves_of(day, outcome)
    cleared = _cleared(day, outcome.levels[0], criteria_at(brief.criteria, flow))
    due = [move for move in schedule if move.period == 1]
    return {
        "moves": [move for move in due if move.element in cleared],
        "withheld": [move for move in due if move.element not in cleared],
        "schedule": schedule[:MOST_LISTED],
        "times": times[day.solved].tolist(),
        "deviation_pu": day.deviation(outcome.values).tolist(),
        "deviation_before_pu": day.deviation_before.tolist(),
        "unsolved_times": times[list(day.failures)].tolist(),
    }


def _cleared(day: Day, levels: Ints, criteria: Criteria) -> set[str]:
    """The devices whose first moves, made together, leave every outage no worse."""
    network, present = day.network, day.alone.levels[0]
    moving, criteria = np.flatnonzero(levels != present), replace(criteria, controls=False)
    before = len(moving) and assess(flow_at(network, network.point), criteria)
    for _ in range(TRIES):
        if not (before and len(moving)):
            break
        chosen = np.where(np.isin(np.arange(len(levels)), moving), levels, present)
        point = day.devices.applied(network.point, day.positions(chosen[None])[0])
        after = solve_power_flow(network, point, q_limits=criteria.q_limits)
        values = np.nan_to_num(after.monitored)
        is_safe = (
            day.deviation(values) <= day.deviation_before[0] and not day.is_harmed(values, 0).any()
        )
        if is_safe and not assess(after, criteria).worse_than(before):
            return {day.devices.names[k] for gang in moving for k in day.gangs[gang].members}
        moving = moving[: len(moving) // 2]
    return set()
