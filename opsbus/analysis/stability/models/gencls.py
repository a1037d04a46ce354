"""A constant voltage behind the unit's source impedance. With H = 0 it is an infinite bus."""

import cmath

from opsbus.analysis.stability.catalogue import Parameters, machine
from opsbus.analysis.stability.unit import Unit
from opsbus.errors import InputError


@machine("GENCLS", "H D")
def gencls(unit: Unit, p: Parameters) -> None:
    if (reactance := unit.source.imag) <= 0:
        raise InputError("the case gives the unit no source reactance; use a table of machines")
    size, angle = cmath.polar(unit.behind(reactance))
    emf = unit.diagram.signal(0), unit.diagram.signal(size)
    unit.connect(p, angle, emf, reactance, transient=reactance)
