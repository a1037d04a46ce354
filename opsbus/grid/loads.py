"""Loads that vary with the voltage, and what a bus draws once its DC links are counted.

A point holds each load as it would be at 1 pu. With I and Z its parts of constant current and
constant admittance, at a voltage V it draws

    S(V) = S(1) + I·(V - 1) + Z·(V² - 1)

I and Z are the file's, scaled by the active load's change since the file.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opsbus.arrays import Complexes, Floats
from opsbus.grid.findings import Shedding
from opsbus.grid.network import Network, OperatingPoint


class Demand(NamedTuple):
    """What each bus's load draws, less what its links inject: a polynomial in the voltage."""

    constant: Complexes
    current: Complexes
    admittance: Complexes

    @classmethod
    def of(cls, network: Network, point: OperatingPoint) -> "Demand":
        constant = point.load_p + 1j * point.load_q - link_injection(network)
        if not network.has_varying_loads:
            return cls(constant, np.zeros_like(constant), np.zeros_like(constant))
        current, admittance = _varying_parts(network, point.load_p)
        return cls(constant - current - admittance, current, admittance)

    def at(self, vm: Floats) -> Complexes:
        return self.constant + vm * (self.current + vm * self.admittance)

    def slope(self, vm: Floats) -> Complexes:
        return self.current + 2 * vm * self.admittance


def link_injection(network: Network) -> Complexes:
    return network.buses.link_p + 1j * network.buses.link_q


def demand(network: Network, point: OperatingPoint) -> Complexes:
    """Load less link injections, at the point's own voltages."""
    return Demand.of(network, point).at(_live(point.vm))


def drawn_load(network: Network, point: OperatingPoint) -> Complexes:
    """The load at the point's own voltages: what a meter would show."""
    load = point.load_p + 1j * point.load_q
    return load + _change(network, point.load_p, point.vm) if network.has_varying_loads else load


def with_drawn_load(
    network: Network, point: OperatingPoint, load_p: Floats, load_q: Floats
) -> OperatingPoint:
    """The point whose loads draw this much at its voltages."""
    if network.has_varying_loads:
        case = network.point.load_p
        change = _change(network, case, point.vm).real
        scales = (case != 0) & (case + change != 0)
        load_p = np.where(
            scales, load_p * case / np.where(scales, case + change, 1), load_p - change
        )
        load_q = load_q - _change(network, load_p, point.vm).imag
    return replace(point, load_p=load_p, load_q=load_q)


def shedding_between(
    network: Network, whole: OperatingPoint, cut: OperatingPoint
) -> list[Shedding]:
    amounts = (whole.load_p - cut.load_p) * network.base_mva
    return list(
        map(Shedding, network.buses.id[amounts > 0].tolist(), amounts[amounts > 0].tolist())
    )


def after_shedding(
    network: Network, point: OperatingPoint, shedding: Sequence[Shedding]
) -> OperatingPoint:
    """Power factors hold."""
    buses = network.buses.positions(np.array([cut.bus for cut in shedding], np.int64))
    cuts, kept = np.array([cut.p_mw for cut in shedding]) / network.base_mva, np.ones(len(point.vm))
    kept[buses] = 1 - cuts / np.maximum(point.load_p[buses], cuts)
    return replace(point, load_p=point.load_p * kept, load_q=point.load_q * kept)


def _varying_parts(network: Network, load_p: Floats) -> tuple[Complexes, Complexes]:
    buses, case = network.buses, network.point.load_p
    scale = np.where(case != 0, load_p / np.where(case != 0, case, 1), 1)
    return (
        scale * (buses.current_p + 1j * buses.current_q),
        scale * (buses.admittance_p + 1j * buses.admittance_q),
    )


def _change(network: Network, load_p: Floats, vm: Floats) -> Complexes:
    (current, admittance), vm = _varying_parts(network, load_p), _live(vm)
    return current * (vm - 1) + admittance * (vm**2 - 1)


def _live(vm: Floats) -> Floats:
    """A dead bus keeps the load that it would have at 1 pu."""
    return np.where(vm > 0, vm, 1.0)
