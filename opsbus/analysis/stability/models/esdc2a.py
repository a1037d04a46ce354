"""IEEE type DC2A. Without an under-excitation limiter it is type DC2."""

from opsbus.analysis.stability.catalogue import Parameters, exciter
from opsbus.analysis.stability.models.excitation import DC_PARAMETERS, compensated_dc_exciter
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@exciter("ESDC2A", DC_PARAMETERS)
def esdc2a(unit: Unit, p: Parameters) -> Signal:
    return compensated_dc_exciter(unit, p, unit.v, 0 if unit.like_andes else p.TR)
