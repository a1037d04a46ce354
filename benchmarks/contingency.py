"""Every branch outage, against lightsim2grid at each of its settings, on one core.

uv run --group peers python benchmarks/contingency.py [CASE] [--repeats N]
"""

import argparse
import resource
import statistics
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import common
import opsbus
from opsbus.analysis.powerflow.newton import TOLERANCE
from opsbus.formats.matpower_writer import matpower_tables


class Peer:
    """lightsim2grid's contingency analysis, ready to run. It skips outages that split the grid."""

    def __init__(self, network: opsbus.Network, algorithm: str, policy: str | None, steps: int):
        from lightsim2grid import lightsim2grid_cpp as native
        from lightsim2grid.network import init_from_matpower

        tables = matpower_tables(network)
        case = {"version": "2", "baseMVA": network.base_mva, **tables}
        with warnings.catch_warnings(action="ignore"):  # it remarks on phase shifters without taps
            model = init_from_matpower(case)
        kind = getattr(native.AlgorithmType, algorithm)
        model.change_algorithm(kind)
        self.analysis: Any = native.ContingencyAnalysisCPP(model)
        self.analysis.change_algorithm(kind)
        if policy:
            config = model.get_ac_algo_config()
            settings = list(config.int_params)
            settings[1] = int(getattr(native.RefactorPolicyType, policy))
            config.int_params = settings
            self.analysis.set_algo_config(config)
        self.analysis.nb_thread = 1
        self.analysis.add_multiple_n1(list(range(len(network.branches))))
        # It numbers the lines first, then the transformers.
        is_transformer = (tables["branch"][:, 8:10] != 0).any(axis=1)
        self.branch_of = np.argsort(is_transformer, kind="stable")
        self.model, self.steps, self.start = model, steps, network.point.voltage
        self.tolerance_mva = TOLERANCE * network.base_mva

    def run(self) -> None:
        self.analysis.compute(self.start.copy(), self.steps, self.tolerance_mva)
        self.analysis.compute_flows()

    def lowest_voltages(self) -> dict[str, float]:
        lowest = abs(self.analysis.get_voltages()).min(axis=1)
        return {
            f"branch.{k + 1}": vm for k, vm in zip(self.branch_of, lowest, strict=True) if vm > 0
        }


SETTINGS = {
    "Newton": ("NRSing_KLU", "AlwaysRefactor", 10),
    "chord": ("NRSing_KLU", "Chord", 30),
    "fast decoupled": ("FDPF_XB_KLU", None, 50),
}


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
        peer = Peer(network, *SETTINGS[name])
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
