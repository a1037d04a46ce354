"""The IEEE standard governor of 1973, with three turbine stages."""

from opsbus.analysis.stability.blocks import lag, lead_lag, limit
from opsbus.analysis.stability.catalogue import Parameters, governor
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@governor("IEESGO", "T1 T2 T3 T4 T5 T6 K1 K2 K3 PMAX PMIN")
def ieesgo(unit: Unit, p: Parameters) -> Signal:
    shorter_s, longer_s = sorted([p.T1, p.T3])  # the lead must not be bypassed with a lag of 0
    correction = lead_lag(lag(unit.speed * p.K1, shorter_s), p.T2, longer_s)
    high = lag(limit(unit.mechanical_power - correction, p.PMIN, p.PMAX), p.T4)
    middle = lag(high * p.K2, p.T5)
    return high * (1 - p.K2) + middle * (1 - p.K3) + lag(middle * p.K3, p.T6)
