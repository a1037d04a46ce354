"""Writes the dashboards:  python deploy/grafana/dashboards.py deploy/grafana/dashboards"""

import sys
from pathlib import Path
from string import ascii_uppercase
from typing import Any

from grafana_foundation_sdk.builders import (
    bargauge,
    common,
    dashboard,
    prometheus,
    stat,
    timeseries,
)
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as models

SOURCE = kinds.DataSourceRef("prometheus", "${source}")
RATE, LONG = "$__rate_interval", "$__range"
STATES = {
    "normal": "text",
    "alert": "orange",
    "restorative": "orange",
    "emergency": "red",
    "extreme": "red",
    "unknown": "purple",
}


def series(name: str, *conditions: str) -> str:
    return f"opsbus_{name}{{" + ",".join(['grid="$grid"', *conditions]) + "}"


def percentile(share: float, name: str, *conditions: str, over: str = RATE) -> str:
    buckets = series(f"{name}_bucket", *conditions)
    return f"histogram_quantile({share}, sum by (service, le) (rate({buckets}[{over}])))"


def per_second(name: str, outcomes: str) -> str:
    counter = series(f"{name}_total", f'outcome=~"{outcomes}"')
    return f"sum by (service, outcome) (rate({counter}[{RATE}]))"


def quantity(name: str) -> str:
    """A standby reports NaN, which `max` passes over."""
    return "max(" + series("grid", f'quantity="{name}"') + ")"


def chart(title: str, unit: str, queries: dict[str, str], width: int = 8) -> timeseries.Panel:
    panel = timeseries.Panel().title(title).unit(unit).datasource(SOURCE).span(width).height(8)
    panel.legend(common.VizLegendOptions().show_legend(True))
    panel.tooltip(common.VizTooltipOptions().mode(kinds.TooltipDisplayMode.MULTI))
    for letter, (legend, query) in zip(ascii_uppercase, queries.items(), strict=False):
        panel.with_target(prometheus.Dataquery().ref_id(letter).expr(query).legend_format(legend))
    return panel


def figure(title: str, unit: str, query: str, red_from: float | None = None) -> stat.Panel:
    """An instant query, so that a value that has gone is not shown as the present one."""
    steps = [models.Threshold(None, "text")]
    steps += [models.Threshold(red_from, "red")] if red_from else []
    target = prometheus.Dataquery().ref_id("A").expr(query).instant().legend_format("{{state}}")
    return (
        stat.Panel()
        .title(title)
        .unit(unit)
        .datasource(SOURCE)
        .span(6)
        .height(4)
        .no_value("none")
        .graph_mode(kinds.BigValueGraphMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["last"]))
        .thresholds(dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(steps))
        .with_target(target)
    )


def operating_state() -> stat.Panel:
    query = f"max by (state) ({series('operating_state')}) == 1"
    panel = figure("Operating state", "none", query).text_mode(kinds.BigValueTextMode.NAME)
    for state, colour in STATES.items():
        fixed = models.DynamicConfigValue("color", {"mode": "fixed", "fixedColor": colour})
        panel.override_by_name(state, [fixed])
    return panel


def latency_panels() -> list[Any]:
    alarms, advice, service = 'service="alarms"', 'service="redispatch"', "{{service}}"
    by_outcome, ages = "{{service}} {{outcome}}", series("result_age_seconds")
    failed = series("solves_total", 'outcome="failed"')

    def spread(condition: str) -> dict[str, str]:
        shares = {"median": 0.5, "90%": 0.9, "99%": 0.99}
        return {
            k: percentile(v, "pipeline_seconds", condition, over="5m") for k, v in shares.items()
        }

    def worst(condition: str) -> str:
        return percentile(0.99, "pipeline_seconds", condition, over=LONG)

    restarts = f"sum by (service) (increase({series('restarts_total')}[{RATE}]))"
    return [
        figure("Input to alarm, 99%", "s", worst(alarms)),
        figure("Input to set-point, 99%", "s", worst(advice)),
        figure("Input to contingency result, 99%", "s", worst('service="contingency"')),
        figure("Failed jobs", "none", f"round(sum(increase({failed}[{LONG}])))", 1),
        chart("Time in the solver, median", "s", {service: percentile(0.5, "solve_seconds")}),
        chart("Time in the solver, 99%", "s", {service: percentile(0.99, "solve_seconds")}),
        chart("Input to result, 99%", "s", {service: percentile(0.99, "pipeline_seconds")}),
        chart("Input to alarm", "s", spread(alarms)),
        chart("Input to set-point", "s", spread(advice)),
        chart("Age of the newest result", "s", {service: f"min by (service) ({ages})"}),
        chart("Iterations, 90%", "none", {service: percentile(0.9, "iterations")}),
        chart("Backlog", "none", {service: f"max by (service) ({series('backlog')})"}),
        chart("Solves", "ops", {by_outcome: per_second("solves", "converged")}),
        chart(
            "Inputs dropped for newer ones, or refused",
            "ops",
            {by_outcome: per_second("messages", "dropped|rejected|garbled|overflowed")},
        ),
        chart("Failures", "ops", {by_outcome: per_second("solves", "diverged|failed")}),
        chart("Restarts", "none", {service: restarts}),
    ]


def grid_panels() -> list[Any]:
    critical, age = series("alarms", 'severity="critical"'), 'service="powerflow"'
    states = f"max by (state) ({series('operating_state')}) == 1"
    voltages = {end: quantity(f"{end}_voltage_pu") for end in ("highest", "lowest")}
    troubles = {
        "limits passed now": quantity("violations"),
        "insecure outages": quantity("insecure_outages"),
        "unstable faults": quantity("unstable_faults"),
    }
    return [
        operating_state(),
        figure("Age of the data", "s", f"min({series('result_age_seconds', age)})", 30),
        figure("Critical alarms", "none", f"max({critical})", 1),
        figure("Not acknowledged", "none", f"max({series('alarms_unacknowledged')})", 1),
        chart("Security", "none", troubles, 12),
        chart("Alarms", "none", {"{{severity}}": f"max by (severity) ({series('alarms')})"}, 12),
        chart("Demand", "suffix: MW", {"demand": quantity("demand_mw")}),
        chart("Losses", "suffix: MW", {"losses": quantity("losses_mw")}),
        chart("Voltage", "suffix: pu", voltages),
        chart("Operating state", "none", {"{{state}}": states}, 24).fill_opacity(60).min(0).max(1),
        *alarm_system_panels(),
    ]


def alarm_system_panels() -> list[Any]:
    """The measures of ISA-18.2, by which more than ten alarms in ten minutes are a flood."""
    rate = f"max({series('alarms_in_ten_minutes')})"
    floods = f"round(sum(increase({series('alarm_floods_total')}[{LONG}])))"
    standing = f"sum(max by (severity) ({series('alarms')}))"
    frequent = f"sort_desc(max by (alarm) ({series('alarms_most_frequent')}))"
    target = prometheus.Dataquery().ref_id("A").expr(frequent).instant().legend_format("{{alarm}}")
    top_ten = bargauge.Panel().title("The ten most frequent alarms of the last day")
    top_ten.datasource(SOURCE).span(12).height(8).with_target(target)
    top_ten.orientation(kinds.VizOrientation.HORIZONTAL)
    return [
        figure("Alarms in ten minutes", "none", rate, 11),
        figure("Alarm floods", "none", floods, 1),
        figure("Standing alarms", "none", standing),
        figure("Standing for over a day", "none", f"max({series('alarms_standing_a_day')})", 5),
        chart(
            "Alarm rate",
            "none",
            {"in ten minutes": rate, "in flood": f"max({series('alarm_flood')})"},
            12,
        ),
        top_ten,
    ]


def board(name: str, title: str, panels: list[Any]) -> str:
    grids = (
        dashboard.QueryVariable("grid")
        .datasource(SOURCE)
        .query("label_values(opsbus_leading, grid)")
        .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
    )
    built = dashboard.Dashboard(title).uid(f"opsbus-{name}").tags(["opsbus"])
    built.refresh("5s").time("now-15m", "now").timezone("browser")
    built.with_variable(dashboard.DatasourceVariable("source").type("prometheus"))
    built.with_variable(grids)
    for number, panel in enumerate(panels, 1):
        built.with_panel(panel.id(number))
    return JSONEncoder(sort_keys=True, indent=1).encode(built.build()) + "\n"


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    (folder / "latency.json").write_text(board("latency", "Solver latency", latency_panels()))
    (folder / "grid.json").write_text(board("grid", "The grid", grid_panels()))
