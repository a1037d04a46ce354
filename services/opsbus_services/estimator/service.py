"""Merges every frame as it arrives, and estimates the newest scan."""

import time
from collections import Counter

import msgspec

from opsbus.analysis.estimation.tracking import Track
from opsbus.bus.columns import switched
from opsbus.bus.inputs import ESTIMATOR, Telemetry
from opsbus.bus.outputs import EstimateResult, Output
from opsbus.formats.point_table import load_point_table
from opsbus.runtime.intake import Intake
from opsbus.runtime.service import Context
from opsbus.runtime.solver import Solver
from opsbus_services.estimator.job import Job, solve
from opsbus_services.estimator.scan import Scan


class EstimatorService(Solver[Output]):
    name = "estimator"

    def __init__(self, context: Context) -> None:
        table = load_point_table(
            context.settings.points, context.network, context.settings.accuracy
        )
        super().__init__(context)
        self.sigma = table.sigma_by_place(self.settings.accuracy)
        self.repeats = table.repeats
        self.track: Track | None = None
        self.jumped_at = 0.0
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
            state = self.track = None
        else:
            scan = values, self.sigma, self.repeats, settling, self.scan.take_fresh_share(values)
            work = Job(self.network.id, *scan, self.prior, self.track)
            result, state, self.track = await self.in_pool(solve, work)
        result.dropped, result.dropped_points = dropped, names
        await self.publish_result(result, cause)
        if state and self.track and self.leads:
            state.time = cause.source_time or 0
            state.source = source
            self.prior = self.track.point
            if self.track.has_jumped:
                self.jumped_at = state.time
            if state.noise:
                state.noise = msgspec.structs.replace(state.noise, jumped_at=self.jumped_at)
            await self.bus.publish(state)
