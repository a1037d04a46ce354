"""Seconds a fault on ANDES's 179-bus WECC case, in opsbus and in ANDES, on one core each.

uv run --group peers python benchmarks/stability.py [FOLDER] [--peer-faults N]

FOLDER holds wecc.raw and wecc_full.dyr. Every fault is stable, so each runs for at least 5 s.
Both times include finding the models' starting state, and leave out the files and the power flow.
"""

import argparse
import statistics
from pathlib import Path

import common  # isort: skip

import numpy as np

from andes_runs import andes_angles, our_angles, our_study
from opsbus.analysis.stability.study import Bench
from opsbus.grid.dynamics import Fault

FAULTS, CLEARING_S, HORIZON_S, REPEATS = 32, 0.05, 5.0, 5
ANDES_STEP_S = 1 / 120
MOST_APART_DEG = 1.0


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--peer-faults", type=int, default=3, choices=range(1, 33), metavar="N")
    options = parser.parse_args()
    folder = options.folder or common.package_folder("andes") / "cases" / "wecc"
    raw, dyr = folder / "wecc.raw", folder / "wecc_full.dyr"
    common.print_machine("opsbus", "andes")

    flow, criteria = our_study(raw, dyr, HORIZON_S)
    ids = flow.network.buses.id.tolist()
    bench, everywhere = Bench(flow, criteria), [Fault("", k, CLEARING_S) for k in range(len(ids))]
    judged = zip(everywhere, bench.verdicts(everywhere), strict=True)
    stable = [fault for fault, verdict in judged if verdict.outcome == "stable"]
    if len(stable) < FAULTS:
        raise SystemExit("too few faults are stable, and the others would stop early")
    faults = [stable[k * len(stable) // FAULTS] for k in range(FAULTS)]
    runs = [common.seconds(lambda: Bench(flow, criteria).verdicts(faults)) for _ in range(REPEATS)]
    in_batch = statistics.median(runs) / FAULTS

    times = np.linspace(0, HORIZON_S, 601)
    alone, theirs = [], []
    andes_angles(raw, dyr, ids[0], CLEARING_S, 0.1, times[:13], ANDES_STEP_S)  # warms it up
    for k in range(options.peer_faults):
        fault = faults[k * FAULTS // options.peer_faults]
        bus = ids[fault.bus]
        try:
            angles, took = andes_angles(raw, dyr, bus, CLEARING_S, fault.x_pu, times, ANDES_STEP_S)
        except ArithmeticError as error:
            print(f"{error}; it is not counted")
            continue
        apart = abs(our_angles(bench, fault, times) - angles).max()
        print(f"bus {bus}: ANDES took {took:.2f} s; the angles differ by at most {apart:.3f}°")
        if not apart < MOST_APART_DEG:
            raise SystemExit("the two do not agree, so their times cannot be compared")
        theirs.append(took)
        alone.append(common.seconds(lambda one=fault: Bench(flow, criteria).verdicts([one])))
    if not theirs:
        raise SystemExit("ANDES finished none of its faults")
    peer = statistics.median(theirs)
    print(f"opsbus's step is 1/{1 / bench.simulator.step_s:.0f} s")
    for work, ours in (("one fault", statistics.median(alone)), (f"each of {FAULTS}", in_batch)):
        print(f"opsbus, {work}: {ours:.4f} s, {peer / ours:.0f} times as fast")
    print(f"ANDES:  {peer:.4f} s a fault, over {len(theirs)}, step 1/{1 / ANDES_STEP_S:.0f} s")


if __name__ == "__main__":
    main()
