"""Tells the intact grid's violations from the noise of its state."""

import numpy as np

from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.bus.outputs import PowerFlowResult
from opsbus.grid.limits import Limits
from opsbus.grid.network import OperatingPoint
from opsbus.runtime.evidence import CLEAR_SIGMAS, Evidence, Sigmas
from opsbus.runtime.kinds import NETWORK_LIMITS, SUPPLY_LIMITS, alarm_id


class IntactJudge:
    def __init__(self, hold_s: float) -> None:
        self.of_network = Evidence(hold_s)
        self.of_supply = Evidence(hold_s)

    def weigh(
        self, result: PowerFlowResult, solved: OperatingPoint, limits: Limits, now: float
    ) -> None:
        """Fills in the result's `unconfirmed` and `lingering`."""
        noise = result.noise
        sigmas = noise and Sigmas(limits.accepted, noise)

        def present(kinds: tuple[str, ...]) -> dict[str, float]:
            return {
                alarm_id(violation): sigmas.passed_by(violation) if sigmas else np.inf
                for violation in result.violations
                if violation.kind in kinds and not violation.known
            }

        near = _near(solved, sigmas) if sigmas else None
        self.of_network.weigh(present(NETWORK_LIMITS), noise, now, near=near)
        self.of_supply.weigh(present(SUPPLY_LIMITS), noise, now)
        result.unconfirmed = self.of_network.unconfirmed + self.of_supply.unconfirmed
        result.lingering = self.of_network.lingering + self.of_supply.lingering


def _near(solved: OperatingPoint, sigmas: Sigmas) -> set[str]:
    """The alarm ids of the elements that are past their limits, or within the noise of them."""
    limits = sigmas.limits
    values = limits.values(PowerFlow.at(limits.network, solved))
    room = -limits.excess(slice(None), values) * limits.scale
    near = np.flatnonzero(room < CLEAR_SIGMAS * sigmas.per_unit)
    pairs = zip(limits.kind_of(near).tolist(), near.tolist(), strict=True)
    return {f"{NETWORK_LIMITS[kind]}.{limits.name(element)}" for kind, element in pairs}
