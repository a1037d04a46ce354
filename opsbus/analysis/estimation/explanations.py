"""The explanations of a misfit: a bad meter, or a wrong breaker, tap or shunt.

Each is tried by fitting again. The cheapest wins. Where another fits about as well, and leads to
other flows or voltages, the data cannot tell them apart, and those buses are suspect.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from opsbus.analysis.estimation.attempts import Attempt, largest_by_branch
from opsbus.analysis.estimation.screening import Screen
from opsbus.arrays import Bools, Floats, replaced
from opsbus.errors import NoSolutionError
from opsbus.grid.network import OperatingPoint

MOST_TRIED = 5  # of each kind
WILD_SIGMAS = 100  # such a meter can drag a fit far enough to make it a poor start
FLOWING_SIGMAS = 4  # a flow beyond this is not zero
LIVE_VM = 0.5
MOST_TAP_CHANGE = 0.25  # further than any tap changer reaches
MOST_ROUNDS = 6
# Costs are sums of squared sigmas, or twice a log-likelihood. A free value could have fitted
# anything, so it pays more than a breaker does, and meters fail more often than taps.
PENALTY = {"breaker": 0.0, "meter": 4.0, "tap": 8.0, "shunt": 8.0}
AS_GOOD = 12.0  # odds of 400 to 1
DIFFERENT_SIGMAS = 4

Kind = Literal["meter", "breaker", "tap", "shunt"]


@dataclass(frozen=True, eq=False)
class Explanation:
    kind: Kind
    elements: list[int]  # the meter's slots, or the branch, or the bus
    after: Attempt
    penalty: float
    spread: Floats | None = None  # how the fitted values move with one sigma of its setting

    @property
    def cost(self) -> float:
        return self.after.fit.cost + self.penalty


def explain(attempt: Attempt, overruled: list[int]) -> tuple[Explanation, Bools]:
    """The best explanation of the worst residual, and the buses that it leaves in doubt."""
    breakers = _contradicted_breakers(attempt)
    others: list[Explanation] = []
    rivals = []
    if not attempt.is_rough:
        screen = Screen(attempt)
        candidates = screen.candidates()
        breakers += _unless_radial(attempt, candidates["breaker"].tolist())
        others += _tried(_with_tap, attempt, candidates["tap"].tolist())
        others += _tried(_with_shunt, attempt, candidates["shunt"].tolist())
        rivals = screen.rival_meters()
        others += _tried(_without_meter, attempt, rivals)
    breakers = [branch for branch in dict.fromkeys(breakers) if branch not in overruled]
    others += _tried(_with_breaker, attempt, breakers, 2 * MOST_TRIED)
    found = [one for one in others if _explains(one, attempt)]
    try:
        found.insert(0, _without_meter(attempt, attempt.worst))
    except NoSolutionError:
        if not found:
            raise

    best = min(found, key=lambda one: one.cost)
    doubted = np.zeros(len(attempt.fit.point.vm), bool)
    margin = AS_GOOD * attempt.sigma_scale**2
    equals = [one for one in found if one is not best and one.cost < best.cost + margin]
    if not best.after.is_rough:
        for rival in equals:
            doubted |= where_they_differ(best.after, rival.after)
    if doubted.any():
        for row, _ in rivals[MOST_TRIED:]:
            doubted[attempt.problem.equations.buses_of(row)] = True
    return best, doubted


def where_they_differ(chosen: Attempt, other: Attempt) -> Bools:
    """The buses whose voltage, or one of whose flows, differs by more than the noise."""
    fit = chosen.fit
    squares = (fit.values - other.fit.values) ** 2
    allowed = (DIFFERENT_SIGMAS * chosen.sigma_scale) ** 2 * fit.variances + 1e-12
    differs: Bools = (squares > allowed)[fit.of_state, 1]
    flows = squares[fit.of_flows].sum(axis=1) > allowed[fit.of_flows].sum(axis=1)
    differs[chosen.fitter.topology.network.branches.ends[:, flows]] = True
    return differs


def _tried(
    explanation: Callable[..., Explanation],
    attempt: Attempt,
    elements: list[int] | list[tuple[int, int]],
    most: int = MOST_TRIED,
) -> Iterator[Explanation]:
    for element in elements[:most]:
        with suppress(NoSolutionError):
            yield explanation(attempt, element)


def _explains(found: Explanation, before: Attempt) -> bool:
    """It must account for the misfit where it is, and not merely lower the cost."""
    after = found.after
    allowed = max(before.limit, before.scores[before.worst] / 10)
    if found.kind == "meter":
        misfit = 0.0
    elif found.kind == "shunt":
        misfit = after.misfit_at_buses[found.elements[0]]
    else:
        misfit = after.misfit_at_branches[found.elements[0]]
    is_cheaper = after.fit.cost < before.fit.cost - before.limit**2 / 2
    return bool(is_cheaper and max(misfit, after.scores[before.worst]) <= allowed)


def _start(attempt: Attempt) -> OperatingPoint:
    return attempt.fit.point if attempt.scores.max() < WILD_SIGMAS else attempt.problem.model


def _without_meter(attempt: Attempt, quantity: tuple[int, int]) -> Explanation:
    slots = attempt.slots_behind(*quantity)
    after = attempt.problem.without(slots).attempt(_start(attempt))
    return Explanation("meter", slots, after, PENALTY["meter"])


def _contradicted_breakers(attempt: Attempt) -> list[int]:
    """The branches beside a large misfit that are open with a flow, or closed with none."""
    problem = attempt.problem
    slots = problem.equations.slots[problem.equations.group("flow")]
    sigmas = np.nan_to_num(abs(problem.values[slots] / problem.sigma[slots]), nan=-1)
    largest = largest_by_branch(sigmas)
    contradicts = (largest >= 0) & ((largest > FLOWING_SIGMAS) != problem.model.branch_closed)
    misfit = attempt.misfit_at_branches * contradicts
    suspects = np.flatnonzero(misfit > max(attempt.limit, attempt.scores.max() / 2))
    worst_first: list[int] = suspects[np.argsort(-misfit[suspects])][:MOST_TRIED].tolist()
    return worst_first


def _unless_radial(attempt: Attempt, branches: list[int]) -> list[int]:
    """Cutting buses off would explain any meter there, so it needs a flow of zero to show it."""
    return [branch for branch in branches if branch not in attempt.fitter.topology.bridges]


def _with_breaker(attempt: Attempt, branch: int) -> Explanation:
    problem = attempt.problem
    closed = problem.model.branch_closed.copy()
    closed[branch] ^= True
    model = replace(problem.model, branch_closed=closed)
    after = replace(problem, model=model).attempt(problem.model)
    has_voltage = problem.values[problem.equations.points.span["bus.vm"]] > LIVE_VM
    cut_off = attempt.fitter.topology.energised & ~after.fitter.topology.energised
    if (has_voltage & cut_off).any():
        raise NoSolutionError("it would cut off a bus that has a voltage")
    return Explanation("breaker", [branch], after, PENALTY["breaker"])


def _with_tap(attempt: Attempt, branch: int) -> Explanation:
    reported = attempt.problem.model.tap_ratio[branch]

    def moved(model: OperatingPoint, change: float) -> OperatingPoint:
        ratio = model.tap_ratio[branch] + np.clip(change, -MOST_TAP_CHANGE / 2, MOST_TAP_CHANGE / 2)
        if abs(ratio - reported) > MOST_TAP_CHANGE:
            raise NoSolutionError("no tap reaches that far")
        return replace(model, tap_ratio=replaced(model.tap_ratio, np.array([branch]), ratio))

    after, _, spread = _estimated(attempt, lambda screen: screen.tap_direction(branch), moved)
    return Explanation("tap", [branch], after, PENALTY["tap"], spread)


def _with_shunt(attempt: Attempt, bus: int) -> Explanation:
    """One that is switched off is as sharp an explanation as a breaker."""
    network = attempt.fitter.topology.network

    def moved(model: OperatingPoint, change: float) -> OperatingPoint:
        susceptance = network.shunts(model).imag
        susceptance[bus] += change
        return network.with_shunts(model, susceptance)

    after, sigma, spread = _estimated(attempt, lambda screen: screen.shunt_direction(bus), moved)
    estimated = network.shunts(after.problem.model).imag[bus]
    if abs(estimated) > 3 * sigma:
        return Explanation("shunt", [bus], after, PENALTY["shunt"], spread)
    switched_off = replace(after.problem, model=moved(after.problem.model, -estimated))
    return Explanation("shunt", [bus], switched_off.attempt(after.fit.point), PENALTY["breaker"])


def _estimated(
    attempt: Attempt,
    direction: Callable[[Screen], Floats],
    moved: Callable[[OperatingPoint, float], OperatingPoint],
) -> tuple[Attempt, float, Floats]:
    """Gauss-Newton on one setting. Returns the fit, the setting's sigma and its spread."""
    for _ in range(MOST_ROUNDS):
        screen = Screen(attempt)
        change, sigma, slopes = screen.size_of(direction(screen))
        if abs(change) < sigma / 100:
            return attempt, sigma, slopes * sigma
        problem = replace(attempt.problem, model=moved(attempt.problem.model, change))
        attempt = problem.attempt(attempt.fit.point)
    raise NoSolutionError("the setting did not settle")
