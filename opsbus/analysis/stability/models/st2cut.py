"""A stabiliser with two inputs, which cuts out when the voltage moves far from its start."""

from opsbus.analysis.stability.blocks import lag, lead_lag, limit
from opsbus.analysis.stability.catalogue import Parameters, stabiliser
from opsbus.analysis.stability.models.stabilising import cut_off, input_signal, washout_or_lag
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@stabiliser(
    "ST2CUT", "MODE1 BUS1 MODE2 BUS2 K1 K2 T1 T2 T3 T4 T5 T6 T7 T8 T9 T10 LSMAX LSMIN VCU VCL"
)
def st2cut(unit: Unit, p: Parameters) -> Signal:
    first = lag(input_signal(unit, p.MODE1, p.BUS1) * p.K1, p.T1)
    second = lag(input_signal(unit, p.MODE2, p.BUS2) * p.K2, p.T2)
    shaped = washout_or_lag(first + second, p.T3, p.T4)
    for lead_s, lag_s in ((p.T5, p.T6), (p.T7, p.T8), (p.T9, p.T10)):
        shaped = lead_lag(shaped, lead_s, lag_s)
    return cut_off(limit(shaped, p.LSMIN, p.LSMAX), unit.v - unit.v.value, p.VCL, p.VCU)
