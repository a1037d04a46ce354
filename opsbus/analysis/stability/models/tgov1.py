"""A steam turbine with droop, a valve and a reheater."""

from opsbus.analysis.stability.blocks import lag, lead_lag
from opsbus.analysis.stability.catalogue import Parameters, governor
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@governor("TGOV1", "R T1 VMAX VMIN T2 T3 DT")
def tgov1(unit: Unit, p: Parameters) -> Signal:
    valve = lag(unit.mechanical_power - unit.speed / p.R, p.T1, (p.VMIN, p.VMAX))
    return lead_lag(valve, p.T2, p.T3) - unit.speed * p.DT
