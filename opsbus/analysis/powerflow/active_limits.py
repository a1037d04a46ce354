"""The slack's active limits after an outage, as a loop around the power flow.

The slack takes the change in losses until it reaches a limit. What it has no room for is passed on
to the other units of its island, in proportion to Pmax. That changes the losses again, so the
amount is found by the secant method. If the others have no room either, the rest stays on the
slack, and the island is short of reserve.
"""

from collections.abc import Sequence

import numpy as np

from opsbus.analysis.powerflow.newton import Newton
from opsbus.analysis.powerflow.reactive_limits import VoltageControl
from opsbus.arrays import Bools, Floats
from opsbus.grid.islands import Island

AT_LIMIT = 1e-6  # per unit
MAX_ROUNDS = 20
LEAST_SLOPE, MOST_SLOPE = 0.2, 5.0  # MW off the slack for each MW passed on; 1 without losses


class Balance:
    """That of one island in one lane."""

    def __init__(self, island: Island, lane: int) -> None:
        self.island = island
        self.lane = lane
        self.slack_output = 0.0
        self.passed_on = 0.0
        self.moves: Floats | float = 0.0  # by unit
        self._last_step = 0.0

    @property
    def shortfall(self) -> float:
        return self.island.beyond_slack(self.slack_output)

    @property
    def generation(self) -> float:
        return self.island.others_output + self.passed_on + self.slack_output

    def review(self, slack_output: float) -> Floats | None:
        """The further change in each unit's output that this calls for, if any."""
        relief = self.slack_output - slack_output
        self.slack_output = slack_output
        low, high = self.island.slack_range
        excess = self.shortfall
        if self.passed_on:
            excess = slack_output - (high if self.passed_on > 0 else low)
        if abs(excess) < AT_LIMIT:
            return None

        slope = relief / self._last_step if self._last_step else 1.0
        wanted = self.passed_on + excess / min(max(slope, LEAST_SLOPE), MOST_SLOPE)
        sharing = self.island.others_rising if wanted > 0 else self.island.others_falling
        wanted = min(max(wanted, -sharing.total_room), sharing.total_room)
        if wanted * self.passed_on < 0:
            wanted = 0.0
        self._last_step = wanted - self.passed_on
        if not self._last_step:
            return None
        earlier = self.moves
        self.passed_on = wanted
        self.moves = sharing.moves(wanted)
        return self.moves - earlier


def solve_balanced(
    newton: Newton, control: VoltageControl, lanes: Bools, balances: Sequence[Balance], load: Floats
) -> Bools:
    """Returns the lanes that converged. `load` is each bus's constant active power."""
    buses = sorted({bus for balance in balances for bus in balance.island.slack})
    converged = np.zeros_like(lanes)
    for _ in range(MAX_ROUNDS):
        lanes = control.solve(newton, lanes)
        outputs = newton.injections(np.array(buses, int)).real + load[buses, None]
        output_at = dict(zip(buses, outputs.tolist(), strict=True))
        moved = np.zeros_like(lanes)
        is_solved = lanes.tolist()
        for balance in balances:
            if not is_solved[balance.lane]:
                continue
            change = balance.review(sum(output_at[b][balance.lane] for b in balance.island.slack))
            if change is not None:
                unit_bus = balance.island.generators.bus
                if not moved.any():
                    newton.will_reschedule(unit_bus)
                newton.own.p[:, balance.lane] += np.bincount(unit_bus, change, len(load))
                moved[balance.lane] = True
        converged |= lanes & ~moved
        lanes = moved
        if not lanes.any():
            break
    return converged
