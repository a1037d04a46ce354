"""A grid with everything that MATPOWER cannot hold, and a dense solver for it.

The solver shares no code with opsbus. It works from the records, on the physical equations.
"""

from copy import deepcopy
from pathlib import Path

import numpy as np
from scipy.optimize import root

from opsbus.formats.builder import Branch, Bus, CaseBuilder, Unit


def empty():
    return CaseBuilder(Path("detailed"), "test")


def detailed():
    """Buses 5 and 6 hold bus 3 between them, 7 holds 4, and 9 is a star point."""
    case = empty()
    for bus in [
        Bus(0, 1, 3),
        Bus(0, 2, constant_power=0.3 + 0.1j, constant_current=0.4 + 0.2j),
        Bus(0, 3, constant_power=0.5 + 0.2j, constant_admittance=0.3 + 0.15j, shunt=0.1j),
        Bus(0, 4, constant_power=0.6 + 0.2j, link=0.25 - 0.12j),
        Bus(0, 5, 2, remote_bus=3, q_share=25, constant_current=0.05 + 0.04j),
        Bus(0, 6, 2, remote_bus=3, q_share=75),
        Bus(0, 7, 2, remote_bus=4),
        Bus(0, 8, constant_power=0.1 + 0.02j, constant_admittance=0.1j),
        Bus(0, 9, is_star=True),
    ]:
        case.add_bus(bus)
    wide = {"q_min": -2, "q_max": 2}
    case.units += [
        Unit(0, 1, "1", 0.5, vm=1.02, p_max=4),
        Unit(0, 5, "1", 0.3, vm=1.01, p_max=1, **wide),
        Unit(0, 6, "1", 0.3, vm=1.01, p_max=1.5, **wide),
        Unit(0, 6, "2", 0.2, vm=1.01, p_max=1, **wide),
        Unit(0, 7, "1", 0.4, vm=1.0, p_max=2, **wide),
    ]
    transformer = {"is_transformer": True}
    case.branches += [
        Branch(0, 1, 2, 0.01 + 0.08j, charging=0.1, from_shunt=-0.2j, to_shunt=0.01 - 0.1j),
        Branch(0, 1, 3, 0.02 + 0.1j, charging=0.05),
        Branch(0, 2, 3, 0.01 + 0.09j),
        Branch(0, 3, 4, 0.02 + 0.12j),
        Branch(0, 2, 4, 0.02 + 0.15j),
        Branch(0, 5, 3, 0.1j, ratio=0.98, from_shunt=0.002 - 0.01j, **transformer),
        Branch(0, 6, 3, 0.07j, **transformer),
        Branch(0, 7, 4, 0.09j, **transformer),
        Branch(0, 7, 2, 0.01 + 0.2j),
        Branch(0, 2, 9, 0.06j, ratio=1.02, **transformer),
        Branch(0, 4, 9, 0.11j, **transformer),
        Branch(0, 8, 9, -0.01j, **transformer),
    ]
    return case


def load_at(bus, vm):
    return bus.constant_power + bus.constant_current * vm + bus.constant_admittance * vm**2


def solved(case):
    """Voltages and the units' reactive output, by bus id. A load bus's units keep their Q."""
    buses, units = list(case.buses.values()), [unit for unit in case.units if unit.online]
    size, place = len(buses), {bus.id: k for k, bus in enumerate(buses)}
    given, groups = np.zeros(size, complex), {}
    for unit in units:
        bus = case.buses[unit.bus]
        given[place[bus.id]] += unit.p + 1j * unit.q
        if bus.kind != 1:
            groups.setdefault(bus.remote_bus or bus.id, {})[bus.id] = unit.vm

    def outputs(x):
        vm, voltage = x[:size], x[:size] * np.exp(1j * x[size:])
        current = np.array([bus.shunt for bus in buses]) * voltage
        for branch in (branch for branch in case.branches if branch.closed):
            f, t = place[branch.from_bus], place[branch.to_bus]
            turns = branch.ratio * np.exp(1j * branch.shift)
            inner, half = voltage[f] / turns, 0.5j * branch.charging
            series = (inner - voltage[t]) / branch.impedance
            current[f] += (series + half * inner) / turns.conjugate()
            current[f] += branch.from_shunt * voltage[f]
            current[t] += (half + branch.to_shunt) * voltage[t] - series
        drawn = [load_at(bus, v) - bus.link for bus, v in zip(buses, vm, strict=True)]
        return voltage * current.conj() + drawn

    def errors(x):
        extra = outputs(x) - given
        p = np.where([bus.kind == 3 for bus in buses], x[size:], extra.real)
        q = extra.imag.copy()
        for target, members in groups.items():
            first, *others = (place[number] for number in members)
            level = extra.imag[first] / buses[first].q_share
            q[first] = x[place[target]] - list(members.values())[-1]
            for k in others:
                q[k] = extra.imag[k] - level * buses[k].q_share
        return np.append(p, q)

    x = root(errors, np.append(np.ones(size), np.zeros(size)), tol=1e-13).x
    assert abs(errors(x)).max() < 1e-10
    voltage = x[:size] * np.exp(1j * x[size:])
    return dict(zip(place, voltage, strict=True)), dict(zip(place, outputs(x).imag, strict=True))


def without_buses(case, *numbers):
    case = deepcopy(case)
    case.buses = {number: bus for number, bus in case.buses.items() if number not in numbers}
    case.branches = [b for b in case.branches if not {b.from_bus, b.to_bus} & set(numbers)]
    case.units = [unit for unit in case.units if unit.bus not in numbers]
    return case
