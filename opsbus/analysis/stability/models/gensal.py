"""A salient-pole rotor: one winding on the q axis, and saturation on the d axis alone."""

import cmath

from opsbus.analysis.stability.blocks import integrate, saturation
from opsbus.analysis.stability.catalogue import Parameters, machine
from opsbus.analysis.stability.models.rotor_axis import Axis
from opsbus.analysis.stability.unit import Unit


@machine("GENSAL", "Td1 Td2 Tq2 H D Xd Xq Xd1 X2 Xl S10 S12")
def gensal(unit: Unit, p: Parameters) -> None:
    angle = cmath.phase(unit.behind(p.Xq))
    ed, eq = unit.on_axes(unit.behind(p.X2), angle)
    d = Axis(unit, (p.Xd, p.Xd1, p.X2, p.Xl), eq, unit.on_axes(unit.start_current, angle)[0])
    q_flux = unit.diagram.variable(ed)
    unit.connect(p, angle, (q_flux, d.flux), p.X2, transient=p.Xd1)

    saturated = saturation(1.0, p.S10, 1.2, p.S12)
    field_current = d.winding_current(unit.id, p.Td2) + saturated(d.transient)
    integrate(d.transient, unit.field_voltage(field_current) - field_current, p.Td1)
    integrate(q_flux, unit.iq * (p.Xq - p.X2) - q_flux, p.Tq2)
