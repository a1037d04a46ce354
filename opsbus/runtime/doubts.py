"""What casts doubt on a solved state, and what must be said beside a verdict on it."""

import numpy as np

from opsbus.bus.outputs import ContingencyResult, PowerFlowResult, StabilityResult
from opsbus.grid.caveats import doubtful_buses

MOST_STATE_ERROR_PU = 0.03  # or 1.7°: far more than an estimator's noise


def misses_its_state(flow: PowerFlowResult) -> bool:
    return flow.state_error_pu > MOST_STATE_ERROR_PU


def is_mostly_filled_in(flow: PowerFlowResult) -> bool:
    return bool(2 * len(flow.unobservable) > np.count_nonzero(flow.vm_pu))


def caveats_of(
    flow: PowerFlowResult | None, *verdicts: ContingencyResult | StabilityResult | None
) -> list[str]:
    caveats: list[str] = []
    if flow and flow.converged:
        caveats += doubtful_buses(len(flow.bus), flow.unobservable, flow.suspect_buses)
    if flow and misses_its_state(flow):
        caveats.append("the model does not reproduce the last state")
    for verdict in filter(None, verdicts):
        caveats += verdict.caveats
    return list(dict.fromkeys(caveats))
