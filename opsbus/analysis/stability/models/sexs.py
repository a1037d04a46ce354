"""The simplified excitation system."""

from opsbus.analysis.stability.blocks import lag, lead_lag
from opsbus.analysis.stability.catalogue import Parameters, exciter
from opsbus.analysis.stability.models.excitation import voltage_error
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@exciter("SEXS", "TA_TB TB K TE EMIN EMAX")
def sexs(unit: Unit, p: Parameters) -> Signal:
    error = voltage_error(unit, 0, unit.field_current.value / p.K)
    return lag(lead_lag(error, p.TA_TB * p.TB, p.TB) * p.K, p.TE, (p.EMIN, p.EMAX))
