"""The branch model: a pi section behind an ideal transformer at the from end.

    I_from = ff·V_from + ft·V_to        ff = (y + jb/2) / |t|²    ft = -y / conj(t)
    I_to   = tf·V_from + tt·V_to        tf = -y / t               tt = y + jb/2

with y = 1 / (r + jx) and t = ratio·exp(j·shift). A shunt at an end adds to ff or to tt.
"""

from typing import NamedTuple

import numpy as np

from opsbus.arrays import Bools, Complexes, Floats
from opsbus.grid.network import Branches

# A smaller impedance would put rounding noise above the power flow's tolerance.
LEAST_IMPEDANCE = 1e-6


class Admittances(NamedTuple):
    """One value a branch; zero for a branch that is out of service."""

    ff: Complexes
    ft: Complexes
    tf: Complexes
    tt: Complexes


def series_admittance(branches: Branches) -> Complexes:
    impedance = branches.r + 1j * branches.x
    floored = np.where(abs(impedance) < LEAST_IMPEDANCE, 1j * LEAST_IMPEDANCE, impedance)
    return np.asarray(1 / floored, complex)


def branch_admittances(branches: Branches, tap_ratio: Floats, in_service: Bools) -> Admittances:
    series = series_admittance(branches) * in_service
    own = series + 0.5j * branches.b * in_service
    tap = tap_ratio * np.exp(1j * branches.shift)
    at_from = (branches.from_g + 1j * branches.from_b) * in_service
    at_to = (branches.to_g + 1j * branches.to_b) * in_service
    return Admittances(
        own / tap_ratio**2 + at_from, -series / tap.conj(), -series / tap, own + at_to
    )


def by_ratio(
    branches: Branches, y: Admittances, tap_ratio: Floats, in_service: Bools
) -> Admittances:
    """The derivatives of the admittances by each branch's own ratio."""
    behind_tap = y.ff - (branches.from_g + 1j * branches.from_b) * in_service
    return Admittances(-2 * behind_tap / tap_ratio, -y.ft / tap_ratio, -y.tf / tap_ratio, 0 * y.tt)


def branch_flows(branches: Branches, y: Admittances, voltage: Complexes) -> Complexes:
    """The power that enters each branch: row 0 at its from end, row 1 at its to end."""
    at_ends = voltage.take(branches.ends, axis=0)
    flows = np.empty_like(at_ends)
    np.add(y.ff * at_ends[0], y.ft * at_ends[1], out=flows[0])
    np.add(y.tf * at_ends[0], y.tt * at_ends[1], out=flows[1])
    return np.multiply(at_ends, np.conjugate(flows, out=flows), out=flows)


def bus_injections(
    branches: Branches, shunts: Complexes, flows: Complexes, vm: Floats
) -> Complexes:
    """Generation less load at each bus: what leaves through its branches and its shunt."""
    injection = np.asarray(vm**2 * shunts.conj(), complex)
    np.add.at(injection, branches.from_bus, flows[0])
    np.add.at(injection, branches.to_bus, flows[1])
    return injection
