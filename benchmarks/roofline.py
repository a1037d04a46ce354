"""One step of sixteen outages, beside what this core can compute and move.

uv run --group peers python benchmarks/roofline.py

To aim at another processor, set NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx2,+fma, or
NUMBA_CPU_NAME=generic.
"""

import timeit
from collections.abc import Callable

import common  # isort: skip

import numba
import numpy as np

import opsbus
from opsbus.analysis.contingency.batches import BatchSolver
from opsbus.analysis.contingency.study import picked, plan_jobs
from opsbus.analysis.powerflow.kernels import advance
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Floats
from opsbus.grid.outages import Criteria
from opsbus.numerics.lanes import WIDTH, load, store, zeros

TURNS = 100_000


@numba.njit
def multiply_and_add(rows: Floats) -> None:
    """Six chains that do not wait for one another."""
    a, b, c, d, e, f = (
        load(rows, 0),
        load(rows, 1),
        load(rows, 2),
        load(rows, 3),
        load(rows, 4),
        load(rows, 5),
    )
    k = load(rows, 6)
    for _ in range(TURNS):
        a, b, c, d, e, f = a * k + k, b * k + k, c * k + k, d * k + k, e * k + k, f * k + k
    store(rows, 0, a + b + c + d + e + f)


@numba.njit
def read_and_write(rows: Floats) -> None:
    for row in range(len(rows)):
        store(rows, row, load(rows, row) + 1.0)


def least_s(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=20, repeat=20)) / 20


def measure(name: str, peak: float) -> None:
    network, criteria = common.solved_case(name), Criteria("meshed", q_limits=False)
    base = PowerFlow.at(network, network.point)
    (outages, jobs), solver = (
        plan_jobs(base.topology, "meshed"),
        BatchSolver(base, criteria.limits(network), criteria),
    )
    solver.solve(picked(outages, jobs[1][:WIDTH]), jobs[1][:WIDTH])
    newton = solver.newton
    pattern, step, still = newton.layout.pattern, newton._step, zeros(1, (WIDTH,))
    step_s = least_s(
        lambda: advance(newton.system, pattern, newton.factors, step, still, newton._error)
    )

    rows, links, entries = len(network.buses), len(pattern.later), len(newton.layout.rows.column)
    # The mismatch and the move are in double precision; the solve's single counts half.
    flops = WIDTH * (8 * entries + (16 + 20) * rows + (16 * links + 6 * rows) / 2)
    shared = 20 * entries + 36 * links + 16 * rows
    # The voltages are read twice and written once; the step is read and written three times each.
    moved = 3 * newton.system.voltage.nbytes + 6 * step.nbytes + shared
    as_large = zeros((newton.system.voltage.nbytes + step.nbytes + shared) // (8 * WIDTH), (WIDTH,))
    bandwidth = 2 * as_large.nbytes / least_s(lambda: read_and_write(as_large))
    whole_s = common.seconds(lambda: opsbus.contingencies(network, "branches", q_limits=False))
    print(
        f"| {name} | {1e6 * step_s:.0f} µs "
        f"| {flops / step_s / peak:.0%} of {peak / 1e9:.0f} GFlop/s "
        f"| {moved / step_s / bandwidth:.0%} of {bandwidth / 1e9:.0f} GB/s | {whole_s:.2f} s |"
    )


if __name__ == "__main__":
    common.print_machine("numba")
    opsbus.contingencies("brazil107")
    chains = zeros(7, (WIDTH,)) + np.linspace(0.1, 0.5, WIDTH)
    most = 12 * WIDTH * TURNS / least_s(lambda: multiply_and_add(chains))
    print("| Case | A step | Arithmetic | Memory, at its size | All branch outages |")
    for case in ("case2869pegase", "case9241pegase"):
        measure(case, most)
