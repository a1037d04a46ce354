"""Averages the estimates of a steady grid, and starts again when the grid moves.

Each scan moves the average by a gain that falls from 1 to 1/MEMORY_SCANS. Its innovation is how far
it is from the average, in sigmas. One large innovation shows a step, and a run of small ones on the
same side shows a ramp that the average has begun to lag.
"""

from dataclasses import dataclass, replace

import numpy as np

from opsbus.analysis.estimation.attempts import threshold
from opsbus.analysis.estimation.solve import Estimate
from opsbus.arrays import Floats
from opsbus.grid.network import OperatingPoint

MEMORY_SCANS = 8  # which leaves a quarter of the noise
DRIFT_GAIN = 0.3
EXACT_BELOW = 0.05  # of the sigmas; a feed this quiet is a simulator's, and has no noise to average
JUMP_SIGMAS = 8
LEAST_SIGMA = 1e-5  # per unit: ten times the estimator's tolerance
_AVERAGED = "vm", "va", "load_p", "load_q", "gen_p", "gen_q", "gen_vm", "tap_ratio"


@dataclass(frozen=True, eq=False)
class Track:
    point: OperatingPoint
    watched: Floats  # voltages, flows and outputs
    drift: Floats  # the recent mean of their innovations
    scans: float
    variance_share: float  # of one scan's, that is left in the average
    noise: float  # the meters' scatter over their sigmas, in recent scans
    has_jumped: bool  # in the last scan, by far more than the noise

    @property
    def is_exact(self) -> bool:
        return self.noise < EXACT_BELOW


def follow(last: Track | None, found: Estimate, fresh_share: float = 1.0) -> Track:
    """`fresh_share` is the share of the measurements that no earlier estimate has used."""
    watched, sigma = _watched(found)
    noise = found.attempt.noise
    if last and min(noise, last.noise) >= EXACT_BELOW:
        noise = last.noise + (noise - last.noise) / MEMORY_SCANS
    fresh = Track(found.point, watched, 0 * watched, 1.0, 1.0, noise, has_jumped=True)
    if not last or last.is_exact or fresh.is_exact or _is_another_model(last.point, found):
        return fresh

    sigma = np.maximum(sigma * max(1, noise), LEAST_SIGMA)
    innovation = (watched - last.watched) / (sigma * np.sqrt(1 + last.variance_share))
    drift = last.drift + DRIFT_GAIN * fresh_share * (innovation - last.drift)
    limit = threshold(len(watched))
    largest = float(abs(innovation).max())
    if largest > limit or abs(drift).max() > limit * np.sqrt(DRIFT_GAIN / (2 - DRIFT_GAIN)):
        return replace(fresh, has_jumped=largest > JUMP_SIGMAS)

    scans = min(last.scans + fresh_share, MEMORY_SCANS)
    gain = fresh_share / scans
    before = _turned(last.point, found)
    averages = {
        name: getattr(before, name) + gain * (getattr(found.point, name) - getattr(before, name))
        for name in _AVERAGED
    }
    return Track(
        replace(found.point, **averages),
        last.watched + gain * (watched - last.watched),
        drift,
        scans,
        (1 - gain) ** 2 * last.variance_share + gain / scans,
        noise,
        has_jumped=False,
    )


def _watched(found: Estimate) -> tuple[Floats, Floats]:
    """The values, and their sigmas for meters that are as good as they are said to be."""
    fit = found.attempt.fit
    values = [found.point.vm, fit.values[fit.of_flows].ravel(), found.point.gen_p]
    variances = [found.variances[fit.of_state, 1], found.variances[fit.of_flows].ravel()]
    sigma = np.append(np.sqrt(np.concatenate(variances)), found.unit_sigma)
    return np.concatenate(values), sigma


def _is_another_model(last: OperatingPoint, found: Estimate) -> bool:
    """A tap or a shunt that is estimated differs in every scan."""
    point = found.point
    moved_taps = np.flatnonzero(last.tap_ratio != point.tap_ratio) + 1
    shunts = [(one.shunt_change, one.other_shunt_change) for one in (last, point)]
    return bool(
        last.switching != point.switching
        or {*moved_taps.tolist()} - {tap.id for tap in found.wrong_taps}
        or (shunts[0] != shunts[1] and not found.wrong_shunts)
    )


def _turned(last: OperatingPoint, found: Estimate) -> OperatingPoint:
    """To the new estimate's reference, because the zero of phasors drifts."""
    island = found.topology.island
    turn = np.bincount(island, found.point.va - last.va) / np.bincount(island)
    return replace(last, va=last.va + turn[island])
