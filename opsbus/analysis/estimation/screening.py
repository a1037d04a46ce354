"""Which taps, breakers, shunts and meters could explain a misfit, to first order.

An error in the model changes the quantities by a·d, for a known direction d and an unknown size a.
With W the weights and r the residuals, its Lagrange multiplier is λ = dᵀ·W·r. Allowing for it would
lower the cost by λ² / var(λ), at a = λ / var(λ). See Zhu and Abur, "Identification of network
parameter errors", IEEE Transactions on Power Systems 21(2), 2006.

The variances of all the multipliers come at once from a few fits to made-up noise.
"""

from functools import cached_property

import numpy as np

from opsbus.analysis.estimation.attempts import Attempt
from opsbus.arrays import Complexes, Floats, Ints
from opsbus.grid.admittance import branch_admittances, branch_flows, by_ratio

PROBES = 32  # which gives each variance within about a quarter
LEAST_SHARE = 0.2  # of the worst residual's square, that a candidate must account for
_INJECTIONS = "injection", "units", "model"


class Screen:
    def __init__(self, attempt: Attempt) -> None:
        self.attempt = attempt
        self.fit = attempt.fit
        self.group = attempt.problem.equations.group
        self.network = attempt.fitter.topology.network

    def tap_direction(self, branch: int) -> Floats:
        direction = np.zeros(len(self.fit.values), complex)
        ends = self.network.branches.ends[:, branch]
        for end, bus, change in zip(("from", "to"), ends, self._by_ratio[:, branch], strict=True):
            direction[self.group(end).start + branch] = change
            direction[self._injection_rows(bus)] += change
        return direction.view(float).reshape(-1, 2)

    def shunt_direction(self, bus: int) -> Floats:
        direction = np.zeros_like(self.fit.values)
        direction[self._injection_rows(bus), 1] = -(self.fit.point.vm[bus] ** 2)
        return direction

    def size_of(self, direction: Floats) -> tuple[float, float, Floats]:
        """The error's best size, its sigma, and how the fitted values move with that size."""
        unexplained = direction - self.fit.gain.fitted_change(direction)
        variance = max(float((self.fit.weights * unexplained**2).sum()), 1e-12)
        return float((direction * self.fit.pulls).sum() / variance), variance**-0.5, unexplained

    def candidates(self) -> dict[str, Ints]:
        """By kind, best first: the elements whose error could be behind the worst residual."""
        weights = self.fit.weights
        sigma = np.where(weights > 0, weights, np.inf) ** -0.5
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, *weights.shape))
        probed = [self._multipliers(self._pulls_of(sigma * sign)) for sign in signs]
        present = self._multipliers(self.fit.pulls)
        of_worst = self._multipliers(self._pulls_of_worst)
        worst = self.attempt.worst
        found: dict[str, Ints] = {}
        for kind, multiplier in present.items():
            variance = np.mean([probe[kind] ** 2 for probe in probed], axis=0) + 1e-9
            gain = (multiplier**2 / variance).sum(axis=1)
            removed = (of_worst[kind] * multiplier / variance).sum(axis=1) * weights[worst]
            explains = removed / self.fit.pulls[worst] > LEAST_SHARE
            enough = np.flatnonzero(
                explains & (gain > LEAST_SHARE * self.attempt.scores[worst] ** 2)
            )
            found[kind] = enough[np.argsort(-gain[enough], kind="stable")]
        return found

    def rival_meters(self) -> list[tuple[int, int]]:
        """Those whose residuals go so closely with the worst that either could be the bad one."""
        fit = self.fit
        worst = self.attempt.worst
        variance = (fit.weights * fit.redundancy).clip(min=1e-12)
        covariance = self._pulls_of_worst * fit.weights[worst]
        correlation = abs(covariance) / np.sqrt(variance * variance[worst])
        scores = self.attempt.scores * (correlation > 0.7)
        scores[worst] = 0
        close = np.flatnonzero(scores > 0.7 * self.attempt.scores[worst])
        return [
            divmod(k, 2) for k in close[np.argsort(-scores.flat[close], kind="stable")].tolist()
        ]

    @cached_property
    def _pulls_of_worst(self) -> Floats:
        change = np.zeros_like(self.fit.values)
        change[self.attempt.worst] = 1 / self.fit.weights[self.attempt.worst]
        return self._pulls_of(change)

    def _pulls_of(self, change: Floats) -> Floats:
        return self.fit.weights * (change - self.fit.gain.fitted_change(change))

    def _multipliers(self, pulls: Floats) -> dict[str, Floats]:
        """A row for each element. A breaker has two: for the MW and the Mvar that it would pass."""
        as_power = pulls.view(complex).ravel()
        at_bus = np.sum([as_power[self.group(name)] for name in _INJECTIONS], axis=0)
        at_ends = as_power[self.group("flow")].reshape(2, -1) + at_bus[self.network.branches.ends]
        return {
            "tap": (at_ends.conj() * self._by_ratio).real.sum(axis=0)[:, None],
            "breaker": (at_ends[0] - at_ends[1]).view(float).reshape(-1, 2),
            "shunt": (at_bus.imag * self._has_shunt)[:, None],
        }

    @cached_property
    def _has_shunt(self) -> Floats:
        has_shunt = (self.network.buses.shunt_b != 0) | (
            self.network.shunts(self.fit.point).imag != 0
        )
        has_shunt[[shunt.bus for shunt in self.network.switched_shunts]] = True
        return np.asarray(has_shunt, float)

    @cached_property
    def _by_ratio(self) -> Complexes:
        """The derivative of the power at each end of each transformer by its ratio."""
        branches = self.network.branches
        ratio = self.fit.point.tap_ratio
        in_service = self.attempt.fitter.topology.in_service
        y = by_ratio(branches, branch_admittances(branches, ratio, in_service), ratio, in_service)
        return branch_flows(branches, y, self.fit.point.voltage) * branches.is_transformer

    def _injection_rows(self, bus: int) -> list[int]:
        return [self.group(name).start + bus for name in _INJECTIONS]
