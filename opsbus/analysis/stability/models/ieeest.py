"""The IEEE stabiliser: a notch filter, two lead-lags and a washout."""

import numpy as np

from opsbus.analysis.stability.blocks import lead_lag, limit, transfer
from opsbus.analysis.stability.catalogue import Parameters, stabiliser
from opsbus.analysis.stability.models.stabilising import cut_off, input_signal, washout_or_lag
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@stabiliser("IEEEST", "MODE BUS A1 A2 A3 A4 A5 A6 T1 T2 T3 T4 T5 T6 KS LSMAX LSMIN VCU VCL")
def ieeest(unit: Unit, p: Parameters) -> Signal:
    poles = np.convolve([1, p.A1, p.A2], [1, p.A3, p.A4]).tolist()
    filtered = transfer(input_signal(unit, p.MODE, p.BUS), [1, p.A5, p.A6], poles)
    shaped = lead_lag(lead_lag(filtered, p.T1, p.T2), p.T3, p.T4)
    output = limit(washout_or_lag(shaped * p.KS, p.T5, p.T6), p.LSMIN, p.LSMAX)
    return cut_off(output, unit.v, p.VCL, p.VCU)
