"""A round rotor with two windings on each axis, saturated by the air-gap flux."""

import cmath

from opsbus.analysis.stability.blocks import (
    Curve,
    exponential_saturation,
    integrate,
    magnitude,
    saturation,
)
from opsbus.analysis.stability.catalogue import Parameters, machine
from opsbus.analysis.stability.models.rotor_axis import Axis
from opsbus.analysis.stability.unit import Unit

PARAMETERS = "Td1 Td2 Tq1 Tq2 H D Xd Xq Xd1 Xq1 X2 Xl S10 S12"


@machine("GENROU", PARAMETERS)
def genrou(unit: Unit, p: Parameters) -> None:
    _round_rotor(unit, p, saturation(1.0, p.S10, 1.2, p.S12, zero_is_knee=unit.like_andes))


@machine("GENROE", PARAMETERS)
def genroe(unit: Unit, p: Parameters) -> None:
    _round_rotor(unit, p, exponential_saturation(p.S10, p.S12))


def _round_rotor(unit: Unit, p: Parameters, saturated: Curve) -> None:
    q_weight = (p.Xq - p.Xl) / (p.Xd - p.Xl)
    emf = unit.behind(p.X2)
    at_start = saturated(unit.diagram.signal(abs(emf))).value / abs(emf)
    angle = cmath.phase(emf * (1 + at_start * q_weight) + 1j * (p.Xq - p.X2) * unit.start_current)
    (ed, eq), (id0, iq0) = unit.on_axes(emf, angle), unit.on_axes(unit.start_current, angle)
    d = Axis(unit, (p.Xd, p.Xd1, p.X2, p.Xl), eq, id0)
    q = Axis(unit, (p.Xq, p.Xq1, p.X2, p.Xl), ed, -iq0)
    unit.connect(p, angle, (q.flux, d.flux), p.X2, transient=p.Xd1)

    air_gap = magnitude(d.flux, q.flux)
    extra = saturated(air_gap) / air_gap
    field_current = d.winding_current(unit.id, p.Td2) + extra * d.flux
    integrate(d.transient, unit.field_voltage(field_current) - field_current, p.Td1)
    q_current = q.winding_current(-unit.iq, p.Tq2) + extra * q.flux * q_weight
    integrate(q.transient, -q_current, p.Tq1)
