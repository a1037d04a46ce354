"""Critical clearing times.

Stability can return as the clearing time grows, so a bisection may land on a later boundary. This
scans upwards instead: coarsely, and then every millisecond below the first loss that it finds.
"""

import math

from opsbus.analysis.stability.simulation import Simulator
from opsbus.grid.dynamics import Fault
from opsbus.numerics.lanes import WIDTH

LONGEST_MS, COARSE_MS = 2000, 8
CLEAR_MS = 2 * WIDTH  # this many milliseconds below the answer are all stable


def critical_clearing_s(simulator: Simulator, fault: Fault) -> float:
    """The last stable millisecond; infinite if all are, and NaN after a numerical failure."""

    def first_loss(times_ms: range) -> float | None:
        faults = [fault._replace(clearing_s=ms / 1000) for ms in times_ms]
        for ms, verdict in zip(times_ms, simulator.verdicts(faults), strict=True):
            if verdict.outcome != "stable":
                return math.nan if verdict.outcome == "failed" else ms
        return None

    coarse = range(0, min(LONGEST_MS, int(1000 * simulator.horizon_s)) + 1, COARSE_MS)
    losses = (first_loss(coarse[at : at + WIDTH]) for at in range(0, len(coarse), WIDTH))
    lost = next((ms for ms in losses if ms is not None), math.inf)
    while math.isfinite(lost):
        if (earlier := first_loss(range(max(0, int(lost) - CLEAR_MS), int(lost)))) is None:
            return max(0, lost - 1) / 1000
        lost = earlier
    return lost
