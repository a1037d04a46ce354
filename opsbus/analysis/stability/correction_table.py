"""What each share `fc` of the worst fault's correction would give, and cost.

Each unit but the slack is capped at P + fc·(corrected - P). An optimal power flow that sheds the
least load says whether the caps can be met. If so, another finds the dispatch under them.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from opsbus.analysis.opf.model import cold_start
from opsbus.analysis.opf.objectives import cost_of
from opsbus.analysis.opf.shedding import least_shedding
from opsbus.analysis.opf.solve import solve_opf
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.stability.correction import correction_for, listed_caps
from opsbus.analysis.stability.study import Stability, assess_stability
from opsbus.arrays import Floats
from opsbus.errors import NoSolutionError
from opsbus.grid.costs import Cost
from opsbus.grid.dynamics import DynamicCriteria
from opsbus.grid.findings import CorrectionStep


def correction_table(
    stability: Stability, dynamic: DynamicCriteria, shares: Sequence[float]
) -> list[CorrectionStep]:
    flow, worst = stability.bench.flow, dynamic.faults[stability.worst_first()[0]]
    change = correction_for(stability.bench, worst).change
    capped = (change != 0) & ~flow.topology.slack[flow.network.generators.bus]
    return [
        step_under(flow, dynamic, fc, np.where(capped, flow.point.gen_p + fc * change, np.inf))
        for fc in shares
    ]


def step_under(
    flow: PowerFlow, dynamic: DynamicCriteria, fc: float, caps: Floats
) -> CorrectionStep:
    network, topology, generators = flow.network, flow.topology, flow.network.generators
    low, high = generators.output_range(flow.point.gen_p, caps)
    listed, base = listed_caps(network, np.where(caps < np.inf, high, caps)), network.base_mva
    shed_mw = None
    with suppress(NoSolutionError):
        shed = least_shedding(topology, cold_start(topology, flow.point), (low, high))
        if shed_mw := float((flow.point.load_p - shed.point.load_p).sum() * base):
            return CorrectionStep(fc, listed, False, shed_mw)
        # Without costs, equal ones give the least losses.
        costs = generators.p_cost or (Cost((1.0, 0.0)),) * len(generators)
        priced = replace(network, generators=replace(generators, p_cost=costs))
        after = PowerFlow.at(network, solve_opf(priced, flow.point, caps).flow.point)
        outcomes = assess_stability(after, dynamic).outcomes
        margins = [one.energy_margin for one in outcomes if one.energy_margin is not None]
        found = min(margins, default=None), sum(not one.stable for one in outcomes)
        return CorrectionStep(fc, listed, True, 0.0, after.losses_mw, cost_of(after), *found)
    return CorrectionStep(fc, listed, False, shed_mw)
