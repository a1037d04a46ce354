"""IEEE type DC2, whose regulator's limits are in proportion to the terminal voltage."""

from opsbus.analysis.stability.catalogue import Parameters, exciter
from opsbus.analysis.stability.models.excitation import DC_PARAMETERS, compensated_dc_exciter
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@exciter("EXDC2", DC_PARAMETERS)
def exdc2(unit: Unit, p: Parameters) -> Signal:
    if unit.like_andes:
        return compensated_dc_exciter(unit, p, 1.0, p.TR) * (1 + unit.speed)
    return compensated_dc_exciter(unit, p, unit.v, p.TR)
