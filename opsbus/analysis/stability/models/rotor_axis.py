"""An axis of a rotor with two windings: one sets the transient flux, the other is a damper."""

from opsbus.analysis.stability.blocks import integrate
from opsbus.analysis.stability.unit import Unit
from opsbus.errors import InputError
from opsbus.numerics.tape import Signal


class Axis:
    """`current` is the stator's along this axis, signed so that it opposes the flux."""

    def __init__(
        self, unit: Unit, reactances: tuple[float, float, float, float], flux: float, current: float
    ) -> None:
        """From the synchronous, transient, subtransient and leakage reactances, and the start."""
        self.x, self.x1, x2, self.xl = reactances
        if not (self.x >= self.x1 >= x2 and self.x1 > self.xl >= 0):
            raise InputError("its reactances must fall from X to X' to X'', with Xl below X'")
        self.share = (x2 - self.xl) / (self.x1 - self.xl)
        self.transient = unit.diagram.variable(flux + (self.x1 - x2) * current)
        self.damper = unit.diagram.variable(flux - (x2 - self.xl) * current)
        self.flux = self.transient * self.share + self.damper * (1 - self.share)

    def winding_current(self, current: Signal, damper_s: float) -> Signal:
        """That of the transient winding, without saturation. It also gives the damper its rate."""
        drive = self.transient - self.damper - current * (self.x1 - self.xl)
        integrate(self.damper, drive, damper_s)
        reaction = current + drive * ((1 - self.share) / (self.x1 - self.xl))
        return self.transient + reaction * (self.x - self.x1)
