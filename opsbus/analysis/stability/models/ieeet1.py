"""The 1968 IEEE type 1: a rotating exciter with rate feedback from its output."""

from opsbus.analysis.stability.blocks import washout
from opsbus.analysis.stability.catalogue import Parameters, exciter
from opsbus.analysis.stability.models.excitation import DcExciter, voltage_error
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@exciter("IEEET1", "TR KA TA VRMAX VRMIN KE TE KF TF SWITCH E1 SE1 E2 SE2")
def ieeet1(unit: Unit, p: Parameters) -> Signal:
    dc = DcExciter(unit, p)
    feedback = washout(dc.field, p.KF, p.TF)
    return dc.regulated_by(voltage_error(unit, p.TR, dc.error_at_start) - feedback)
