"""A day's tap schedule, against the paper's genetic search and lightsim2grid's power flows.

uv run --group peers python benchmarks/taps.py PROFILE

PROFILE is a table of 24 hourly demands.
"""

import statistics
import sys

import common  # isort: skip

import numpy as np

import opsbus
from lightsim import SETTINGS, Peer

POWER_FLOWS, IN_A_SERIES = 14_400, 240


def trade(profile):
    network = opsbus.read_case(common.case_path("case118"))
    runs = {
        "planner, by default": {},
        **{f"planner, --move-cost {cost}": {"move_cost": cost} for cost in (0.4, 0.01, 0)},
        **{
            f"genetic, {mode}, η = {penalty}": {
                "method": "genetic",
                "max_steps": steps,
                "switching_penalty": penalty,
            }
            for mode, steps in (("free", 0), ("±2 steps", 2), ("±1 step", 1))
            for penalty in (0.6, 0)
        },
    }
    print(f"{'case118':32}{'operations':>11}{'deviation':>11}{'new violations':>16}{'seconds':>9}")
    for name, options in runs.items():
        report = opsbus.taps(network, None, profile, **options)
        deviation = statistics.mean(period.deviation_pu for period in report.periods)
        violations = sum(period.new_violations for period in report.periods)
        print(f"{name:32}{report.moves:11}{deviation:11.4f}{violations:16}{report.solve_s:9.1f}")
    before = statistics.mean(period.deviation_before_pu for period in report.periods)
    print(f"{'left alone':32}{0:11}{before:11.4f}")


def large_grid(profile):
    network = opsbus.read_case(common.case_path("case2869pegase"))
    solved = opsbus.with_solution(network, opsbus.power_flow(network, q_limits=False))
    factors = np.random.default_rng(0).uniform(0.99, 1.01, (IN_A_SERIES, len(network.buses)))
    runs = {name: Peer(solved, name).series(factors) for name in SETTINGS}
    able = {name: run for name, run in runs.items() if run() == IN_A_SERIES}
    best = min(able, key=lambda name: common.seconds(able[name]))
    theirs = sum(common.seconds(able[best]) for _ in range(POWER_FLOWS // IN_A_SERIES))
    print(
        f"\nlightsim2grid ({best}), {POWER_FLOWS:,} power flows of {network.name}: {theirs:.1f} s"
    )
    for options in {}, {"max_moves": 1, "max_steps": 0}:
        report = opsbus.taps(network, None, profile, **options)
        cut = 1 - report.mean_squared_error / report.mean_squared_error_before
        print(
            f"opsbus {options or 'by default'}: {report.solve_s:.1f} s, {report.moves} operations "
            f"of {len(report.devices)} taps, {cut:.1%} less mean squared error"
        )
    if opsbus.taps(network, None, profile, workers=2, **options).schedule != report.schedule:
        raise SystemExit("two workers give another plan")


if __name__ == "__main__":
    common.print_machine("numba", "lightsim2grid")
    trade(sys.argv[1])
    large_grid(sys.argv[1])
