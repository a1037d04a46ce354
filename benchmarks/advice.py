"""Advice for incidents: its size, and its time in runs of the contingency list.

    advice.py [FOLDER…]

With no folder, it takes grids as they are published, with a cap of ten actions and with none.

A folder holds one incident. `case.m` has only that incident's violations. `standing.m` has it
among others, which `before.m` has too. `outages.txt` is the list. The reports are written beside
them as `case.json` and `standing.json`, for another solver to judge.
"""

import statistics
import sys
from pathlib import Path

import msgspec

import common
import opsbus

PUBLISHED = "case_RTS_GMLC", "case_ACTIVSg500", "case1354pegase", "case_ACTIVSg2000"


def measure(folder: Path, name: str, known: Path | None) -> float:
    network = opsbus.read_case(folder / f"{name}.m")
    outages = folder / "outages.txt"
    reports = []
    run_s, advice_s = common.by_turns(
        3,
        lambda: opsbus.contingencies(network, outages, known=known),
        lambda: reports.append(opsbus.redispatch(network, outages=outages, known=known)),
    )
    report = reports[-1]
    (folder / f"{name}.json").write_bytes(msgspec.json.encode(report))
    moved_mw = sum(abs(unit.delta_mw) for unit in report.setpoints)
    print(
        f"| {folder.name} | {name} | {'secure' if report.secure else 'not secure'} "
        f"| {len(report.setpoints)} | {moved_mw:.1f} | {advice_s:.2f} | {advice_s / run_s:.1f} |",
        flush=True,
    )
    return advice_s / run_s


def published(name: str) -> None:
    network = opsbus.read_case(common.case_path(name))
    (run_s,) = common.by_turns(3, lambda: opsbus.contingencies(network))
    before = len(opsbus.power_flow(network).violations)
    for cap in (10, None):
        report = opsbus.redispatch(network, max_actions=cap)
        moved_mw = sum(abs(unit.delta_mw) for unit in report.setpoints)
        left = [one for one in report.uncovered if one.id != "base"]
        print(
            f"| {name} | {cap or 'None'} | {len(report.setpoints)} | {moved_mw:.0f} "
            f"| {before}, then {len(report.violations)} "
            f"| {report.insecure_before}, then {len(left)} | {sum(one.worsened for one in left)} "
            f"| {report.solve_s:.1f} | {report.solve_s / run_s:.0f} |",
            flush=True,
        )


def main() -> None:
    common.print_machine("highspy")
    if not sys.argv[1:]:
        print("| Case | Cap | Units | MW | Violations now | Insecure | Worsened | Seconds | Runs |")
        for name in PUBLISHED:
            published(name)
        return
    print("| Incident | Case | After | Units | MW | Seconds | Contingency runs |")
    runs: dict[str, list[float]] = {"case": [], "standing": []}
    for folder in map(Path, sys.argv[1:]):
        known = folder / "known.csv"
        opsbus.contingencies(folder / "before.m", folder / "outages.txt", write_known=known)
        runs["case"].append(measure(folder, "case", None))
        runs["standing"].append(measure(folder, "standing", known))
    for name, ratios in runs.items():
        print(
            f"{name}: {statistics.median(ratios):.1f} runs at the median, {max(ratios):.1f} at most"
        )


if __name__ == "__main__":
    main()
