"""The optimal power flows in CasADi, for Ipopt. It takes only the data from opsbus."""

import casadi
import numpy as np
import scipy.sparse as sp

OBJECTIVES = "cost", "losses", "shedding", "loadability", "collapse", "voltage"
# The MUMPS settings with which Ipopt is fastest on these problems.
OPTIONS = {"print_level": 0, "sb": "yes", "mumps_pivot_order": 0, "mumps_permuting_scaling": 0}
OPTIONS |= {"mumps_scaling": 0}


class IpoptOpf:
    """For a connected grid with quadratic costs, and everything in service."""

    def __init__(self, network, objective, tolerance=1e-9):
        self.network, self.unknowns, self.rows = network, [], []
        buses, units, point = network.buses, network.generators, network.point
        size, running = len(buses), np.flatnonzero(point.gen_online)
        is_slack, to_collapse = buses.kind == 3, objective == "collapse"
        floats = to_collapse & ~(np.isin(np.arange(size), units.bus[running]) & (buses.kind > 1))

        angle = self.unknown(0, *np.where(is_slack, 0, [[-np.inf], [np.inf]]))
        vm = self.unknown(1, *np.where(floats, [[0.2], [2]], [buses.vm_min, buses.vm_max]))
        p_max = np.where(to_collapse & is_slack[units.bus], np.inf, units.p_max)
        p = self.unknown(
            (units.p_min + units.p_max)[running] / 2, units.p_min[running], p_max[running]
        )
        q = self.unknown(0, units.q_min[running], units.q_max[running])
        served = casadi.SX(1)
        if objective == "shedding":
            served = self.unknown(1, 1.0 * (point.load_p <= 0), np.ones(size))
        elif objective in ("loadability", "collapse"):
            served = self.unknown(1, np.zeros(1), np.full(1, np.inf))

        out_p, out_q, losses = self.branches(angle, vm, limited=not to_collapse)
        at_units = summing(units.bus[running], size)
        self.rows += [
            (at_units @ p - out_p - vm**2 * buses.shunt_g - served * point.load_p, 0, 0),
            (at_units @ q - out_q + vm**2 * buses.shunt_b - served * point.load_q, 0, 0),
        ]
        mw = network.base_mva
        if objective == "cost":
            c2, c1, c0 = np.array([units.p_cost[k].coefficients for k in running]).T
            goal = casadi.sum1((p * mw) ** 2 * c2 + p * mw * c1 + c0)
        else:
            goal = {
                "losses": losses * mw,
                "shedding": casadi.sum1((1 - served) * point.load_p) * mw,
                "voltage": casadi.sumsqr(vm - 1),
            }.get(objective, -served)
        self.sign = -1 if objective in ("loadability", "collapse") else 1
        self.build(goal, tolerance)

    def unknown(self, start, low, high):
        symbol = casadi.SX.sym(f"x{len(self.unknowns)}", len(low))
        self.unknowns.append((symbol, start, low, high))
        return symbol

    def branches(self, angle, vm, limited):
        """From the series impedance, with the from end's voltage taken behind its tap."""
        lines, point = self.network.branches, self.network.point
        on = np.flatnonzero(point.branch_closed)
        ends = lines.from_bus[on].tolist(), lines.to_bus[on].tolist()
        y, charging = 1 / (lines.r + 1j * lines.x)[on], lines.b[on] / 2
        volts = vm[ends[0]] / point.tap_ratio[on], vm[ends[1]]
        across = angle[ends[0]] - angle[ends[1]]
        cos, sin = (
            f(across - lines.shift[on]) * volts[0] * volts[1] for f in (casadi.cos, casadi.sin)
        )
        out_p = out_q = losses = 0
        for buses, v, turned in zip(ends, volts, (sin, -sin), strict=True):
            p = (v**2 - cos) * y.real - turned * y.imag
            q = (cos - v**2) * y.imag - turned * y.real - v**2 * charging
            at_end = summing(buses, vm.numel())
            out_p, out_q, losses = out_p + at_end @ p, out_q + at_end @ q, losses + casadi.sum1(p)
            if limited:
                rated = np.flatnonzero(lines.rate_a[on]).tolist()
                self.rows.append(((p**2 + q**2)[rated], -np.inf, lines.rate_a[on][rated] ** 2))
        if limited:
            self.rows.append((across, lines.angle_min[on], lines.angle_max[on]))
        return out_p, out_q, losses

    def build(self, goal, tolerance):
        def stacked(parts, k):
            return np.concatenate([np.broadcast_to(part[k], part[0].numel()) for part in parts])

        x, g = (
            casadi.vertcat(*(part[0] for part in parts)) for parts in (self.unknowns, self.rows)
        )
        options = {"ipopt": OPTIONS | {"tol": tolerance}, "print_time": False}
        self.solver = casadi.nlpsol("opf", "ipopt", {"x": x, "f": goal, "g": g}, options)
        self.arguments = {
            **{name: stacked(self.unknowns, k) for k, name in enumerate(("x0", "lbx", "ubx"), 1)},
            **{name: stacked(self.rows, k) for k, name in enumerate(("lbg", "ubg"), 1)},
        }

    def solve(self):
        value = float(self.solver(**self.arguments)["f"])
        if not self.solver.stats()["success"]:
            raise SystemExit(f"Ipopt ended with {self.solver.stats()['return_status']}")
        return self.sign * value


def summing(buses, size):
    each = np.arange(len(buses))
    return casadi.DM(sp.csc_matrix((np.ones(len(each)), (buses, each)), shape=(size, len(each))))
