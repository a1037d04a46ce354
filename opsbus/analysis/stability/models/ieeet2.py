"""The 1968 IEEE type 2: a rotating exciter with rate feedback from its regulator."""

from opsbus.analysis.stability.blocks import lag, washout
from opsbus.analysis.stability.catalogue import Parameters, exciter
from opsbus.analysis.stability.models.excitation import DcExciter, voltage_error
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@exciter("IEEET2", "TR KA TA VRMAX VRMIN KE TE KF TF1 TF2 E1 SE1 E2 SE2")
def ieeet2(unit: Unit, p: Parameters) -> Signal:
    dc = DcExciter(unit, p)
    feedback = lag(washout(dc.regulator, p.KF, p.TF1), p.TF2)
    return dc.regulated_by(voltage_error(unit, p.TR, dc.error_at_start) - feedback)
