"""The worker's job: estimate a scan, add it to the track, and make the messages."""

from dataclasses import dataclass

import numpy as np

from opsbus.analysis.estimation.solve import Estimate, estimate
from opsbus.analysis.estimation.tracking import Track, follow
from opsbus.analysis.resident import held
from opsbus.arrays import Floats, Ints
from opsbus.bus.columns import state_columns
from opsbus.bus.inputs import Noise, State
from opsbus.bus.outputs import MOST_LISTED, BranchSigma, BusSigma, EstimateResult
from opsbus.grid.network import OperatingPoint
from opsbus.runtime.solver import timed


@dataclass(frozen=True)
class Job:
    model: str
    values: Floats
    sigma: Floats
    repeats: Ints
    is_settling: bool  # after a switching
    fresh_share: float
    prior: OperatingPoint
    track: Track | None


def solve(job: Job) -> tuple[EstimateResult, State | None, Track | None]:
    network = held(job.model)
    found, outcome = timed(
        lambda: estimate(
            network,
            job.prior,
            job.values,
            job.sigma,
            repeats=job.repeats,
            may_fill_most=job.is_settling,
            known_noise=job.track.noise if job.track else 1.0,
        )
    )
    if not found:
        return EstimateResult(**outcome), None, None
    track = follow(job.track, found, job.fresh_share)
    findings = found.findings()
    state = State(
        time=0,
        model=job.model,
        unobservable=findings["unobservable"],
        suspect_buses=findings["suspect_buses"],
        noise=None if track.is_exact else _noise(found, track),
        **state_columns(network, track.point),
    )
    for name in ("unobservable", "suspect_buses", "critical_points"):
        findings[name] = findings[name][:MOST_LISTED]
    sigma_mva = (found.flow_sigma * network.base_mva).tolist()
    result = EstimateResult(
        **outcome,
        **findings,
        bad_points=found.bad,
        misfit_sigmas=min(found.misfit / found.attempt.sigma_scale, 1e9),
        buses=list(map(BusSigma, network.buses.id.tolist(), found.vm_sigma.tolist())),
        branches=list(map(BranchSigma, range(1, len(sigma_mva) + 1), sigma_mva)),
    )
    return result, state, track


def _noise(found: Estimate, track: Track) -> Noise:
    """A flow's size has the sigma of P or of Q, whichever way it points."""
    fit = found.attempt.fit
    scale = max(1.0, track.noise)
    to_mw = scale * found.topology.network.base_mva
    flow_sigma = np.sqrt(found.variances[fit.of_flows].max(axis=1))
    return Noise(
        vm_pu=(scale * np.sqrt(found.variances[fit.of_state, 1])).tolist(),
        branch_mva=(to_mw * flow_sigma).tolist(),
        gen_mw=(to_mw * found.unit_sigma).tolist(),
        share=min(1.0, float(np.sqrt(track.variance_share))),
    )
