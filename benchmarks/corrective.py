"""An OPF of least losses for each of brazil107's 171 branch outages, on one worker and on two.

uv run python benchmarks/corrective.py
"""

from collections import Counter

import common  # isort: skip

import opsbus

if __name__ == "__main__":
    common.print_machine("numba")
    for workers in (1, 2):
        report = opsbus.contingencies(
            "brazil107_losses",
            "branches",
            q_limits=False,
            corrective=True,
            objective="losses",
            workers=workers,
        )
        outcomes = Counter(plan.outcome for plan in report.corrective)
        print(f"{workers} worker(s): {report.solve_s:.2f} s, {dict(outcomes)}")
