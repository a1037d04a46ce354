"""What the search asks of an objective. Each objective is a file of its own."""

from collections.abc import Iterable
from typing import Protocol

from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.redispatch.sensitivities import Adjoint, Cut
from opsbus.analysis.redispatch.trial import Targets
from opsbus.grid.network import OperatingPoint


class Goal(Protocol):
    price: float  # about what one per unit of output adds to the objective
    precision: float  # the relative change in the objective at which the search has settled

    def value(self, flow: PowerFlow) -> float: ...

    def restart(self) -> None:
        """Forget what earlier steps taught, because the targets have changed."""

    def propose(
        self, now: Adjoint, targets: Targets, cuts: Iterable[Cut], reach: float
    ) -> OperatingPoint:
        """The next dispatch, with each control within `reach` of its range from `now`.

        It respects the intact grid's targets and the cuts as far as their penalties pay for.
        Raises NoSolutionError.
        """

    def repair(self, now: Adjoint, targets: Targets) -> OperatingPoint | None:
        """A dispatch close to `now` that mends what a step's error did to the intact grid."""
