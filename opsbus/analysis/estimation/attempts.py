"""One set of measurements fitted to one model, and how well the two agree."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from statistics import NormalDist

import numpy as np

from opsbus.analysis.estimation.equations import Equations
from opsbus.analysis.estimation.fitting import Fit, Fitter
from opsbus.analysis.powerflow.solve import flat_start
from opsbus.arrays import Floats
from opsbus.errors import NoSolutionError
from opsbus.grid.network import OperatingPoint
from opsbus.grid.topology import recent_topology

FALSE_ALARMS = 0.005  # the share of clean frames that may lose a good point
LEAST_REDUNDANCY = 0.05  # a residual with less says little about the meters' noise
LEAST_RESIDUALS = 40  # fewer cannot tell noise from one gross error
NOISY_ABOVE = 1.2
MOST_NOISE = 4.0  # times the sigmas; past this, the measurements do not fit


class UnobservableError(NoSolutionError):
    def __init__(self, buses: list[int], energised: int) -> None:
        super().__init__(
            f"{len(buses)} of {energised} energised buses are unobservable: too many to fill in"
        )
        self.details = {"unobservable": buses}


def threshold(count: int) -> float:
    """The normalised residual that the largest of `count` good ones rarely passes."""
    return -NormalDist().inv_cdf(FALSE_ALARMS / 2 / max(1, count))


@dataclass(frozen=True, eq=False)
class Problem:
    """`values` and `sigma` are by slot, per unit. `model` has the switching, taps and shunts."""

    equations: Equations
    model: OperatingPoint
    values: Floats
    sigma: Floats
    may_fill_most: bool
    known_noise: float

    def without(self, slots: list[int]) -> "Problem":
        values = self.values.copy()
        values[slots] = np.nan
        return replace(self, values=values)

    def attempt(self, start: OperatingPoint) -> "Attempt":
        """If least squares fails from `start` and from a cold start, a rough but robust fit."""
        network = self.equations.points.network
        topology = recent_topology(network, self.model)
        new_fitter = partial(Fitter, self.equations, topology, self.model, self.values, self.sigma)
        fitter = new_fitter()
        unobservable = fitter.seen.unobservable
        energised = int(topology.energised.sum())
        if not energised or (2 * unobservable.sum() > energised and not self.may_fill_most):
            raise UnobservableError(network.buses.id[unobservable].tolist(), energised)
        try:
            return Attempt(self, fitter, fitter.fit(start), is_rough=False)
        except NoSolutionError:
            cold = flat_start(topology, self.model)
        with suppress(NoSolutionError):
            return Attempt(self, fitter, fitter.fit(cold), is_rough=False)
        fitter = new_fitter(guesses_all=True)
        try:
            return Attempt(self, fitter, fitter.fit(cold), is_rough=False)
        except NoSolutionError:
            return Attempt(self, fitter, fitter.fit(cold, robust=True), is_rough=True)


@dataclass(frozen=True, eq=False)
class Attempt:
    problem: Problem
    fitter: Fitter
    fit: Fit
    is_rough: bool

    @cached_property
    def scores(self) -> Floats:
        """How far each measurement is out of line, in standard deviations."""
        return abs(self.fit.errors) if self.is_rough else self.fit.normalised

    @cached_property
    def _telling_scores(self) -> Floats:
        is_telling = self.fitter.measured & (self.fit.redundancy > LEAST_REDUNDANCY)
        return self.scores.compress(is_telling.ravel())

    @cached_property
    def noise(self) -> float:
        """The meters' scatter over their sigmas. A few gross errors do not sway it."""
        if self.is_rough or not len(self._telling_scores):
            return 1.0
        scores = self._telling_scores
        by_median = np.median(scores) / NormalDist().inv_cdf(0.75)
        inside = scores[scores <= 3 * by_median]
        return float(np.sqrt(np.mean(inside**2) / 0.973))  # a normal's variance within 3 sigmas

    @cached_property
    def sigma_scale(self) -> float:
        """What the sigmas must be multiplied by: 1, unless the noise is clearly greater."""
        count = 0 if self.is_rough else len(self._telling_scores)
        if count < LEAST_RESIDUALS:
            return 1.0
        is_noisy = self.noise > 1.1 + 3 / np.sqrt(count)
        known = self.problem.known_noise if self.problem.known_noise > NOISY_ABOVE else 1.0
        return min(max(self.noise if is_noisy else 1.0, known), MOST_NOISE)

    @cached_property
    def limit(self) -> float:
        return threshold(int(self.fitter.measured.sum())) * self.sigma_scale

    @property
    def fits(self) -> bool:
        return not self.is_rough and self.scores.max() <= self.limit

    @cached_property
    def worst(self) -> tuple[int, int]:
        """The row and the part of the measurement that is furthest out of line."""
        return divmod(int(self.scores.argmax()), 2)

    @cached_property
    def misfit_at_buses(self) -> Floats:
        group = self.problem.equations.group
        scores = np.maximum(self.scores[group("injection")], self.scores[group("units")])
        return np.asarray(scores.max(axis=1))

    @cached_property
    def misfit_at_branches(self) -> Floats:
        """The highest score among each branch's flows and the injections at its ends."""
        at_ends = self.misfit_at_buses[self.fitter.topology.network.branches.ends].max(axis=0)
        flows = self.scores[self.problem.equations.group("flow")]
        return np.asarray(np.maximum(largest_by_branch(flows), at_ends))

    def slots_behind(self, row: int, part: int) -> list[int]:
        """The points behind a quantity. The units on one bus cannot be told apart."""
        equations = self.problem.equations
        topology = self.fitter.topology
        if equations.slots[row, part] >= 0:
            return [int(equations.slots[row, part])]
        here = topology.network.generators.bus == row - equations.group("units").start
        first = equations.points.span[("gen.p", "gen.q")[part]].start
        slots: list[int] = (first + np.flatnonzero(topology.running & here)).tolist()
        return slots


def largest_by_branch(flows: Floats) -> Floats:
    """The largest of each branch's four values."""
    largest: Floats = flows.reshape(2, -1, 2).max(axis=(0, 2), initial=-1)
    return largest
