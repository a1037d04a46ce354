"""A gas turbine whose fuel is limited by its exhaust temperature."""

from opsbus.analysis.stability.blocks import integrate, lag, limit, state
from opsbus.analysis.stability.catalogue import Parameters, governor
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@governor("GAST", "R T1 T2 T3 AT KT VMAX VMIN DTURB")
def gast(unit: Unit, p: Parameters) -> Signal:
    valve = state(unit.speed, unit.mechanical_power.value, (p.VMIN, p.VMAX))
    fuel = lag(valve, p.T2)
    allowed = p.AT + (p.AT - lag(fuel, p.T3)) * p.KT
    demand = limit(unit.mechanical_power - unit.speed / p.R, high=allowed)
    integrate(valve, demand - valve, p.T1)
    return fuel - unit.speed * p.DTURB
