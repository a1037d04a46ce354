from pathlib import Path
from typing import TYPE_CHECKING

import opsbus
from opsbus.cli.options import AllRows, AsJson, Case, Controls, NoQLimits, Output, Supplement
from opsbus.cli.study import effort, print_json, save
from opsbus.cli.terminal import counted, number, plain, say, table
from opsbus.errors import NoSolutionError

if TYPE_CHECKING:
    from opsbus.api.checking import CheckReport, Contents
    from opsbus.grid.network import Network

EXAMPLES = 3
CLOSE_PU = 0.002  # files round their voltages to as little as 0.001 pu


def check(
    case: Case,
    supplement: Supplement = None,
    no_q_limits: NoQLimits = False,
    controls: Controls = False,
    output: Output = None,
    as_json: AsJson = False,
    every: AllRows = False,
) -> None:
    """Summarise a case, list what is odd or approximated, and compare with its stored voltages."""
    network = opsbus.read_case(case, supplement or ())
    report = opsbus.check(network, q_limits=not no_q_limits, controls=controls)
    if as_json:
        print_json(report)
    else:
        _show_contents(network.name, report.contents)
        if report.notices:
            say(plain("\nApproximated or ignored", "bold"))
        for notice in report.notices:
            say("  ", notice.removeprefix(f"{Path(case)}, "))
        if report.caveats:
            say(plain("\nCaveats on any verdict", "bold yellow"))
        for caveat in report.caveats:
            say("  ", caveat)
        _show_suspicions(network, report, every=every)
        _show_solution(network, report)
    save(network, report, output)
    if not report.converged:
        raise NoSolutionError(report.reason)


def _show_contents(name: str, has: "Contents") -> None:
    def some(*counts: tuple[int, str]) -> str:
        return ", ".join(f"{count:,} {what}" for count, what in counts if count)

    say(plain(name, "bold"), f": {has.format}, {has.base_mva:g} MVA base, model {has.model}")
    islands, areas = counted(has.islands, "live island"), counted(has.areas, "area")
    rows = {
        "buses": f"{has.buses:,}, in {islands} and {areas}"
        + f"; {has.star_points:,} are star points" * bool(has.star_points),
        "branches": f"{counted(has.lines, 'line')}, {counted(has.transformers, 'transformer')}; "
        + (some((has.open_branches, "open"), (has.unrated_branches, "unrated")) or "all rated"),
        "generators": f"{has.generators:,}, of which {has.running_generators:,} run at "
        f"{has.generation_mw:,.1f} MW; {'with' if has.has_costs else 'no'} costs",
        "load": f"{has.load_mw:,.1f} MW"
        + f"; it varies with the voltage at {has.varying_loads:,}" * bool(has.varying_loads),
        "links": some((has.link_buses, "buses with a fixed injection")),
        "controls": some(
            (has.remote_regulators, "remotely regulating"),
            (has.tap_changers, "tap changers"),
            (has.switched_shunts, "switched shunts"),
        ),
    }
    for label, text in rows.items():
        if text:
            say(plain(f"  {label:<11}", "dim"), text)


def _show_suspicions(network: "Network", report: "CheckReport", *, every: bool) -> None:
    rows = [
        (
            plain(found.text, "yellow"),
            f"{len(found.elements):,}",
            "\n".join(map(network.describe, found.elements[: None if every else EXAMPLES])),
        )
        for found in report.suspicious
    ]
    table("Suspicious data", ["what", ">count", "where" if every else "such as"], rows)


def _show_solution(network: "Network", report: "CheckReport") -> None:
    if report.iterations is None:
        return say()
    distance = report.vm_distance_pu
    if distance is not None and distance > CLOSE_PU:
        rows = [
            (
                network.describe(f"bus.{bus.id}"),
                *(number(vm, 4) for vm in (bus.vm_pu, bus.stored_vm_pu)),
                *(number(va, 2) for va in (bus.va_deg, bus.stored_va_deg)),
            )
            for bus in report.furthest
            if abs(bus.vm_pu - bus.stored_vm_pu) > CLOSE_PU
        ]
        columns = ["bus", ">V pu", ">stored", ">angle °", ">stored"]
        table("Furthest from the stored voltages", columns, rows)
    say(
        f"\nIt solves in {effort(report.iterations, report.solve_s)}, with "
        f"{counted(report.violation_count or 0, 'violation')}. "
        f"The slack moves by {number(report.slack_change_mw, 1, '+')} MW."
    )
    if distance is None:
        return say("The file stores no solution to compare with.")
    gap = f"{distance:.2g} pu and {report.va_distance_deg:.2g}°"
    if distance <= CLOSE_PU:
        return say("Its voltages ", plain("match", "bold green"), f" the stored ones within {gap}.")
    return say(
        "Its voltages ",
        plain("differ", "bold yellow"),
        f" from the stored ones by up to {gap}; "
        f"the median is {report.median_vm_distance_pu:.2g} pu."
        "\nThe file may have been changed since it was solved, or solved with other settings "
        "(try --no-q-limits or --controls).",
    )
