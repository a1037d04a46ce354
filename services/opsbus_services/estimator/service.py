"""Merges every frame as it arrives, and estimates the newest scan."""

import time
from collections import Counter

from opsbus.analysis.estimation.solve import estimate
from opsbus.analysis.resident import held
from opsbus.arrays import Floats
from opsbus.bus.columns import state_columns, switched
from opsbus.bus.inputs import ESTIMATOR, State, Telemetry
from opsbus.bus.outputs import MOST_LISTED, EstimateResult, Output
from opsbus.formats.point_table import load_point_table
from opsbus.grid.network import OperatingPoint
from opsbus.runtime.intake import Intake
from opsbus.runtime.service import Context
from opsbus.runtime.solver import Solver, timed
from opsbus_services.estimator.scan import Scan


class EstimatorService(Solver[Output]):
    name = "estimator"

    def __init__(self, context: Context) -> None:
        table = load_point_table(
            context.settings.points, context.network, context.settings.accuracy
        )
        super().__init__(context)
        self.sigma = table.sigma_by_slot(self.settings.accuracy)
        self.scan = Scan(table, self.settings.point_age_s)
        self.intake: Intake = Intake(self, {"telemetry": Telemetry}, self._merge, self.jobs.put)
        self.prior, self.feed = self.network.point, ""
        self.dropped, self.dropped_names = Counter[str](), list[str]()

    async def start(self) -> None:
        await super().start()
        self.prior = switched(self.network, await self.storage.get_switching(self.network.id))
        self.scan.assume_positions(self.prior)
        await self.intake.listen()

    def _merge(self, frame: Telemetry, now: float) -> None:
        counts, names = self.scan.merge(frame, now)
        for reason, count in counts.items():
            self.metrics.count_dropped_points(reason, count)
        self.dropped += counts
        self.dropped_names = names or self.dropped_names
        self.feed = frame.source

    async def work(self, job: Output) -> None:
        cause, (values, settling) = self.intake.newest, self.scan.snapshot(time.time())
        # Each feed keeps its own order of times, and so must the states that come of it.
        source = f"{ESTIMATOR} {self.feed}".strip()[:200]
        dropped, names = self.dropped.total(), self.dropped_names
        self.dropped, self.dropped_names = Counter(), []
        if reason := self.scan.wrong_voltages(time.time()):
            result = EstimateResult(converged=False, reason=reason)
            state = point = None
        else:
            result, state, point = await self.in_pool(
                solve, self.network.id, self.prior, values, self.sigma, settling
            )
        result.dropped, result.dropped_points = dropped, names
        await self.publish_result(result, cause)
        if state and point and self.leads:
            state.time, state.source, self.prior = cause.source_time or 0, source, point
            await self.bus.publish(state)


def solve(
    model: str, prior: OperatingPoint, values: Floats, sigma: Floats, settling: bool
) -> tuple[EstimateResult, State | None, OperatingPoint | None]:
    found, outcome = timed(
        lambda: estimate(held(model), prior, values, sigma, may_fill_most=settling)
    )
    if not found:
        return EstimateResult(**outcome), None, None
    network = found.topology.network
    unobservable = network.buses.id[found.unobservable].tolist()
    result = EstimateResult(
        **outcome,
        iterations=found.iterations,
        measurements=found.measurements,
        bad_points=found.bad,
        unobservable=unobservable[:MOST_LISTED],
        wrong_status=[branch + 1 for branch in found.wrong_status],
    )
    columns = state_columns(network, found.point)
    return result, State(time=0, model=model, unobservable=unobservable, **columns), found.point
