"""A hydro turbine with temporary droop, and a water column that does not stretch."""

from opsbus.analysis.stability.blocks import SHORTEST_S, integrate, lag, limit, state
from opsbus.analysis.stability.catalogue import Parameters, governor
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal

LEAST_GATE = 0.005  # the head is (flow / gate)², so the gate must never quite close


@governor("HYGOV", "R RT TR TF TG VELM GMAX GMIN TW AT DTURB QNL")
def hygov(unit: Unit, p: Parameters) -> Signal:
    at_start = unit.mechanical_power.value / p.AT + p.QNL
    at_start = max(at_start, LEAST_GATE)
    desired = state(unit.speed, at_start, (max(p.GMIN, LEAST_GATE), p.GMAX))
    filtered, filter_s = state(desired, 0), max(p.TF, SHORTEST_S)
    unfiltered = (at_start - desired) * p.R - unit.speed
    integrate(filtered, unfiltered - filtered, filter_s)
    opening = (filtered / p.TR + (unfiltered - filtered) / filter_s) / p.RT
    desired.changes_at(limit(opening, -p.VELM, p.VELM))

    gate, flow = lag(desired, p.TG), state(desired, at_start)
    head = (velocity := flow / gate) * velocity
    integrate(flow, 1 - head, p.TW)
    power = head * (flow - p.QNL) * p.AT - gate * unit.speed * p.DTURB
    return power + (unit.mechanical_power.value - power.value)  # not 0 only below the least gate
