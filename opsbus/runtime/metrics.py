"""Prometheus metrics. They are kept in the host process: a worker returns its timings."""

import math
import time
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

_SECONDS = [ms / 1000 for ms in (1, 2.5, 5, 10, 25, 50, 100, 250, 500)]
_SECONDS += [1, 2.5, 5, 10, 30, 60, 120, 300]
_HISTOGRAMS: dict[str, tuple[str, list[float]]] = {
    "solve_seconds": ("Time in the solver", _SECONDS),
    "pipeline_seconds": ("From input received to result published", _SECONDS),
    "iterations": ("Of a solve", [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 100, 200]),
}
# Each with its help, and any label beyond `grid` and `service`.
_COUNTERS = {
    "messages": ("Accepted, rejected, dropped, garbled, overflowed or failed", "outcome"),
    "solves": ("Converged, diverged, or failed with a fault", "outcome"),
    "points_dropped": ("Unknown or invalid", "reason"),
    "alarms_raised": ("Less the shelved", "severity"),
    "alarm_floods": ("Times that more than ten alarms came in ten minutes",),
    "restarts": ("Of the service, its workers, or the embedded server",),
}
_GAUGES = {
    "result_age_seconds": ("Since the newest result's input arrived",),
    "backlog": ("Inputs and jobs that are waiting",),
    "leading": ("1 for the replica that publishes",),
    "alarms": ("Standing alarms, less the shelved", "severity"),
    "alarms_unacknowledged": ("Standing or returned, less the shelved",),
    "alarms_in_ten_minutes": ("Raised in the last ten minutes",),
    "alarm_flood": ("1 from more than ten alarms in ten minutes, until there are fewer than five",),
    "alarms_standing_a_day": ("Active for more than 24 hours",),
    "assessment_valid": ("1 while there is a current security assessment",),
    "operating_state": ("1 for the grid's present state", "state"),
    "grid": ("Of the current results; NaN while there are none", "quantity"),
}
# Gauges whose labels come and go.
_LISTS = {"alarms_most_frequent": ("Times raised in the last day, for the top ten", "alarm")}


class _Lists(Collector):
    def __init__(self, grid: str) -> None:
        self.grid = grid
        self.sources: dict[tuple[str, str], Callable[[], dict[str, float]]] = {}

    def collect(self) -> Iterator[GaugeMetricFamily]:
        for (name, service), source in self.sources.items():
            text, label = _LISTS[name]
            family = GaugeMetricFamily(f"opsbus_{name}", text, labels=["grid", "service", label])
            for key, value in source().items():
                family.add_metric([self.grid, service, key], value)
            yield family


class Metrics:
    def __init__(self, grid: str) -> None:
        self.grid, self.registry = grid, CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.lists = _Lists(grid)
        self.registry.register(self.lists)
        labels, registry = ["grid", "service"], self.registry
        self.histograms = {
            name: Histogram(f"opsbus_{name}", text, labels, registry=registry, buckets=buckets)
            for name, (text, buckets) in _HISTOGRAMS.items()
        }
        self._counters = {
            name: Counter(f"opsbus_{name}", text, [*labels, *more], registry=registry)
            for name, (text, *more) in _COUNTERS.items()
        }
        self._gauges = {
            name: Gauge(f"opsbus_{name}", text, [*labels, *more], registry=registry)
            for name, (text, *more) in _GAUGES.items()
        }

    def count(self, name: str, *labels: str, amount: int = 1) -> None:
        self._counters[name].labels(self.grid, *labels).inc(amount)

    def report(self, name: str, labels: tuple[str, ...], value: Callable[[], float]) -> None:
        self._gauges[name].labels(self.grid, *labels).set_function(value)


class ServiceMetrics:
    def __init__(self, metrics: Metrics, service: str) -> None:
        self._all, self._service, self._received = metrics, service, math.nan
        self._backlogs: list[Callable[[], int]] = []
        # So that a rate exists from the start.
        for outcome in ("accepted", "rejected", "dropped", "failed"):
            metrics.count("messages", service, outcome, amount=0)
        metrics.count("restarts", service, amount=0)

    def expect_solves(self) -> None:
        for outcome in ("converged", "diverged", "failed"):
            self._all.count("solves", self._service, outcome, amount=0)
        for name in ("solve_seconds", "pipeline_seconds"):
            self._histogram(name)
        self.report("result_age_seconds", lambda: time.time() - self._received)

    def count(self, name: str, *labels: str, amount: int = 1) -> None:
        self._all.count(name, self._service, *labels, amount=amount)

    def count_message(self, outcome: str) -> None:
        self._all.count("messages", self._service, outcome)

    def count_dropped_points(self, reason: str, count: int) -> None:
        self._all.count("points_dropped", self._service, reason, amount=count)

    def count_restart(self) -> None:
        self._all.count("restarts", self._service)

    def count_solve(self, outcome: str, solve_s: float | None = None) -> None:
        self._all.count("solves", self._service, outcome)
        if solve_s is not None:
            self._histogram("solve_seconds").observe(solve_s)

    def note_result(self, received: float, iterations: int = 0) -> None:
        """A result is out, for the input that arrived at `received`."""
        self._histogram("pipeline_seconds").observe(max(0, time.time() - received))
        if iterations:
            self._histogram("iterations").observe(iterations)
        self._received = received

    def report(self, name: str, value: Callable[[], float], *labels: str) -> None:
        self._all.report(name, (self._service, *labels), value)

    def report_each(self, name: str, values: Callable[[], dict[str, float]]) -> None:
        self._all.lists.sources[name, self._service] = values

    def report_leading(self, leads: Callable[[], bool]) -> None:
        self.report("leading", leads)

    def report_backlog(self, waiting: Callable[[], int]) -> None:
        self._backlogs.append(waiting)
        self.report("backlog", lambda: sum(count() for count in self._backlogs))

    def _histogram(self, name: str) -> Histogram:
        return self._all.histograms[name].labels(self._all.grid, self._service)
