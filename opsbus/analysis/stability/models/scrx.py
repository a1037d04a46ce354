"""A static exciter, fed from the bus or independently, with a crowbar for negative current."""

from opsbus.analysis.stability.blocks import choose, lag, lead_lag
from opsbus.analysis.stability.catalogue import Parameters, exciter
from opsbus.analysis.stability.models.excitation import voltage_error
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@exciter("SCRX", "TA_TB TB K TE EMIN EMAX CSWITCH RC_RFD")
def scrx(unit: Unit, p: Parameters) -> Signal:
    supply = unit.diagram.signal(1) if p.CSWITCH else unit.v
    error = voltage_error(unit, 0, unit.field_current.value / supply.value / p.K)
    bridge = supply * lag(lead_lag(error, p.TA_TB * p.TB, p.TB) * p.K, p.TE, (p.EMIN, p.EMAX))
    if not p.RC_RFD:  # the bridge conducts both ways
        return bridge
    return choose(unit.field_current.exceeds(0), bridge, unit.field_current * -p.RC_RFD)
