"""Time and peak memory by the size of the grid, each in a fresh process on one core.

uv run --group peers python benchmarks/scaling.py [CASE...]

Outages are timed on every job of a small grid, and on four spread over the list of a large one.
"""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import common  # isort: skip

import opsbus
from opsbus.analysis.contingency.batches import BatchSolver
from opsbus.analysis.contingency.study import picked, plan_jobs
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.grid.outages import Criteria
from opsbus.runtime.worker import load_kernels

CASES = "118", "1354pegase", "2869pegase", "9241pegase", "_ACTIVSg10k", "_ACTIVSg25k", "_ACTIVSg70k"
MOST_JOBS, MOST_OPF_BUSES = 4, 25_000


def peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(name: str) -> str:
    load_kernels()
    idle, network = peak_mib(), opsbus.read_case(common.case_path(name))
    flow_s = common.seconds(lambda: solve_power_flow(network, network.point, q_limits=True))
    base, criteria = solve_power_flow(network, network.point, q_limits=True), Criteria()
    outages, jobs = plan_jobs(base.topology, "all")
    solver, sample = (
        BatchSolver(base, criteria.limits(network), criteria),
        jobs[:: -(-len(jobs) // MOST_JOBS)],
    )
    taken = common.seconds(lambda: [solver.solve(picked(outages, job), job) for job in sample])
    each_s, size = taken / sum(map(len, sample)), len(network.buses)
    cells = [
        name,
        f"{size:,}",
        f"{1e3 * flow_s:.0f} ms",
        f"{len(outages):,}",
        f"{1e3 * each_s:.2f} ms",
    ]
    cells += [f"{1e9 * each_s / size:.0f} ns", f"{peak_mib() - idle:.0f}"]
    if size <= MOST_OPF_BUSES:
        optimum = opsbus.opf(network)
        cells += [f"{optimum.solve_s:.2f} s", optimum.iterations, f"{peak_mib() - idle:.0f}"]
    return "| " + " | ".join(map(str, cells)) + " |"


if __name__ == "__main__":
    common.print_machine("numba")
    print("| Case | Buses | Power flow | Outages | Each | A bus | MiB | OPF | Iterations | MiB |")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for line in pool.map(measure, sys.argv[1:] or [f"case{name}" for name in CASES]):
            print(line, flush=True)
