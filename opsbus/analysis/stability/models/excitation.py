"""What the exciters share."""

import math

from opsbus.analysis.stability.blocks import integrate, lag, lead_lag, saturation, state, washout
from opsbus.analysis.stability.catalogue import Parameters
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Operand, Signal

DC_PARAMETERS = "TR KA TA TB TC VRMAX VRMIN KE TE KF TF SWITCH E1 SE1 E2 SE2"


def voltage_error(unit: Unit, transducer_s: float, at_start: float) -> Signal:
    """The reference less the measured voltage, plus the stabiliser's signal."""
    reference = unit.v.value + at_start - unit.stabilising.value
    return reference - lag(unit.v, transducer_s) + unit.stabilising


class DcExciter:
    """A regulator KA / (1 + sTA) that drives a rotating exciter 1 / (KE + SE + sTE).

    As in PSS/E, a VRMAX or KE of 0 is worked out from the saturation and the start.
    """

    def __init__(
        self, unit: Unit, p: Parameters, limits_per: Operand = 1.0, *, can_reverse: bool = True
    ) -> None:
        floor = None if can_reverse else (0.0, math.inf)
        self.p, self.field = p, state(unit.v, unit.field_current.value, floor)
        saturated = saturation(p.E1, p.SE1, p.E2, p.SE2, zero_is_knee=unit.like_andes)
        extra = saturated(self.field)
        ke, low, high = p.KE, p.VRMIN, p.VRMAX
        if unit.like_andes:
            high = high or math.inf
        else:
            if not high:
                high = (p.SE2 + max(ke, 0)) * p.E2
                low = -high
            ke = ke or (high / 10 - extra.value) / self.field.value
        drawn = self.field * ke + extra
        self.regulator = state(unit.v, drawn.value, (limits_per * low, limits_per * high))
        self.error_at_start = drawn.value / p.KA
        integrate(self.field, self.regulator - drawn, p.TE)

    def regulated_by(self, error: Signal) -> Signal:
        """The field voltage."""
        integrate(self.regulator, error * self.p.KA - self.regulator, self.p.TA)
        return self.field


def compensated_dc_exciter(
    unit: Unit, p: Parameters, limits_per: Operand, transducer_s: float, *, can_reverse: bool = True
) -> Signal:
    """With a lead-lag before the regulator, and rate feedback from the field voltage."""
    dc = DcExciter(unit, p, limits_per, can_reverse=can_reverse)
    error = voltage_error(unit, transducer_s, dc.error_at_start) - washout(dc.field, p.KF, p.TF)
    return dc.regulated_by(lead_lag(error, p.TC, p.TB))
