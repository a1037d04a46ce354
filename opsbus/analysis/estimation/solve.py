"""An estimate that has been checked for wrong breakers and bad meters."""

from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from opsbus.analysis.estimation.equations import equations_of
from opsbus.analysis.estimation.fitting import Fit, Fitter
from opsbus.analysis.estimation.units import LEAST_WRONG, wrong_injections, wrong_readings
from opsbus.analysis.powerflow.solve import flat_start
from opsbus.arrays import Bools, Floats, Ints
from opsbus.errors import NoSolutionError
from opsbus.grid.findings import BadPoint
from opsbus.grid.injections import has_load, split_injection
from opsbus.grid.loads import drawn_load, link_injection, with_drawn_load
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.topology import Topology, recent_topology

FALSE_ALARMS = 0.005  # the share of clean frames that may lose a good point
MOST_BAD, MOST_BREAKERS = 30, 5
WILD_SIGMAS, LIVE_VM = 100, 0.5
FLOWING_SIGMAS = 4  # a flow beyond this is not zero


class UnobservableError(NoSolutionError):
    def __init__(self, buses: list[int], energised: int) -> None:
        super().__init__(
            f"{len(buses)} of {energised} energised buses are unobservable: too many to fill in"
        )
        self.details = {"unobservable": buses}


@dataclass(frozen=True, eq=False)
class Estimate:
    topology: Topology
    point: OperatingPoint  # its loads and outputs balance its voltages
    iterations: int
    measurements: int
    cost: float  # the sum of squared errors, in sigmas
    bad: list[BadPoint]
    unobservable: Bools
    wrong_status: list[int]  # branches whose flows overruled their status


def estimate(
    network: Network,
    prior: OperatingPoint,
    values: Floats,
    sigma: Floats,
    *,
    may_fill_most: bool = False,
) -> Estimate:
    """From values (NaN where there is none) and sigmas by slot, each in its point's unit.

    `prior`, the last good state or the model's, gives the start and whatever is not measured.
    """
    points = equations_of(network).points
    with np.errstate(all="ignore"):
        try:
            found = _Estimation(network, prior, values, sigma, may_fill_most).run()
        except NoSolutionError as failure:
            if reason := wrong_readings(points, values):
                failure.args = (f"{failure}; {reason}",)
            raise
        reason = wrong_injections(found.topology, found.point)
        if reason or len(found.bad) >= LEAST_WRONG:
            reason = wrong_readings(points, values) or reason
    if reason:
        raise NoSolutionError(reason)
    return found


def threshold(count: int) -> float:
    """The normalised residual that the largest of `count` good ones rarely passes."""
    return -NormalDist().inv_cdf(FALSE_ALARMS / 2 / max(1, count))


class _Attempt(NamedTuple):
    fitter: Fitter
    fit: Fit
    is_rough: bool
    scores: Floats  # how far each measurement is out of line, in standard deviations


def _by_branch(flows: Floats) -> Floats:
    """The largest of each branch's four values."""
    largest: Floats = flows.reshape(2, -1, 2).max(axis=(0, 2), initial=-1)
    return largest


class _Estimation:
    def __init__(
        self,
        network: Network,
        prior: OperatingPoint,
        values: Floats,
        sigma: Floats,
        may_fill_most: bool,
    ):
        self.network, self.equations, self.may_fill_most = (
            network,
            equations_of(network),
            may_fill_most,
        )
        self.points = points = self.equations.points
        self.values, self.sigma = values / points.unit, sigma / points.unit

        def position(kind: str, last: Floats | Bools) -> Floats:
            return np.where(np.isfinite(values[points.span[kind]]), values[points.span[kind]], last)

        self.prior = replace(
            prior,
            branch_closed=position("branch.closed", prior.branch_closed) > 0,
            gen_online=position("gen.online", prior.gen_online) > 0,
            tap_ratio=position("branch.tap", prior.tap_ratio),
        )
        self.iterations = 0

    def run(self) -> Estimate:
        bad: list[BadPoint] = []
        wrong_status: list[int] = []
        attempt = self._attempt(self.prior, start=self.prior)
        limit = threshold(int(attempt.fitter.measured.sum()))
        while attempt.scores.max() > limit or attempt.is_rough:
            if overruled := self._overrule_a_breaker(attempt, limit, wrong_status):
                attempt = overruled
                continue
            if len(bad) >= MOST_BAD or attempt.scores.max() <= limit:
                raise NoSolutionError(
                    f"the measurements do not fit the model, even without the worst {len(bad)}"
                )
            score = float(attempt.scores.max())
            for slot in self._slots(
                attempt.fitter.topology, *divmod(int(attempt.scores.argmax()), 2)
            ):
                value, self.values[slot] = self.values[slot] * self.points.unit[slot], np.nan
                bad.append(BadPoint(self.points.names[slot], float(value), score))
            # A wild meter can drag a fit far enough to make it a poor start.
            start = attempt.fit.point if score < WILD_SIGMAS else self.prior
            attempt = self._attempt(attempt.fitter.prior, start)
        return self._result(attempt.fitter, attempt.fit, bad, wrong_status)

    def _attempt(self, prior: OperatingPoint, start: OperatingPoint) -> _Attempt:
        """If least squares fails from `start` and from a cold start, a rough but robust fit."""
        topology = recent_topology(self.network, prior)
        fitter = Fitter(self.equations, topology, prior, self.values, self.sigma)
        unobservable, energised = fitter.seen.unobservable, int(topology.energised.sum())
        if not energised or (2 * unobservable.sum() > energised and not self.may_fill_most):
            raise UnobservableError(self.network.buses.id[unobservable].tolist(), energised)
        is_rough = False
        try:
            fit = fitter.fit(start)
        except NoSolutionError:
            cold = flat_start(topology, prior)
            try:
                fit = fitter.fit(cold)
            except NoSolutionError:
                fit, is_rough = fitter.fit(cold, robust=True), True
        self.iterations += fit.iterations
        return _Attempt(fitter, fit, is_rough, abs(fit.errors) if is_rough else fit.normalised)

    def _overrule_a_breaker(
        self, attempt: _Attempt, limit: float, wrong_status: list[int]
    ) -> _Attempt | None:
        """Try the opposite status where a branch is open with a flow, or closed with none.

        It must account for the misfit at that branch, and not merely lower the cost.
        """
        prior, slots = attempt.fitter.prior, self.equations.slots[self.equations.group("flow")]
        sigmas = _by_branch(np.nan_to_num(abs(self.values[slots] / self.sigma[slots]), nan=-1))
        contradicts = (sigmas >= 0) & ((sigmas > FLOWING_SIGMAS) != prior.branch_closed)
        contradicts[wrong_status] = False
        misfit = self._misfit_around_branches(attempt) * contradicts
        suspects = np.flatnonzero(misfit > max(limit, attempt.scores.max() / 2))
        for branch in suspects[np.argsort(-misfit[suspects])][:MOST_BREAKERS].tolist():
            closed = prior.branch_closed ^ (np.arange(len(misfit)) == branch)
            with suppress(NoSolutionError):
                other = self._attempt(replace(prior, branch_closed=closed), self.prior)
                explains = self._misfit_around_branches(other)[branch] <= max(
                    limit, misfit[branch] / 10
                )
                has_voltage = self.values[self.points.span["bus.vm"]] > LIVE_VM
                cut_off = attempt.fitter.topology.energised & ~other.fitter.topology.energised
                if (has_voltage & cut_off).any():
                    continue
                if explains and other.fit.cost < attempt.fit.cost - limit**2:
                    wrong_status.append(branch)
                    return other
        return None

    def _misfit_around_branches(self, attempt: _Attempt) -> Floats:
        """The highest score among each branch's flows and the injections at its ends."""
        group, branches, scores = self.equations.group, self.network.branches, attempt.scores
        at_bus = np.maximum(scores[group("injection")], scores[group("units")]).max(axis=1)
        at_ends = np.maximum(at_bus[branches.from_bus], at_bus[branches.to_bus])
        return np.asarray(np.maximum(_by_branch(scores[group("flow")]), at_ends))

    def _slots(self, topology: Topology, row: int, part: int) -> list[int]:
        """The points behind a quantity. The units on one bus cannot be told apart."""
        if (slot := self.equations.slots[row, part]) >= 0:
            return [int(slot)]
        here = self.network.generators.bus == row - self.equations.group("units").start
        units: Ints = np.flatnonzero(topology.running & here)
        return [self.points.span[("gen.p", "gen.q")[part]].start + int(unit) for unit in units]

    def _result(
        self, fitter: Fitter, fit: Fit, bad: list[BadPoint], wrong_status: list[int]
    ) -> Estimate:
        topology, prior = fitter.topology, fitter.prior
        injection = fit.values[self.equations.group("injection")].T * topology.energised
        loaded, p, q = (
            has_load(self.network, prior),
            *(self.values[self.points.span[k]] for k in ("gen.p", "gen.q")),
        )
        last, link = (
            drawn_load(self.network, fit.point),
            link_injection(self.network) * topology.energised,
        )
        load_p, gen_p = split_injection(topology, injection[0] - link.real, last.real, loaded, p)
        load_q, gen_q = split_injection(topology, injection[1] - link.imag, last.imag, loaded, q)
        gen_vm = topology.setpoints_at(fit.point.vm, prior.gen_vm)
        point = replace(fit.point, gen_p=gen_p, gen_q=gen_q, gen_vm=gen_vm)
        point = with_drawn_load(self.network, point, load_p, load_q)
        count = int(fitter.measured.sum())
        return Estimate(
            topology, point, self.iterations, count, fit.cost, bad, fit.unobservable, wrong_status
        )
