"""How insecure a dispatch is, so that advice can be held to what it promised."""

from dataclasses import dataclass, replace

import numpy as np

from opsbus.analysis.contingency.assessment import Assessment
from opsbus.analysis.stability.study import Stability
from opsbus.bus.inputs import Noise
from opsbus.runtime.evidence import Sigmas

NO_WORSE = 0.02  # of a limit's scale
MORE_BY = 1.1  # a large grid has many limits that a small change in load carries back and forth
NOISE_SIGMAS = 4  # of the averaged state


@dataclass(frozen=True)
class Leftover:
    is_secure: bool
    violations: int
    diverged: int
    insecure: int
    worst_excess: float
    faults: frozenset[str]  # those that are not stable
    is_noisy: bool

    @classmethod
    def of(
        cls, assessment: Assessment, stability: Stability | None, noise: Noise | None = None
    ) -> "Leftover":
        """With `noise`, a limit that is passed by less than it does not count."""
        network = assessment.base.network
        normal = assessment.normal_limits.accepted
        violations = [one for one in assessment.intact_violations if not one.known]
        if noise:
            sigmas = Sigmas(normal, noise)
            allowed = NOISE_SIGMAS * noise.share
            violations = [one for one in violations if sigmas.passed_by(one) > allowed]
            margin = allowed * sigmas.per_unit
            normal = normal.tightened(-margin / normal.scale)
            limits = assessment.limits
            assessment = replace(assessment, limits=limits.tightened(-margin / limits.scale))
        after = assessment.excess
        if noise:  # a voltage on the way to a collapse magnifies the noise, and may as well diverge
            after = after[assessment.violated["element"] < len(network.branches)]
        now = normal.excess(slice(None), normal.values(assessment.base))
        outcomes = stability.outcomes if stability else ()
        faults = frozenset(one.id for one in outcomes if not one.stable)
        is_insecure = violations or faults or assessment.insecure or not assessment.known.all()
        return cls(
            not is_insecure and (bool(noise) or assessment.secure),
            len(violations),
            len(assessment.newly_diverged),
            assessment.insecure,
            float(np.append(now, after).max(initial=0)),
            faults,
            bool(noise),
        )

    def is_no_worse_than(self, first: "Leftover") -> bool:
        return (
            self.violations <= MORE_BY * first.violations
            and self.insecure <= MORE_BY * first.insecure
            and (self.is_noisy or self.diverged <= MORE_BY * first.diverged)
            and self.worst_excess <= first.worst_excess + NO_WORSE
            and self.faults <= first.faults
        )
