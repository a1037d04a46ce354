"""The IEEE steam turbine: a rate-limited valve and four stages, on a single shaft."""

from opsbus.analysis.stability.blocks import SHORTEST_S, integrate, lag, lead_lag, limit, state
from opsbus.analysis.stability.catalogue import Parameters, governor
from opsbus.analysis.stability.unit import Unit
from opsbus.numerics.tape import Signal


@governor("IEEEG1", "JBUS M K T1 T2 T3 UO UC PMAX PMIN T4 K1 K2 T5 K3 K4 T6 K5 K6 T7 K7 K8")
def ieeeg1(unit: Unit, p: Parameters) -> Signal:
    stages = (p.T4, p.K1), (p.T5, p.K3), (p.T6, p.K5), (p.T7, p.K7)
    reference = unit.mechanical_power.value / sum(share for _, share in stages)
    valve = state(unit.speed, reference, (p.PMIN, p.PMAX))
    error = reference - lead_lag(unit.speed * p.K, p.T2, p.T1) - valve
    servo_s = max(p.T3, SHORTEST_S)
    per_rate = servo_s / (unit.rating if unit.like_andes else 1)  # ANDES takes the system's base
    integrate(valve, limit(error, p.UC * per_rate, p.UO * per_rate), servo_s)
    steam, power = valve, valve * 0
    for time_s, share in stages:
        steam = lag(steam, time_s)
        power += steam * share
    return power
