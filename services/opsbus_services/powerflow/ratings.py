"""The ratings that have arrived as input, until they expire."""

import math

import numpy as np

from opsbus.bus.inputs import Rating
from opsbus.bus.outputs import KeptRatings, Ratings
from opsbus.errors import InputError
from opsbus.grid.network import Network
from opsbus_services.powerflow.checks import column, positions, required_column

MOST_TIMES_THE_MODELS = 150  # it catches kVA, which would hide every overload


class LiveRatings:
    def __init__(self, network: Network, kept: KeptRatings | None = None) -> None:
        self._network = network
        self._set(
            {branch: (normal, after, end) for branch, normal, after, end in kept.rows}
            if kept
            else {}
        )

    def _set(self, by_branch: dict[int, tuple[float, float, float]]) -> None:
        """By branch id: the normal and emergency ratings in MVA, and when they expire."""
        self._by_branch = by_branch
        rows = [(branch, *by_branch[branch]) for branch in sorted(by_branch)]
        self._next_expiry = min((row[3] for row in rows), default=math.inf)
        self.kept = KeptRatings(rows)
        self.in_force: Ratings | None = None
        if rows:
            branch, normal, emergency, _ = map(list, zip(*rows, strict=True))
            self.in_force = Ratings(branch, normal, emergency, self._network.base_mva)

    def apply(self, message: Rating, now: float) -> None:
        """Raises InputError, and then changes nothing."""
        network = self._network
        normal = required_column(message, "normal_mva", "branch")
        emergency = column(message, "emergency_mva", "branch")
        emergency = normal if emergency is None else np.where(emergency == 0, normal, emergency)
        branches = positions(network, message, "branch", "branch")
        if not len(branches):
            raise InputError("branch is empty")
        own = network.branches.rate_a[branches] * network.base_mva
        for is_wrong, cause in (
            (normal <= 0, "normal_mva must be above 0"),
            (emergency < normal, "emergency_mva is below normal_mva"),
            (
                (own > 0) & (emergency > MOST_TIMES_THE_MODELS * own),
                f"the rating is over {MOST_TIMES_THE_MODELS} times the model's; is it in kVA?",
            ),
        ):
            if is_wrong.any():
                raise InputError(f"branch {branches[is_wrong][0] + 1}: {cause}")
        expires = math.inf if message.expires is None else message.expires
        if expires <= now:
            raise InputError(f"expires is {expires:.15g}, which has passed; it is in Unix seconds")
        if now + 1e10 < expires < math.inf:
            raise InputError(f"expires is {expires:.15g}, centuries ahead; is it in milliseconds?")
        rows = zip(message.branch, normal.tolist(), emergency.tolist(), strict=True)
        self._set(self._by_branch | {branch: (mva, after, expires) for branch, mva, after in rows})

    def expire(self, now: float) -> bool:
        """Whether any has gone."""
        if now < self._next_expiry:
            return False
        self._set({branch: one for branch, one in self._by_branch.items() if one[2] > now})
        return True
