"""IEEE type DC2A. It is type DC2 with a field voltage that cannot be negative."""

from opsbus.analysis.stability.catalogue import Parameters, exciter
from opsbus.analysis.stability.models.excitation import DC_PARAMETERS, compensated_dc_exciter
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@exciter("ESDC2A", DC_PARAMETERS)
def esdc2a(unit: Unit, p: Parameters) -> Signal:
    if unit.like_andes:
        return compensated_dc_exciter(unit, p, unit.v, 0)
    return compensated_dc_exciter(unit, p, unit.v, p.TR, can_reverse=False)
