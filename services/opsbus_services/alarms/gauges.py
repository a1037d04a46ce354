"""The grid's state, and the alarms, as metrics."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, get_args

from opsbus.bus.outputs import Alarm, OperatingState, Severity, Status
from opsbus.runtime.metrics import ServiceMetrics
from opsbus_services.alarms.book import Book
from opsbus_services.alarms.rates import DAY_S, Rates

# Each with the topic that it comes from.
QUANTITIES: dict[str, tuple[str, Callable[[Any], float]]] = {
    "demand_mw": ("powerflow", lambda flow: sum(flow.load_p_mw)),
    "losses_mw": ("powerflow", lambda flow: flow.losses_mw),
    "lowest_voltage_pu": ("powerflow", lambda flow: min(filter(None, flow.vm_pu))),
    "highest_voltage_pu": ("powerflow", lambda flow: max(flow.vm_pu)),
    "violations": ("powerflow", lambda flow: flow.violation_count - flow.known_count),
    "insecure_outages": ("contingency", lambda verdict: verdict.insecure),
    "unstable_faults": ("stability", lambda found: found.unstable),
}


def report_grid(metrics: ServiceMetrics, book: Book, status: Callable[[], Status | None]) -> None:
    """`status` gives the last that this replica published. A standby has none, and shows zeros."""

    def state() -> str:
        last = status()
        return (
            last.operating_state
            if last and not last.stale and time.time() - last.time < 10
            else "unknown"
        )

    def quantity(topic: str, of: Callable[[Any], float]) -> float:
        result, last = book.picture.results().get(topic), status()
        is_current = result and result.converged and last and topic not in last.stale_results
        return of(result) if is_current else math.nan

    def count(test: Callable[[Alarm], bool]) -> int:
        listed = book.listed.alarms.values() if status() else ()
        return sum(test(alarm) and not alarm.shelved_until for alarm in listed)

    def standing(severity: str) -> int:
        return count(lambda alarm: alarm.state == "active" and alarm.severity == severity)

    metrics.report("assessment_valid", lambda: state() != "unknown")
    metrics.report("alarms_unacknowledged", partial(count, lambda alarm: not alarm.acknowledged))
    for name in get_args(OperatingState):
        metrics.report(
            "operating_state", partial(lambda one: bool(status()) and state() == one, name), name
        )
    for name, source in QUANTITIES.items():
        metrics.report("grid", partial(quantity, *source), name)
    for name in get_args(Severity):
        metrics.report("alarms", partial(standing, name), name)


def report_rates(metrics: ServiceMetrics, rates: Rates, book: Book) -> None:
    def stale() -> int:
        active = (alarm for alarm in book.listed.alarms.values() if alarm.state == "active")
        return sum(time.time() - (alarm.raised_at or alarm.time) > DAY_S for alarm in active)

    for severity in get_args(Severity):
        metrics.count("alarms_raised", severity, amount=0)
    metrics.count("alarm_floods", amount=0)
    metrics.report("alarms_in_ten_minutes", lambda: rates.in_ten_minutes(time.time()))
    metrics.report("alarm_flood", lambda: rates.is_flooded(time.time()))
    metrics.report("alarms_standing_a_day", stale)
    metrics.report_each("alarms_most_frequent", lambda: rates.most_frequent(time.time()))
