"""What each share `fc` of the worst fault's correction would give, and cost.

Each unit but the slack is capped at P + fc·(corrected - P). An optimal power flow that sheds the
least load says whether the caps can be met. If so, another finds the dispatch under them.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from opsbus.analysis.opf.objectives import cost_of
from opsbus.analysis.opf.solve import solve_opf
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.stability.correction import correction_for, listed_caps
from opsbus.analysis.stability.study import Stability, assess_stability
from opsbus.arrays import Floats
from opsbus.errors import NoSolutionError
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
    network, generators = flow.network, flow.network.generators
    low, high = generators.output_range(flow.point.gen_p, caps)
    listed, shed_mw = listed_caps(network, np.where(caps < np.inf, high, caps)), None
    with suppress(NoSolutionError):
        optimum = partial(solve_opf, network, flow.point, (low, high), explain=False)
        if shed_mw := optimum(objective="shedding").objective:
            return CorrectionStep(fc, listed, False, shed_mw)
        after = optimum(objective="cost" if generators.p_cost else "losses").flow
        outcomes = assess_stability(after, dynamic).outcomes
        margins = [one.energy_margin for one in outcomes if one.energy_margin is not None]
        found = min(margins, default=None), sum(not one.stable for one in outcomes)
        return CorrectionStep(fc, listed, True, 0.0, after.losses_mw, cost_of(after), *found)
    return CorrectionStep(fc, listed, False, shed_mw)
