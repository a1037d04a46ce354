"""ASEA's stabiliser on the electrical power."""

from opsbus.analysis.stability.blocks import lag, limit, washout
from opsbus.analysis.stability.catalogue import Parameters, stabiliser
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@stabiliser("STAB2A", "K2 T2 K3 T3 K4 K5 T5 HLIM")
def stab2a(unit: Unit, p: Parameters) -> Signal:
    swing = -unit.electrical_power
    for _ in range(3):
        swing = washout(swing, p.K2 * p.T2, p.T2)
    shaped = lag(swing * p.K3, p.T3) + swing * p.K4
    return limit(lag(lag(shaped * p.K5, p.T5) * p.K5, p.T5), -p.HLIM, p.HLIM)
