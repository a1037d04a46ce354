"""Every objective of `opsbus opf` against Ipopt, on a model that shares no equation with ours.

uv run --group peers python benchmarks/objectives.py [PGLIB_CASE...]
"""

import sys
from dataclasses import replace

import common  # isort: skip

import opsbus
from ipopt_model import OBJECTIVES, IpoptOpf

CASES = "14_ieee", "118_ieee", "1354_pegase"
OVERLOAD = 1.4  # for `shedding`, so that there is something to shed
MOST_APART = 1e-4


def main():
    common.print_machine("opsbus", "casadi")
    worst = 0.0
    for name in sys.argv[1:] or CASES:
        whole = opsbus.read_case(common.pglib_path(name))
        point = whole.point
        heavy = replace(point, load_p=OVERLOAD * point.load_p, load_q=OVERLOAD * point.load_q)
        for objective in OBJECTIVES:
            network = replace(whole, point=heavy) if objective == "shedding" else whole
            ours, theirs = opsbus.opf(network, objective), IpoptOpf(network, objective).solve()
            worst = max(worst, apart := abs(ours.objective / theirs - 1))
            print(f"{name:12} {objective:12} {ours.objective:14.8g} {theirs:14.8g} {apart:9.1e}")
    if not worst < MOST_APART:
        raise SystemExit(f"they differ by {worst:.4%}")


if __name__ == "__main__":
    main()
