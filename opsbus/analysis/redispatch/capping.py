"""The smallest caps on the units that run ahead at which the faults are stable.

A trial moves what the caps take to the units with most room, solves the power flow and simulates.
Each round takes the worst fault that is left, and finds how much of its correction it needs.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opsbus.analysis.powerflow.solve import PowerFlow, solve_power_flow
from opsbus.analysis.redispatch.solve import LEAST_MOVE
from opsbus.analysis.stability.correction import correction_for
from opsbus.analysis.stability.study import Bench
from opsbus.arrays import Floats
from opsbus.errors import NoSolutionError
from opsbus.grid.dynamics import DynamicCriteria, Fault

LEAST_SPARE_S = 0.002  # a cured fault is also stable if it clears this much later
FIRST_CUT, PRECISION = 0.02, 0.02  # of the group's output; of the cut
MOST_ROUNDS, BALANCING_PASSES = 30, 4
SMALL_PART = 0.05  # a unit with less than this of the largest correction is left alone


class Capped(NamedTuple):
    caps: Floats  # by unit; infinite for most
    flow: PowerFlow
    is_short: bool = False  # the other units lack room, so every load has been scaled down


class Capping:
    def __init__(
        self,
        dynamic: DynamicCriteria,
        outputs: tuple[Floats, Floats],
        margin: float,
        *,
        q_limits: bool,
    ) -> None:
        self.dynamic, (self.low, self.high) = dynamic, outputs
        self.margin, self.q_limits = margin, q_limits
        self.incurable: set[str] = set()

    def cure(self, start: Capped, faults: Sequence[Fault], has_time: Callable[[], bool]) -> Capped:
        """For faults that are unstable at the start, or whose swing grows; worst first."""
        best, rounds = start, 0
        while rounds < MOST_ROUNDS and (best is start or has_time()):
            bench = Bench(best.flow, self.dynamic)
            left = [fault for fault in faults if fault.id not in self.incurable]
            outcomes = zip(left, bench.simulator.verdicts(left), strict=True)
            worst = next((f for f, v in outcomes if v.outcome in ("unstable", "undecided")), None)
            if not worst:
                break
            if cured := self._cure_one(best, bench, worst):
                best, rounds = cured, rounds + 1
            else:
                self.incurable.add(worst.id)
        if rounds > 1:  # a later round's caps may have made an earlier one's too strict
            cut = (start.flow.point.gen_p - best.caps).clip(min=0)
            cured_faults = [fault for fault in faults if fault.id not in self.incurable]
            best = self._narrowed(start, cut, cured_faults, 0.0, 1.0, best)
        return best

    def _cure_one(self, start: Capped, bench: Bench, fault: Fault) -> Capped | None:
        change, runs_ahead = correction_for(bench, fault)
        room = (start.flow.point.gen_p - self.low).clip(min=0) * runs_ahead
        cut = -change * (room > LEAST_MOVE)
        cut = np.where(cut > SMALL_PART * cut.max(), cut, 0) if cut.max() > 0 else room
        if cut.sum() < LEAST_MOVE:
            return None
        whole = (room[cut > 0] / cut[cut > 0]).max()
        too_little, share = 0.0, min(whole, FIRST_CUT * room[cut > 0].sum() / cut.sum())
        while not (found := self._trial(start, share * cut, [fault])):
            if share >= whole:
                return None
            too_little, share = share, min(whole, 2 * share)
        return self._narrowed(start, cut, [fault], too_little, share, found)

    def _narrowed(
        self,
        start: Capped,
        cut: Floats,
        faults: list[Fault],
        too_little: float,
        enough: float,
        best: Capped,
    ) -> Capped:
        """By bisection on the share of the cut. `best` is the trial at `enough`."""
        while enough - too_little > max(PRECISION * enough, LEAST_MOVE / cut.sum()):
            share = (too_little + enough) / 2
            if found := self._trial(start, share * cut, faults):
                enough, best = share, found
            else:
                too_little = share
        return best

    def _trial(self, start: Capped, cut: Floats, faults: list[Fault]) -> Capped | None:
        """The grid with these cuts, if the faults are stable there with time to spare."""
        lowered = np.where(cut > 0, np.maximum(start.flow.point.gen_p - cut, self.low), np.inf)
        later = [
            fault._replace(clearing_s=fault.clearing_s * (1 + self.margin) + LEAST_SPARE_S)
            for fault in faults
        ]
        with suppress(NoSolutionError):
            capped = self._balanced(start._replace(caps=np.minimum(start.caps, lowered)))
            verdicts = Bench(capped.flow, self.dynamic).simulator.verdicts([*faults, *later])
            if all(verdict.outcome == "stable" for verdict in verdicts):
                return capped
        return None

    def _balanced(self, capped: Capped) -> Capped:
        """Again after each power flow, because the losses can take the slack past its limit."""
        caps, flow, is_short = capped
        topology, high = flow.topology, np.minimum(self.high, caps)
        island = topology.island[flow.network.generators.bus]
        for _ in range(BALANCING_PASSES):
            point = flow.point
            excess = (point.gen_p - high).clip(min=0) * topology.running
            if excess.sum() < LEAST_MOVE / 10:
                break
            gen_p, kept = point.gen_p - excess, np.ones(len(point.vm))
            for label in np.unique(island[excess > 0]):
                here, loads = island == label, (topology.island == label) & (point.load_p > 0)
                room = (high - gen_p).clip(0, 1e9) * (here & topology.running & np.isinf(caps))
                order, needed = np.argsort(-room, kind="stable"), excess[here].sum()
                gen_p[order] += (needed - (room[order].cumsum() - room[order])).clip(0, room[order])
                if needed > room.sum() + LEAST_MOVE and loads.any():
                    kept[loads] = max(0, 1 - (needed - room.sum()) / point.load_p[loads].sum())
                    is_short = True
            load_p, load_q = point.load_p * kept, point.load_q * kept
            point = replace(point, gen_p=gen_p, load_p=load_p, load_q=load_q)
            flow = solve_power_flow(flow.network, point, q_limits=self.q_limits)
        return Capped(caps, flow, is_short)
