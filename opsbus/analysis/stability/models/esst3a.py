"""IEEE type ST3A: a compound-source rectifier with an inner loop on the field voltage."""

import cmath
import math

from opsbus.analysis.stability.blocks import (
    choose,
    integrate,
    lag,
    lead_lag,
    limit,
    magnitude,
    state,
)
from opsbus.analysis.stability.catalogue import Parameters, exciter
from opsbus.analysis.stability.models.excitation import voltage_error
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@exciter(
    "ESST3A",
    "TR VIMAX VIMIN KM TC TB KA TA VRMAX VRMIN KG KP KI VBMAX KC XL VGMAX THETAP TM VMMAX VMMIN",
)
def esst3a(unit: Unit, p: Parameters) -> Signal:
    by_voltage = cmath.rect(p.KP, math.radians(p.THETAP))
    by_current = 1j * (p.KI + by_voltage * p.XL) * (unit.rating if unit.like_andes else 1)
    terms = (by_voltage, unit.vd, unit.vq), (by_current, unit.id, unit.iq)
    (vd, vq), (id_, iq) = ((d * k.real - q * k.imag, d * k.imag + q * k.real) for k, d, q in terms)
    source = magnitude(vd + id_, vq + iq)
    supply = limit(source * _rectifier(unit.field_current * p.KC / source), high=p.VBMAX)

    firing = state(supply, unit.field_current.value / supply.value, (p.VMMIN, p.VMMAX))
    field = supply * firing
    feedback = (field * p.KG).at_most(p.VGMAX)
    error = voltage_error(unit, p.TR, (firing.value / p.KM + feedback.value) / p.KA)
    compensated = lead_lag(limit(error, p.VIMIN, p.VIMAX), p.TC, p.TB)
    regulator = lag(compensated * p.KA, p.TA, (p.VRMIN, p.VRMAX))
    integrate(firing, (regulator - feedback) * p.KM - firing, p.TM)
    return field


def _rectifier(loading: Signal) -> Signal:
    """The share of its voltage that is left in each of the three modes of commutation."""
    first, third = 1 - loading.at_least(0) * 0.577, ((1 - loading) * 1.732).at_least(0)
    second = (0.75 - loading * loading).at_least(0).root()
    return choose(loading.exceeds(0.433), choose(loading.exceeds(0.75), third, second), first)
