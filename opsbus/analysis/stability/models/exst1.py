"""IEEE type ST1: a static exciter whose ceiling follows the terminal voltage."""

from opsbus.analysis.stability.blocks import integrate, lag, lead_lag, limit, state, washout
from opsbus.analysis.stability.catalogue import Parameters, exciter
from opsbus.analysis.stability.models.excitation import voltage_error
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@exciter("EXST1", "TR VIMAX VIMIN TC TB KA TA VRMAX VRMIN KC KF TF")
def exst1(unit: Unit, p: Parameters) -> Signal:
    def amplified(error: Signal) -> Signal:
        return lead_lag(limit(error, p.VIMIN, p.VIMAX), p.TC, p.TB) * p.KA

    error = voltage_error(unit, p.TR, unit.field_current.value / p.KA)
    if p.KF:
        regulator = state(error, unit.field_current.value)
        integrate(regulator, amplified(error - washout(regulator, p.KF, p.TF)) - regulator, p.TA)
    else:
        regulator = lag(amplified(error), p.TA)
    drop = unit.field_current * p.KC
    return limit(regulator, unit.v * p.VRMIN - drop, unit.v * p.VRMAX - drop)
