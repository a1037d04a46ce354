"""One weighted least-squares fit of the voltages to a set of measurements, by Gauss-Newton.

A bus with neither load nor running unit is held at zero injection by the method of multipliers: a
heavy weight, and a target that moves against what is left of the error. A weight large enough to
do it alone would ruin the gain matrix.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from opsbus.analysis.estimation.equations import Equations
from opsbus.analysis.estimation.observability import find_observability
from opsbus.arrays import Bools, Floats
from opsbus.errors import NoSolutionError
from opsbus.grid.admittance import branch_admittances
from opsbus.grid.injections import has_load
from opsbus.grid.loads import demand
from opsbus.grid.network import OperatingPoint
from opsbus.grid.topology import Topology
from opsbus.numerics.least_squares import Gain

TOLERANCE, ROUGH_TOLERANCE = 1e-6, 1e-3  # on the last step, in radians and per unit
ZERO_TOLERANCE = 1e-7  # on a zero injection, per unit
MAX_STEPS, LONGEST_STEP = 50, 0.5
KEEP_GAIN_BELOW = 5e-3  # after a step this short, the gain's factors still serve
EXACT_SIGMA, ASSUMED_SIGMA = 1 / 30, 300  # in typical sigmas of a power measurement
ASSUMED_VM_SIGMA = 0.05  # per unit
NO_REDUNDANCY = 1e-4  # a residual with less of its meter's variance than this can show no error
CRITICAL_REDUNDANCY = 0.01  # with less, an error of 45 sigmas passes the test
LEAST_CURRENT_SIGMAS = 5  # |I| has a corner at zero, at which Gauss-Newton would not settle
OUTLIER_SIGMAS = 5  # past this, a robust fit lowers a measurement's weight


@dataclass(frozen=True, eq=False)
class Fit:
    point: OperatingPoint  # with the fitted voltages
    iterations: int
    values: Floats  # the fitted quantities
    errors: Floats  # measured less fitted, in sigmas; 0 where there is no measurement
    weights: Floats
    pulls: Floats  # weights times residuals; at a zero injection, its Lagrange multiplier
    gain: Gain
    of_state: slice  # the rows of the voltages
    of_flows: slice  # and of the from ends

    @property
    def cost(self) -> float:
        return float((self.errors**2).sum())

    @cached_property
    def variances(self) -> Floats:
        """Of the fitted values: the measured ones, each bus's, and each from end's."""
        wanted = self.weights.copy()
        wanted[: 2 * self.of_state.stop] = 1  # the injections follow the voltages
        wanted[self.of_flows] = 1
        return self.gain.fitted_variances(wanted).clip(min=0)

    @cached_property
    def redundancy(self) -> Floats:
        """The share of an error in each measurement that shows in its residual."""
        return 1 - self.weights * self.variances

    @cached_property
    def normalised(self) -> Floats:
        """Each error over its own standard deviation, which is less than its meter's."""
        share = self.redundancy
        return np.where(
            share > NO_REDUNDANCY, abs(self.errors) / np.sqrt(share.clip(min=NO_REDUNDANCY)), 0
        )


class Fitter:
    """`values` and `sigma` are by slot, per unit. `prior` gives what they leave undetermined."""

    def __init__(
        self,
        equations: Equations,
        topology: Topology,
        prior: OperatingPoint,
        values: Floats,
        sigma: Floats,
        *,
        guesses_all: bool = False,
    ) -> None:
        """Meters that determine a state in principle may barely do so with the grid's own values.
        Then `guesses_all` steadies the fit, with a weak guess at all that has no meter.
        """
        self.equations, self.topology, self.prior = equations, topology, prior
        self.guesses_all = guesses_all
        self.target = np.append(values, np.nan)[equations.slots]
        self.sigma = np.append(sigma, np.nan)[equations.slots]
        voltage, model = equations.group("voltage"), equations.group("model")
        for name in ("voltage", "injection"):
            self.target[equations.group(name)][~topology.energised] = np.nan
        currents = self.target[equations.group("current")]
        currents[currents < LEAST_CURRENT_SIGMAS * self.sigma[equations.group("current")]] = np.nan
        unloaded = topology.energised & ~has_load(topology.network, prior)
        self._add_units(unloaded, values, sigma)
        self.measured = np.isfinite(self.target)
        powers = self.sigma[voltage.stop :][self.measured[voltage.stop :]]
        self.typical = typical = float(np.median(powers)) if len(powers) else 0.01

        self.exact = np.zeros_like(self.measured)
        self.exact[model][unloaded & (topology.network.at_buses(topology.running) == 0)] = True
        self.target[self.exact] = 0
        finest = self._finest_near(typical) if (powers < typical).any() else np.array([typical])
        np.copyto(self.sigma[model], EXACT_SIGMA * finest[:, None], where=self.exact[model])
        self.seen = find_observability(equations, topology, self.measured | self.exact)
        unknown = self.seen.unknown_injection
        if guesses_all:
            known = self.measured[equations.group("injection")] | self.exact[model]
            unknown = (
                ~(known | self.measured[equations.group("units")]) & topology.energised[:, None]
            )
        self._assume(unknown, ASSUMED_SIGMA * typical)
        if guesses_all:
            unmetered = np.isnan(self.target[voltage, 1])
            self.target[voltage, 1][unmetered] = np.where(prior.vm > 0, prior.vm, 1)[unmetered]
            self.sigma[voltage, 1][unmetered] = ASSUMED_VM_SIGMA
        self.coarsest = float(powers.max(initial=typical))  # of the sigmas of power

    def _finest_near(self, typical: float) -> Floats:
        """By bus: the least sigma of a power within a branch of it, or else the typical one."""
        group = self.equations.group
        branches = self.topology.network.branches
        sigma = np.where(self.measured, self.sigma, typical)
        sigma = np.minimum(sigma[:, 0], sigma[:, 1])
        at_bus = np.minimum(sigma[group("injection")], sigma[group("units")])
        around = sigma[group("from")], sigma[group("to")], *at_bus[branches.ends]
        finest = np.full(len(at_bus), typical)
        for buses in branches.ends:
            np.minimum.at(finest, buses, np.min(around, axis=0))
        return finest

    def _add_units(self, unloaded: Bools, values: Floats, sigma: Floats) -> None:
        """Where a bus has no load, its running units together measure its injection."""
        running, network = self.topology.running, self.topology.network
        buses, rows = unloaded & (network.at_buses(running) > 0), self.equations.group("units")
        for part, kind in enumerate(("gen.p", "gen.q")):
            span = self.equations.points.span[kind]
            total = network.at_buses(np.where(running, values[span], 0))
            self.target[rows, part] = np.where(buses, total, np.nan)
            self.sigma[rows, part] = np.sqrt(network.at_buses(sigma[span] ** 2 * running))

    def _assume(self, unknown: Bools, sigma: float) -> None:
        """Weak guesses at unknown injections, and a reference for what no meter fixes."""
        prior, topology = self.prior, self.topology
        voltage, model = self.equations.group("voltage"), self.equations.group("model")
        at_buses, running = topology.network.at_buses, topology.running
        drawn = demand(topology.network, prior)
        injection = [
            at_buses(prior.gen_p * running) - drawn.real,
            at_buses(prior.gen_q * running) - drawn.imag,
        ]
        self.target[model][unknown], self.sigma[model][unknown] = (
            np.transpose(injection)[unknown],
            sigma,
        )

        first_slack = np.zeros(len(prior.vm), bool)
        slack = np.flatnonzero(topology.slack)
        first_slack[slack[np.unique(topology.island[slack], return_index=True)[1]]] = True
        for part, usual in enumerate((prior.va, np.where(prior.vm > 0, prior.vm, 1))):
            has_meter = (
                np.bincount(topology.island, self.measured[voltage, part])[topology.island] > 0
            )
            held = (first_slack & ~has_meter) | ~topology.energised
            self.target[voltage, part][held] = usual[held]
            self.sigma[voltage, part][held] = sigma / ASSUMED_SIGMA / 1000

    def fit(self, start: OperatingPoint, *, robust: bool = False) -> Fit:
        """A robust fit comes close in spite of wild measurements, which then stand out."""
        used = np.isfinite(self.target)
        currents = self.equations.group("current")
        if used[currents].any():  # a current has no direction, so the powers must show it first
            powers = used.copy()
            powers[currents] = False
            start = self._fit(start, powers, robust=robust).point
        return self._fit(start, used, robust=robust)

    def _fit(self, start: OperatingPoint, used: Bools, *, robust: bool) -> Fit:
        equations = self.equations
        topology = self.topology
        shunts = topology.network.shunts(self.prior)
        y = branch_admittances(topology.network.branches, self.prior.tap_ratio, topology.in_service)
        terminals, angles = equations.terminals(y), (equations.group("voltage"), 0)
        target, sigma = np.where(used, self.target, 0), np.where(used, self.sigma, np.inf)
        va = start.va + self._turn(target[angles] - start.va, used[angles])
        vm, exact = np.where(start.vm > 0, start.vm, 1), np.flatnonzero(self.exact)
        weights, lengths = sigma**-2, [np.inf]
        gain: Any = None
        while True:
            power = terminals.power(va, vm)
            values = equations.values(power, shunts, va, vm)
            residuals, leaks = target - values, values.take(exact)
            residuals[angles] = _wrapped(residuals[angles])
            if _is_done(lengths, leaks, robust=robust):
                break
            if robust:
                outlying = self.measured * abs(residuals / sigma) / OUTLIER_SIGMAS
                weights = sigma**-2 / np.maximum(1, outlying)
            jacobian = equations.jacobian(power, shunts, vm)
            is_far = robust or lengths[-1] > KEEP_GAIN_BELOW
            renews = is_far or self.guesses_all or len(lengths) % 6 == 0
            if renews:
                gain = Gain(equations.layout, jacobian, weights, spent=gain)
            if not is_far and (self.guesses_all or not renews):
                target.flat[exact] -= leaks
                residuals.flat[exact] -= leaks
            step = gain.step(jacobian, residuals)
            lengths.append(abs(step).max())
            turn, rise = step.T / max(1, lengths[-1] / LONGEST_STEP)
            va, vm = va + turn, vm + rise
        va, vm, steps = va * topology.energised, vm * topology.energised, len(lengths) - 1
        if not (vm[topology.energised] > 0).all():
            raise NoSolutionError("the estimate ended at a voltage that is not positive")
        errors, point = self.measured * residuals / sigma, replace(self.prior, vm=vm, va=va)
        rows = equations.group("voltage"), equations.group("from")
        return Fit(point, steps, values, errors, weights, weights * residuals, gain, *rows)

    def find_critical(self, fit: Fit) -> Bools:
        """A fine meter among coarse ones only seems critical, so all are made equally coarse."""
        seems_critical: Bools = self.measured & (fit.redundancy < CRITICAL_REDUNDANCY)
        if not seems_critical.any():
            return seems_critical
        is_power = self.measured.copy()
        is_power[fit.of_state] = False
        weights = np.where(is_power, self.typical**-2, fit.weights)
        weights[self.exact] = (EXACT_SIGMA * self.typical) ** -2
        gain = Gain(self.equations.layout, fit.gain.jacobian, weights)
        redundancy = 1 - weights * gain.fitted_variances()
        return np.asarray(seems_critical & (redundancy < CRITICAL_REDUNDANCY))

    def _turn(self, difference: Floats, used: Bools) -> Floats:
        """By how much each island's start must turn to meet its phasors, whose zero drifts."""
        island = self.topology.island
        along, across = (np.bincount(island, f(difference) * used) for f in (np.cos, np.sin))
        turn: Floats = np.arctan2(across, along)[island]
        return turn


def _is_done(lengths: list[float], leaks: Floats, *, robust: bool) -> bool:
    """From the steps' lengths so far, and what is left at the zero injections."""
    last, steps = lengths[-1], len(lengths) - 1
    if robust and (last < ROUGH_TOLERANCE or steps == MAX_STEPS):
        return True
    if last < TOLERANCE and abs(leaks).max(initial=0) < ZERO_TOLERANCE:
        return True
    if steps == MAX_STEPS or np.isnan(last):
        raise NoSolutionError(f"the estimate did not converge in {steps} iterations")
    return False


def _wrapped(angle: Floats) -> Floats:
    return (angle + np.pi) % (2 * np.pi) - np.pi
