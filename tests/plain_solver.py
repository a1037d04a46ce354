"""The manual's rules for a verdict, in the plainest way, for grids of a few buses.

It works in MW on MATPOWER's tables with dense matrices, and shares no code with opsbus. Units meet
their reactive limits one at a time, and the slack meets its own by a search on its voltage.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from pypower.idx_brch import BR_B, BR_R, BR_X, F_BUS, RATE_A, RATE_C, T_BUS
from pypower.idx_bus import BS, BUS_TYPE, PD, QD, VMAX, VMIN
from pypower.idx_gen import GEN_BUS, PG, PMAX, PMIN, QMAX, QMIN, VG
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components

BASE = 100.0
MW_TOLERANCE = 0.1


class NoSolution(Exception):
    pass


@dataclass
class Grid:
    """Buses are numbered from 1, in order, and each has at most one unit."""

    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    is_current: bool = False
    cannot_rise: list = field(default_factory=list)

    def __post_init__(self):
        self.at = self.gen[:, GEN_BUS].astype(int) - 1
        self.ends = self.branch[:, [F_BUS, T_BUS]].astype(int).T - 1
        self.series = BASE / (self.branch[:, BR_R] + 1j * self.branch[:, BR_X])
        self.charging = 0.5j * BASE * self.branch[:, BR_B]

    def ybus(self, closed):
        y = np.diag(1j * self.bus[:, BS])
        for k in np.flatnonzero(closed):
            f, t = self.ends[:, k]
            y[[f, t], [f, t]] += self.series[k] + self.charging[k]
            y[[f, t], [t, f]] -= self.series[k]
        return y


@dataclass
class Part:
    """One island, with its state."""

    grid: Grid
    buses: np.ndarray
    units: np.ndarray
    slack: int  # a unit
    y: np.ndarray
    v: np.ndarray
    p: np.ndarray
    q: np.ndarray
    side: np.ndarray  # +1 or -1 for a unit at a reactive limit

    def newton(self, slack_vm):
        grid, n = self.grid, len(self.v)
        holding = [u for u in self.units if not self.side[u]]
        vm, va = abs(self.v), np.angle(self.v)
        vm[grid.at[holding]] = grid.gen[holding, VG]
        vm[grid.at[self.slack]] = slack_vm
        load = grid.bus[:, PD] + 1j * grid.bus[:, QD]
        wanted = -load
        limit = np.where(self.side > 0, grid.gen[:, QMAX], grid.gen[:, QMIN])
        wanted[grid.at[self.units]] += (self.p + 1j * limit)[self.units]
        free = np.zeros(2 * n, bool)
        free[self.buses] = free[n + self.buses] = True
        free[grid.at[self.slack]] = free[n + grid.at[holding]] = False
        for _ in range(15):
            v = vm * np.exp(1j * va)
            s = v * (self.y @ v).conj()
            error = np.append((s - wanted).real, (s - wanted).imag)[free]
            if abs(error).max(initial=0) < 1e-8:
                self.v = v
                self.q = (s + load).imag[grid.at]
                self.p[self.slack] = (s + load).real[grid.at[self.slack]]
                return
            terms = v[:, None] * (self.y * v).conj()
            by_state = np.hstack([1j * (np.diag(s) - terms), (np.diag(s) + terms) / vm])
            step = np.zeros(2 * n)
            step[free] = np.linalg.solve(
                np.vstack([by_state.real, by_state.imag])[free][:, free], error
            )
            va, vm = va - step[:n], vm - step[n:]
            if vm.min() < 0.3:
                break
        raise NoSolution

    def hold(self, slack_vm):
        """The slack's Mvar at this voltage, with every other unit in its range."""
        gen = self.grid.gen
        others = self.units[self.units != self.slack]
        for _ in range(30):
            self.newton(slack_vm)
            past_limit = np.maximum(self.q - gen[:, QMAX], gen[:, QMIN] - self.q)
            past_setpoint = 1e3 * self.side * (abs(self.v)[self.grid.at] - gen[:, VG])
            wrong = np.where(self.side, past_setpoint, past_limit)[others]
            if wrong.max(initial=0) < 1e-6:
                return self.q[self.slack]
            unit = others[wrong.argmax()]
            self.side[unit] = (
                0 if self.side[unit] else np.sign(self.q[unit] - gen[unit, QMAX] - 1e-9)
            )
        raise NoSolution

    def keep_reactive(self, low, high):
        vm = self.grid.gen[self.slack, VG]
        q = self.hold(vm)
        if low - 1e-6 <= q <= high + 1e-6:
            return
        limit, step = (high, -0.01) if q > high else (low, 0.01)
        for _ in range(45):
            vm += step
            if (self.hold(vm) - limit) * step > 0:
                self.hold(brentq(lambda x: self.hold(x) - limit, vm - step, vm, xtol=1e-9))
                return
        raise NoSolution


def shared(grid, p, units, change, low, high):
    """In proportion to Pmax, within the limits."""
    p = p.copy()
    for _ in units:
        free = units[(p < high if change > 0 else p > low)[units]]
        wanted = p[free] + change * grid.gen[free, PMAX] / (grid.gen[free, PMAX].sum() or 1)
        moved = wanted.clip(low[free], high[free])
        change -= (moved - p[free]).sum()
        p[free] = moved
    return p


def past_limits(part, closed, rating_column):
    """By kind and element: the excess, as a multiple of the manual's tolerance."""
    grid, found = part.grid, {}
    for k in np.flatnonzero(closed & np.isin(grid.ends[0], part.buses)):
        v = part.v[grid.ends[:, k]]
        current = abs(grid.series[k] * (v - v[::-1]) + grid.charging[k] * v)
        loading = (current * (1 if grid.is_current else abs(v))).max()
        found["overload", f"branch.{k + 1}"] = (loading / grid.branch[k, rating_column] - 1) / 1e-3
    for k in part.buses:
        vm = abs(part.v[k])
        found["voltage", f"bus.{k + 1}"] = (
            max(vm - grid.bus[k, VMAX], grid.bus[k, VMIN] - vm) / 1e-4
        )
    return found


def outside(value, low, high):
    return max(value - high, low - value) / MW_TOLERANCE


def intact(grid):
    """The solved grid, and how far it is past each limit."""
    gen, count = grid.gen, len(grid.gen)
    slack = int(np.flatnonzero(grid.bus[grid.at, BUS_TYPE] == 3)[0])
    closed, buses = np.ones(len(grid.branch), bool), np.arange(len(grid.bus))
    start = np.ones(len(buses), complex), gen[:, PG].copy(), np.zeros(count), np.zeros(count)
    whole = Part(grid, buses, np.arange(count), slack, grid.ybus(closed), *start)
    whole.hold(gen[slack, VG])
    found = past_limits(whole, closed, RATE_A)
    name = f"gen.{slack + 1}"
    found["generation", name] = outside(whole.p[slack], *gen[slack, [PMIN, PMAX]])
    found["reactive", name] = outside(whole.q[slack], *gen[slack, [QMIN, QMAX]])
    together = outside(whole.p.sum(), *gen[:, [PMIN, PMAX]].sum(axis=0))
    return whole, found | {("reserve", f"bus.{grid.at[slack] + 1}"): together}


def balance(part, schedule, low, high, q_range):
    """The other units take the MW that the slack has no room for."""
    grid, units, slack = part.grid, part.units, part.slack
    passed_on, others = 0.0, units[units != slack]
    for _ in range(40):
        part.p = shared(grid, schedule, others, passed_on, low, high)
        passed_on = (part.p - schedule)[others].sum()
        part.keep_reactive(*q_range)
        total = part.p[slack] + passed_on
        wanted = total - np.clip(total, low[slack], high[slack])
        possible = (shared(grid, schedule, others, wanted, low, high) - schedule)[others].sum()
        if abs(possible - passed_on) < 1e-4:
            break
        passed_on = possible


def after(whole, outage):
    """The solved parts, the MW cut off, and how far the grid is past each limit."""
    grid, gen = whole.grid, whole.grid.gen
    closed, running = np.ones(len(grid.branch), bool), np.ones(len(gen), bool)
    for kind, number in (element.split(".") for element in outage.split("+")):
        (closed if kind == "branch" else running)[int(number) - 1] = False
    y, load = grid.ybus(closed), grid.bus[:, PD]
    low, high = np.minimum(gen[:, PMIN], whole.p), np.maximum(gen[:, PMAX], whole.p)
    high[grid.cannot_rise] = whole.p[grid.cannot_rise]
    count, label = connected_components(abs(y) > 0)
    pieces = [
        (np.flatnonzero(label == k), np.flatnonzero(running & (label[grid.at] == k)))
        for k in range(count)
    ]
    pieces = [piece for piece in pieces if len(piece[1])]
    if not pieces:
        raise NoSolution

    def standing(piece):
        served = min(load[piece[0]].sum(), high[piece[1]].sum())
        return served, len(piece[0]), grid.at[whole.slack] in piece[0]

    main, parts, found = max(pieces, key=standing), [], {}
    for buses, units in pieces:
        demand = load[buses].sum()
        if buses is main[0]:
            change = whole.p.sum() - whole.p[units].sum() - (load.sum() - demand)
        elif demand > 0 and low[units].sum() <= demand <= high[units].sum():
            change = demand - whole.p[units].sum()
        else:
            continue
        slack = whole.slack if whole.slack in units else units[gen[units, PMAX].argmax()]
        side = whole.side * (np.arange(len(gen)) != slack)
        schedule = shared(grid, whole.p, units, change, low, high)
        part = replace(whole, buses=buses, units=units, slack=slack, y=y, side=side)
        q_range = min(gen[slack, QMIN], whole.q[slack]), max(gen[slack, QMAX], whole.q[slack])
        try:
            balance(part, schedule, low, high, q_range)
        except NoSolution:
            if buses is main[0]:
                raise
            continue
        found |= past_limits(part, closed, RATE_C)
        found["reserve", f"bus.{grid.at[slack] + 1}"] = outside(
            part.p[slack], low[slack], high[slack]
        )
        parts.append(part)
    dead = np.setdiff1d(whole.buses, np.concatenate([part.buses for part in parts]))
    if load[dead].sum() > 0.2 * load.sum():
        found["lost_load", f"bus.{dead[load[dead].argmax()] + 1}"] = np.inf
    return parts, load[dead].sum(), found
