"""Prometheus metrics. They are kept in the host process: a worker returns its timings."""

import math
import time
from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_BUCKETS = (
    0.001,
    0.0025,
    0.005,
    0.01,
    0.025,
    0.05,
    0.1,
    0.25,
    0.5,
    1,
    2.5,
    5,
    10,
    30,
    60,
    120,
    300,
)


class Metrics:
    def __init__(self, grid: str) -> None:
        self.grid, self.registry = grid, CollectorRegistry()
        ProcessCollector(registry=self.registry)
        labels, registry = ["grid", "service"], self.registry
        self.solve = Histogram(
            "opsbus_solve_seconds",
            "Time in the solver",
            labels,
            registry=registry,
            buckets=_BUCKETS,
        )
        self.pipeline = Histogram(
            "opsbus_pipeline_seconds",
            "From input received to result published",
            labels,
            registry=registry,
            buckets=_BUCKETS,
        )
        self.age = Gauge(
            "opsbus_result_age_seconds",
            "Since the newest result's input arrived",
            labels,
            registry=registry,
        )
        self.messages = Counter(
            "opsbus_messages",
            "Accepted, rejected, or dropped for a newer one",
            [*labels, "outcome"],
            registry=registry,
        )
        self.solves = Counter(
            "opsbus_solves",
            "Converged, diverged, or failed with a fault",
            [*labels, "outcome"],
            registry=registry,
        )
        self.dropped_points = Counter(
            "opsbus_points_dropped", "Unknown or invalid", [*labels, "reason"], registry=registry
        )
        self.alarms = Gauge(
            "opsbus_alarms", "Standing alarms", [*labels, "severity"], registry=registry
        )


class ServiceMetrics:
    def __init__(self, metrics: Metrics, service: str) -> None:
        self._all, self._labels = metrics, (metrics.grid, service)
        self._received = math.nan
        for outcome in ("accepted", "rejected", "dropped"):  # so that a rate exists from the start
            metrics.messages.labels(*self._labels, outcome)

    def expect_solves(self) -> None:
        for outcome in ("converged", "diverged", "failed"):
            self._all.solves.labels(*self._labels, outcome)
        self._all.solve.labels(*self._labels)
        self._all.pipeline.labels(*self._labels)
        self._all.age.labels(*self._labels).set_function(lambda: time.time() - self._received)

    def count_message(self, outcome: str) -> None:
        self._all.messages.labels(*self._labels, outcome).inc()

    def count_dropped_points(self, reason: str, count: int) -> None:
        self._all.dropped_points.labels(*self._labels, reason).inc(count)

    def count_solve(self, outcome: str, solve_s: float | None = None) -> None:
        self._all.solves.labels(*self._labels, outcome).inc()
        if solve_s is not None:
            self._all.solve.labels(*self._labels).observe(solve_s)

    def note_result(self, received: float) -> None:
        """A result is out, for the input that arrived at `received`."""
        self._all.pipeline.labels(*self._labels).observe(max(0, time.time() - received))
        self._received = received

    def report_alarms(self, severity: str, count: Callable[[], int]) -> None:
        self._all.alarms.labels(*self._labels, severity).set_function(count)
