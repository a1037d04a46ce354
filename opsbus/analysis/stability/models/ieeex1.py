"""IEEE type DC1, whose regulator has fixed limits. EXDC1 is another name for it."""

from opsbus.analysis.stability.catalogue import Parameters, exciter
from opsbus.analysis.stability.models.excitation import DC_PARAMETERS, compensated_dc_exciter
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@exciter("EXDC1", DC_PARAMETERS)
@exciter("IEEEX1", DC_PARAMETERS)
def ieeex1(unit: Unit, p: Parameters) -> Signal:
    return compensated_dc_exciter(unit, p, 1.0, p.TR)
