"""An estimate that has been checked for bad meters, and for wrong breakers, taps and shunts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from opsbus.analysis.estimation.attempts import Attempt, Problem
from opsbus.analysis.estimation.equations import equations_of, points_of
from opsbus.analysis.estimation.explanations import Explanation, explain
from opsbus.analysis.estimation.repeats import Readings
from opsbus.analysis.estimation.units import LEAST_WRONG, wrong_injections, wrong_readings
from opsbus.arrays import Bools, Floats, Ints
from opsbus.errors import NoSolutionError
from opsbus.grid.findings import BadPoint, WrongSetting
from opsbus.grid.injections import has_load, split_injection
from opsbus.grid.loads import drawn_load, link_injection, with_drawn_load
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.points import CURRENTS
from opsbus.grid.topology import Topology

MOST_BAD = 30
LOOSE_VM_SIGMA = 0.01  # per unit; five of these span a usual band's half
LOOSE_VM_TIMES = 3  # and so many times the best-known voltage's
LOOSE_FLOW_TIMES = 15  # the sigma of the coarsest meter of power
NO_REPEATS = np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Estimate:
    attempt: Attempt  # the last
    point: OperatingPoint  # its loads and outputs balance its voltages
    iterations: int
    variances: Floats  # of the fitted quantities, with the meters' stated sigmas
    misfit: float  # the largest normalised residual before anything was explained
    unobservable: Bools  # by bus
    bad: list[BadPoint]
    suspect: Bools  # by bus
    wrong_status: list[int]  # branches whose flows overruled their status
    wrong_taps: list[WrongSetting]
    wrong_shunts: list[WrongSetting]

    @property
    def topology(self) -> Topology:
        return self.attempt.fitter.topology

    @property
    def measurements(self) -> int:
        return int(self.attempt.fitter.measured.sum())

    @cached_property
    def vm_sigma(self) -> Floats:
        variance = self.variances[self.attempt.fit.of_state, 1] * self.topology.energised
        return np.asarray(np.sqrt(variance) * self.attempt.sigma_scale)

    @cached_property
    def flow_sigma(self) -> Floats:
        """Of each branch's complex power at its from end."""
        of_p, of_q = self.variances[self.attempt.fit.of_flows].T
        return np.asarray(np.sqrt(of_p + of_q) * self.attempt.sigma_scale)

    @cached_property
    def unit_sigma(self) -> Floats:
        """Of each unit's output, with the stated sigmas: its meter's, or else its bus's."""
        problem = self.attempt.problem
        span = problem.equations.points.span["gen.p"]
        at_bus = self.variances[problem.equations.group("injection"), 0]
        of_bus = np.sqrt(at_bus[self.topology.network.generators.bus])
        sigma = np.where(np.isfinite(problem.values[span]), problem.sigma[span], of_bus)
        return sigma * self.topology.running

    @cached_property
    def critical(self) -> list[str]:
        """The points whose errors no other measurement can reveal."""
        attempt = self.attempt
        is_critical = attempt.fitter.find_critical(attempt.fit)
        slots = [attempt.slots_behind(*quantity) for quantity in np.argwhere(is_critical).tolist()]
        names = attempt.problem.equations.points.names
        return [names[slot] for behind in slots for slot in behind]

    def findings(self) -> dict[str, Any]:
        """The fields that the report and the message share."""
        ids = self.topology.network.buses.id
        return {
            "iterations": self.iterations,
            "measurements": self.measurements,
            "unobservable": ids[self.unobservable].tolist(),
            "suspect_buses": ids[self.suspect].tolist(),
            "wrong_status": [branch + 1 for branch in self.wrong_status],
            "wrong_taps": self.wrong_taps,
            "wrong_shunts": self.wrong_shunts,
            "critical_points": self.critical,
            "noise_ratio": self.attempt.sigma_scale,
        }


def estimate(
    network: Network,
    prior: OperatingPoint,
    values: Floats,
    sigma: Floats,
    *,
    repeats: Ints = NO_REPEATS,
    may_fill_most: bool = False,
    known_noise: float = 1.0,
) -> Estimate:
    """From values (NaN where there is none) and sigmas by slot, each in its point's unit.

    Further meters on a point follow the slots, and `repeats` has the slot of each.
    `prior`, the last good state or the model's, gives the start and whatever is not measured.
    `known_noise` is the multiple of their sigmas by which the meters scattered in earlier scans.
    """
    points = points_of(network)
    by_slot = values[: len(points)], sigma[: len(points)]
    with np.errstate(all="ignore"):
        try:
            readings = Readings(points, values, sigma, repeats)
            found = _Estimation(network, prior, readings, may_fill_most, known_noise).run()
        except NoSolutionError as failure:
            if reason := wrong_readings(points, *by_slot):
                failure.args = (f"{failure}; {reason}",)
            raise
        reason = wrong_injections(found.topology, found.point)
        if reason or len(found.bad) >= LEAST_WRONG or found.attempt.sigma_scale > 1:
            reason = wrong_readings(points, *by_slot) or reason
    if reason:
        raise NoSolutionError(reason)
    return found


class _Estimation:
    def __init__(
        self,
        network: Network,
        prior: OperatingPoint,
        readings: Readings,
        may_fill_most: bool,
        known_noise: float,
    ) -> None:
        self.network = network
        self.readings = readings
        span = readings.points.span

        def position(kind: str, last: Floats | Bools) -> Floats:
            reported = readings.values[span[kind]]
            return np.where(np.isfinite(reported), reported, last)

        model = replace(
            network.with_shunts(prior, readings.values[span["bus.shunt"]]),
            branch_closed=position("branch.closed", prior.branch_closed) > 0,
            gen_online=position("gen.online", prior.gen_online) > 0,
            tap_ratio=position("branch.tap", prior.tap_ratio),
        )
        has_currents = any(np.isfinite(readings.values[span[kind]]).any() for kind in CURRENTS)
        equations = equations_of(network, has_currents=has_currents)
        self.reported = Problem(
            equations, model, readings.values, readings.sigma, may_fill_most, known_noise
        )
        self.bad: list[BadPoint] = []
        self.explained: list[Explanation] = []
        self.removed_at: list[list[int]] = []  # the buses of each meter that was left out
        self.suspect = np.zeros(len(network.buses), bool)
        self.iterations = 0

    def run(self) -> Estimate:
        attempt = self.reported.attempt(self.reported.model)
        misfit = float(attempt.scores.max())
        attempt = self._until_it_fits(attempt)
        if self.readings.disputed:
            attempt = self._until_it_fits(self._with_disputes_settled(attempt))
        self._doubt_clusters()
        return self._result(attempt, max([misfit, *(bad.residual for bad in self.bad)]))

    def _until_it_fits(self, attempt: Attempt) -> Attempt:
        self.iterations += attempt.fit.iterations
        while not attempt.fits:
            if len(self.explained) >= MOST_BAD or attempt.scores.max() <= attempt.limit:
                raise NoSolutionError(
                    f"the measurements do not fit the model, even without the worst {len(self.bad)}"
                )
            best, doubted = explain(attempt, self._changed("breaker"))
            if best.kind == "meter":
                self._note_removal(attempt, best.elements)
            self.explained.append(best)
            self.suspect |= doubted
            attempt = best.after
            self.iterations += attempt.fit.iterations
        return attempt

    def _changed(self, kind: str) -> list[int]:
        return list(dict.fromkeys(one.elements[0] for one in self.explained if one.kind == kind))

    def _note_removal(self, attempt: Attempt, slots: list[int]) -> None:
        for slot in slots:
            self.bad += self.readings.bad_points(slot, attempt.scores.max())
        self.removed_at.append(attempt.problem.equations.buses_of(attempt.worst[0]))

    def _with_disputes_settled(self, attempt: Attempt) -> Attempt:
        """The estimate without the meters that disagree decides between them."""
        fit = attempt.fit
        equations = attempt.problem.equations
        variances = fit.gain.fitted_variances(np.ones_like(fit.weights))
        values = attempt.problem.values.copy()
        for slot in self.readings.disputed:
            fitted = 0.0
            sigma = np.inf  # for a unit's meter, which has no quantity to itself
            for row, part in np.argwhere(equations.slots == slot).tolist():
                fitted = fit.values[row, part]
                sigma = np.sqrt(max(0, variances[row, part]))
            self.bad += self.readings.settle(slot, fitted, sigma, attempt.limit)
            values[slot] = self.readings.values[slot]
        return replace(attempt.problem, values=values).attempt(fit.point)

    def _doubt_clusters(self) -> None:
        """Meters seldom fail side by side. More likely, the model is wrong there."""
        places = {tuple(buses) for buses in self.removed_at}  # P and Q share a transducer
        from_bus, to_bus = self.network.branches.ends
        for buses in places:
            near = np.zeros_like(self.suspect)
            near[list(buses)] = True
            touching = near[from_bus] | near[to_bus]
            near[from_bus[touching]] = True
            near[to_bus[touching]] = True
            if sum(near[list(other)].any() for other in places) >= LEAST_WRONG:
                self.suspect |= near

    def _result(self, attempt: Attempt, misfit: float) -> Estimate:
        network = self.network
        fit = attempt.fit
        topology = attempt.fitter.topology
        variances = fit.variances
        for one in self.explained:
            if one.spread is not None:
                variances = variances + one.spread**2
        reported = self.reported.model
        taps = self._changed("tap")
        shunts = self._changed("shunt")
        mvar = [network.shunts(point).imag * network.base_mva for point in (reported, fit.point)]
        return Estimate(
            attempt,
            _with_injections(attempt),
            self.iterations,
            variances,
            misfit,
            attempt.fitter.seen.unobservable | _barely_seen(attempt),
            self.bad,
            self.suspect & topology.energised,
            self._changed("breaker"),
            [
                WrongSetting(k + 1, float(reported.tap_ratio[k]), float(fit.point.tap_ratio[k]))
                for k in taps
            ],
            [
                WrongSetting(int(network.buses.id[k]), float(mvar[0][k]), float(mvar[1][k]))
                for k in shunts
            ],
        )


def _barely_seen(attempt: Attempt) -> Bools:
    """The buses that the meters determine, but too loosely to judge a limit."""
    fit = attempt.fit
    topology = attempt.fitter.topology
    vm_sigma = np.sqrt(fit.variances[fit.of_state, 1])
    is_loose: Bools = vm_sigma > max(
        LOOSE_VM_SIGMA, LOOSE_VM_TIMES * vm_sigma.min(where=topology.energised, initial=1)
    )
    flow_variance = fit.variances[fit.of_flows, 0] + fit.variances[fit.of_flows, 1]
    loose_flows = flow_variance > (LOOSE_FLOW_TIMES * attempt.fitter.coarsest) ** 2
    ends = topology.network.branches.ends[:, loose_flows]
    is_beside_a_guess = attempt.fitter.seen.unobservable[ends].any(axis=0)
    is_loose[ends[:, ~is_beside_a_guess]] = True
    return is_loose & topology.energised


def _with_injections(attempt: Attempt) -> OperatingPoint:
    """The fitted point, with the loads and outputs that balance its voltages."""
    problem = attempt.problem
    fit = attempt.fit
    topology = attempt.fitter.topology
    network = topology.network
    span = problem.equations.points.span
    injection = fit.values[problem.equations.group("injection")].T * topology.energised
    link = link_injection(network) * topology.energised
    loaded = has_load(network, problem.model)
    last = drawn_load(network, fit.point)
    metered_p = problem.values[span["gen.p"]]
    metered_q = problem.values[span["gen.q"]]
    load_p, gen_p = split_injection(
        topology, injection[0] - link.real, last.real, loaded, metered_p
    )
    load_q, gen_q = split_injection(
        topology, injection[1] - link.imag, last.imag, loaded, metered_q
    )
    gen_vm = topology.setpoints_at(fit.point.vm, problem.model.gen_vm)
    point = replace(fit.point, gen_p=gen_p, gen_q=gen_q, gen_vm=gen_vm)
    return with_drawn_load(network, point, load_p, load_q)
