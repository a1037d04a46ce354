"""What the study commands share: running one, and the tables of a solved grid."""

import sys
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import msgspec

import opsbus
from opsbus.cli.terminal import ROWS, complain, counted, number, plain, say, table
from opsbus.errors import NoSolutionError

if TYPE_CHECKING:
    from rich.text import Text

    from opsbus.api.reports import DeviceRow, GridReport, Report
    from opsbus.grid.findings import Violation
    from opsbus.grid.network import Network

Answer = TypeVar("Answer", bound="Report")
Row = TypeVar("Row")

PRICES = {
    "price_p": ">$/MWh",
    "price_energy": ">= energy",
    "price_losses": ">+ losses",
    "price_congestion": ">+ congestion",
    "price_q": ">$/Mvarh",
}
POOL_PAYS_FROM = 2e7  # buses times branches; below it, starting workers takes longer than they save


def default_workers(network: "Network") -> int:
    from opsbus.runtime.pool import workers_for

    return (
        workers_for(network) if len(network.buses) * len(network.branches) > POOL_PAYS_FROM else 1
    )


def answer(
    network: "Network", solve: Callable[[], Answer], output: Path | None, *, as_json: bool
) -> Answer:
    """Runs a study and gives its notices. Without an answer, JSON says so, and holds no values."""
    from opsbus.analysis.powerflow.failure import short_buses
    from opsbus.numerics.compiling import solver_clock

    for notice in network.notices:
        complain(notice, "warning")
    started = solver_clock()
    try:
        report = solve()
    except NoSolutionError as error:
        if as_json:
            print_json(
                {"converged": False, "solve_s": solver_clock() - started, "reason": str(error)}
                | error.details
            )
        else:
            rows = [
                (
                    network.describe(f"bus.{b.bus}"),
                    number(b.p_mw, 2),
                    number(b.q_mvar, 2),
                    number(b.vm_pu, 3),
                )
                for b in short_buses(error)
            ]
            table("Short of power at the closest point", ["bus", ">MW", ">Mvar", ">at pu"], rows)
        raise
    for notice in report.notices[len(network.notices) :]:
        complain(notice, "warning")
    save(network, report, output)
    return report


def save(network: "Network", report: "Report", output: Path | None) -> None:
    if output:
        written = opsbus.write_report(network, report, output)
        complain(f"wrote {', '.join(map(str, written))}", "note")


def print_json(value: object) -> None:
    sys.stdout.buffer.write(msgspec.json.encode(value) + b"\n")
    sys.stdout.buffer.flush()


def seconds(value: float) -> str:
    return f"{value * 1000:.0f} ms" if value < 1 else f"{value:.1f} s"


def effort(iterations: int, solve_s: float) -> str:
    return f"{counted(iterations, 'iteration')} ({seconds(solve_s)})"


def first(rows: Sequence[Row], *, every: bool) -> tuple[Sequence[Row], int]:
    """The rows to show, and how many are left out."""
    return (rows, 0) if every else (rows[:ROWS], len(rows) - ROWS)


def security(secure: bool, caveats: Sequence[str]) -> "Text":
    """The verdict, with what it does not cover."""
    if not secure:
        return plain("not secure", "bold red")
    return plain("secure", "bold green") + plain(but(caveats), "yellow")


def but(caveats: Sequence[str]) -> str:
    return f", but {'; '.join(caveats)}" if caveats else ""


def show_caveats(caveats: Sequence[str]) -> None:
    """For a verdict that is bad already, and may be worse."""
    if caveats:
        say(plain(f"There may be more: {'; '.join(caveats)}.", "yellow"))


def show_violations(
    title: str, network: "Network", violations: Sequence["Violation"], *, every: bool
) -> None:
    shown, left_out = first(violations, every=every)
    table(
        title,
        ["element", "is at"],
        [
            (
                "the island of " * (v.kind == "reserve") + network.describe(v.element),
                plain(v, "" if v.known else "red"),
            )
            for v in shown
        ],
        left_out,
    )


def show_grid(
    network: "Network",
    report: "GridReport[Any]",
    *,
    every: bool,
    filled: Collection[int] = (),
    suspect: Collection[int] = (),
    priced: bool = True,
) -> None:
    """Every row of a small grid; of a large one, those that stand out."""

    def choose(
        title: str, rows: list[Row], which: str, key: Callable[[Row], float]
    ) -> tuple[str, list[Row], int]:
        if every or len(rows) <= ROWS + 10:
            return title, rows, 0
        return (
            f"{title}, {which}",
            sorted(rows, key=key, reverse=True)[: ROWS // 4],
            len(rows) - ROWS // 4,
        )

    title, buses, left_out = choose(
        "Buses", report.buses, "furthest from 1 pu", lambda bus: abs(bus.vm_pu - 1)
    )
    rows: list[Sequence[object]] = [
        (
            bus.id,
            bus.name,
            number(bus.vm_pu, 4) if bus.energised else "dead",
            number(getattr(bus, "vm_sigma_pu", None) or None, 4),
            number(bus.va_deg, 2),
            *(number(getattr(bus, price, None) if priced else None, 3) for price in PRICES),
            "not measured" if bus.id in filled else "suspect" * (bus.id in suspect),
        )
        for bus in buses
    ]
    table(
        title, [">bus", "name", ">V pu", ">sigma", ">angle °", *PRICES.values(), ""], rows, left_out
    )

    title, units, left_out = choose(
        "Generators", report.generators, "largest", lambda unit: unit.p_mw
    )
    rows = [
        (
            u.id,
            u.bus,
            u.name,
            number(u.p_mw),
            number(u.q_mvar),
            number(u.vm_pu, 4),
            "" if u.running else "off",
        )
        for u in units
    ]
    table(title, [">gen", ">bus", "unit", ">MW", ">Mvar", ">set pu", ""], rows, left_out)

    title, branches, left_out = choose(
        "Branches",
        report.branches,
        "most loaded",
        lambda b: b.loading_pct + 1e-9 * abs(b.p_from_mw),
    )
    rows = [
        (
            b.id,
            b.from_bus,
            b.to_bus,
            b.circuit,
            *map(
                number, (b.p_from_mw, b.q_from_mvar, b.p_to_mw, b.q_to_mvar, b.loading_pct or None)
            ),
            number(getattr(b, "sigma_mva", None) or None),
            "" if b.in_service else "open",
        )
        for b in branches
    ]
    table(
        title,
        [
            ">branch",
            ">from",
            ">to",
            "circuit",
            ">MW from",
            ">Mvar from",
            ">MW to",
            ">Mvar to",
            ">loading %",
            ">sigma MVA",
            "",
        ],
        rows,
        left_out,
    )
    show_violations("Violations", network, report.violations, every=every)
    say()


def show_devices(network: "Network", devices: Sequence["DeviceRow"], *, every: bool) -> None:
    moved, left_out = first([d for d in devices if abs(d.after - d.before) > 1e-9], every=every)
    rows = [
        (network.describe(d.element), d.watched_bus, f"{d.before:.5g}", f"{d.after:.5g}")
        for d in moved
    ]
    title = "Taps (ratio) and shunts (Mvar) that moved"
    table(title, ["at", ">for bus", ">from", ">to"], rows, left_out)
    if rows:
        say()


def grid_summary(report: "GridReport[Any]") -> str:
    generation = sum(unit.p_mw for unit in report.generators)
    violations = "no violations" + but(report.caveats)
    if report.violations:
        violations = counted(len(report.violations), "violation")
    return f"Generation {generation:,.1f} MW, losses {report.losses_mw:,.2f} MW, {violations}."
