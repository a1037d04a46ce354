"""Every branch outage, against lightsim2grid at each of its settings, on one core.

uv run --group peers python benchmarks/contingency.py [CASE] [--repeats N]
"""

import argparse
import resource
import statistics
from collections.abc import Callable
from functools import partial

import common
import opsbus
from lightsim import SETTINGS, Outages
from opsbus.analysis.powerflow.newton import TOLERANCE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="case2869pegase")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    common.print_machine("numba", "lightsim2grid")
    network = opsbus.read_case(common.case_path(arguments.case))
    network = opsbus.with_solution(network, opsbus.power_flow(network, q_limits=False))

    ours = partial(opsbus.contingencies, network, "branches")
    report, _ = ours(q_limits=False), ours(q_limits=True)
    print(
        f"opsbus peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MiB"
    )
    contenders: dict[str, Callable[[], object]] = {
        "opsbus": partial(ours, q_limits=False),
        "opsbus, with reactive limits": partial(ours, q_limits=True),
    }
    lowest = {outage.id: outage.vm_min_pu for outage in report.contingencies}
    solved = {"opsbus": sum(vm is not None for vm in lowest.values())}

    def run_peer(name: str) -> float:
        peer = Outages(network, name)
        taken, theirs = common.seconds(peer.run), peer.lowest_voltages()
        worst = max(abs((lowest[lost] or 0) - vm) for lost, vm in theirs.items())
        if not worst < 1e-6:
            raise SystemExit(f"lightsim2grid ({name}) and opsbus differ by {worst:.1e} pu")
        solved[f"lightsim2grid, {name}"] = len(theirs)
        return taken

    times: dict[str, list[float]] = {}
    for _repeat in range(arguments.repeats):  # by turns, so that noise falls on all alike
        for name, work in contenders.items():
            times.setdefault(name, []).append(common.seconds(work))
        for name in SETTINGS:
            times.setdefault(f"lightsim2grid, {name}", []).append(run_peer(name))

    medians = {name: statistics.median(taken) for name, taken in times.items()}
    best = min(taken for name, taken in medians.items() if name not in contenders)
    print(f"{network.name}: {report.checked} outages, to {TOLERANCE:g} pu")
    print(f"{'':32}{'seconds':>9}{'solved':>8}{'times the best peer':>21}")
    for name, taken in medians.items():
        print(f"{name:32}{taken:9.2f}{solved.get(name, ''):>8}{best / taken:21.1f}")


if __name__ == "__main__":
    main()
