"""What a search for advice may spend, and what it may ask of the operator."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass

from opsbus.grid.findings import UnitSetpoint

MIN_MOVE_MW = 1.0  # with the objective `moves`


@dataclass(frozen=True)
class Effort:
    margin: float = 0.0  # how far inside the limits to aim, as a fraction of their scale
    time_limit_s: float = math.inf  # after it, the search ends as soon as it has a verified gain
    executor: Executor | None = None
    max_actions: float = math.inf
    min_move_mw: float | None = None  # None leaves it to the objective
    # The rest are for the objective `moves`.
    accepted: tuple[UnitSetpoint, ...] = ()  # moves that must not be taken back
    new_elements: tuple[str, ...] = ()  # threatened only since the last switching
    noise: tuple[float, ...] = ()  # by element: the excess that is not worth a move
    telling: frozenset[str] | None = None  # outages; the others are known to bring no violation
