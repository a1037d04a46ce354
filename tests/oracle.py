"""Independent answers from PYPOWER. Its reader and outage rules share no code with opsbus."""

import re
from copy import deepcopy

import numpy as np
from pypower.api import ppoption, runopf, runpf
from pypower.idx_brch import BR_STATUS, F_BUS, PF, PT, QF, QT, RATE_A, T_BUS
from pypower.idx_bus import BUS_I, BUS_TYPE, PD, QD, VA, VM, VMAX, VMIN
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, PMIN, QG, QMAX, QMIN, VG
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

OPTIONS = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10, PF_MAX_IT=30)


def load(path):
    text = re.sub(r"%.*", "", path.read_text(encoding="utf-8"))
    case = {"version": "2", "baseMVA": float(re.search(r"baseMVA\s*=\s*([\d.]+)", text)[1])}
    for name in ("bus", "gen", "branch", "gencost"):
        if body := re.search(rf"mpc\.{name}\s*=\s*\[(.*?)\]", text, re.DOTALL):
            case[name] = np.array([row.split() for row in body[1].split(";") if row.strip()], float)
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, max(0, 21 - case["gen"].shape[1]))))
    case["gen"][:, [QMAX, QMIN]] = case["gen"][:, [QMAX, QMIN]].clip(-1e6, 1e6)
    return case


def _run(case):
    with np.errstate(all="ignore"):
        solved, success = runpf(case, OPTIONS)
    return solved if success else None


def power_flow(case, q_limits=False):
    """The solved case, or None. With limits, buses switch until all conditions hold at once."""
    case = deepcopy(case)
    bus, gen = case["bus"], case["gen"]
    on = gen[:, GEN_STATUS] > 0
    controlled = [
        k for k in np.flatnonzero(bus[:, BUS_TYPE] == 2) if bus[k, BUS_I] in gen[on, GEN_BUS]
    ]
    side = dict.fromkeys(controlled, 0)
    for _ in range(40):
        solved = _run(case)
        if solved is None or not q_limits:
            return solved
        before = dict(side)
        for k in controlled:
            units = on & (gen[:, GEN_BUS] == bus[k, BUS_I])
            q, high, low = solved["gen"][units][:, [QG, QMAX, QMIN]].sum(axis=0)
            if not side[k] and not low - 5e-6 <= q <= high + 5e-6:
                side[k], bus[k, BUS_TYPE] = (1 if q > high else -1), 1
                gen[units, QG] = gen[units, QMAX if q > high else QMIN]
            elif low < high and side[k] * (solved["bus"][k, VM] - gen[units, VG][-1]) > 1e-8:
                side[k], bus[k, BUS_TYPE] = 0, 2
        if side == before:
            return solved
    return None


def opf(case):
    solved = runopf(deepcopy(case), OPTIONS)
    assert solved["success"]
    return solved


def after_outage(solved, name):
    """The case after `branch.7` or `branch.7+gen.3`, by the rules of the manual."""
    case = deepcopy({key: solved[key] for key in ("version", "baseMVA", "bus", "gen", "branch")})
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    was_on = gen[:, GEN_STATUS] > 0
    for kind, number in (element.split(".") for element in name.split("+")):
        table, column = (branch, BR_STATUS) if kind == "branch" else (gen, GEN_STATUS)
        table[int(number) - 1, column] = 0

    row = {number: k for k, number in enumerate(bus[:, BUS_I])}
    ends = [[row[n] for n in branch[branch[:, BR_STATUS] > 0, end]] for end in (F_BUS, T_BUS)]
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(len(bus), len(bus)))
    part = connected_components(graph, directed=False)[1]
    unit_part = part[[row[number] for number in gen[:, GEN_BUS]]]
    on = gen[:, GEN_STATUS] > 0
    load = np.bincount(part, bus[:, PD])
    least, most = (np.bincount(unit_part, gen[:, c] * on, len(load)) for c in (PMIN, PMAX))
    main = np.argmax(np.minimum(load, most) + 1e-9 * np.bincount(part) * (most > 0))
    lives = (load > 0) & (least <= load) & (load <= most) | (np.arange(len(load)) == main)
    lost_mw = gen[was_on & ~(on & (unit_part == main)), PG].sum() - bus[part != main, PD].sum()
    gen[~lives[unit_part], GEN_STATUS] = 0
    bus[~lives[part], BUS_TYPE] = 4
    for label in np.flatnonzero(lives):
        units = on & (unit_part == label)
        share(gen, units, lost_mw if label == main else load[label] - gen[units, PG].sum())
        slack = (bus[:, BUS_TYPE] == 3) & (part == label)
        if not np.isin(bus[slack, BUS_I], gen[units, GEN_BUS]).any():
            bus[slack, BUS_TYPE] = 1
            bus[row[gen[np.argmax(gen[:, PMAX] * units), GEN_BUS]], BUS_TYPE] = 3
    return case


def with_slack_in_range(case, q_limits):
    """The power flow once the other units have taken the MW that the only slack has no room for."""
    gen, kinds = case["gen"], case["bus"][:, BUS_TYPE]
    on = gen[:, GEN_STATUS] > 0
    slack = on & np.isin(gen[:, GEN_BUS], case["bus"][kinds == 3, BUS_I])
    scheduled, low, high = gen[slack][:, [PG, PMIN, PMAX]].sum(axis=0)
    low, high = min(low, scheduled), max(high, scheduled)
    for _ in range(10):
        solved = power_flow(case, q_limits)
        if not solved or np.count_nonzero(kinds == 3) > 1:
            break
        output = solved["gen"][slack, PG].sum()
        low = high = np.clip(output, low, high)  # once at a limit, it stays there
        excess = output - low
        if abs(excess) < 1e-3:
            break
        share(gen, on & ~slack, excess)
    return solved


def share(gen, units, change_mw):
    for _ in range(len(gen)):
        free = units & (
            (gen[:, PG] < gen[:, PMAX]) if change_mw > 0 else (gen[:, PG] > gen[:, PMIN])
        )
        free &= gen[:, PMAX] > 0
        if abs(change_mw) < 1e-11 or not free.any():
            return
        wanted = gen[free, PG] + change_mw * gen[free, PMAX] / gen[free, PMAX].sum()
        moved = (
            np.minimum(wanted, gen[free, PMAX])
            if change_mw > 0
            else np.maximum(wanted, gen[free, PMIN])
        )
        change_mw -= (moved - gen[free, PG]).sum()
        gen[free, PG] = moved


def voltages(solved):
    return solved["bus"][solved["bus"][:, BUS_TYPE] != 4, VM]


def flows_mva(solved):
    branch = solved["branch"]
    return np.maximum(
        np.hypot(branch[:, PF], branch[:, QF]), np.hypot(branch[:, PT], branch[:, QT])
    )


def max_loading_pct(solved):
    rating = solved["branch"][:, RATE_A]
    return (100 * flows_mva(solved)[rating > 0] / rating[rating > 0]).max(initial=0)


def violated(solved, after_outage):
    """The elements past a limit."""
    a, b, c = solved["branch"][:, RATE_A : RATE_A + 3].T
    rating = np.where(c > 0, c, np.where(b > 0, b, a)) if after_outage else a
    bus = solved["bus"][solved["bus"][:, BUS_TYPE] != 4]
    outside = (bus[:, VM] > bus[:, VMAX] + 1e-4) | (bus[:, VM] < bus[:, VMIN] - 1e-4)
    overloaded = np.flatnonzero((rating > 0) & (flows_mva(solved) > 1.001 * rating))
    return {f"branch.{k + 1}" for k in overloaded} | {f"bus.{n:.0f}" for n in bus[outside, BUS_I]}


def insecure(path, outages, q_limits):
    """The outages, and `base`, after which a written case breaks a limit or diverges."""
    case = load(path)
    base = power_flow(case, q_limits)
    base["bus"][:, BUS_TYPE] = case["bus"][:, BUS_TYPE]
    solved = {name: with_slack_in_range(after_outage(base, name), q_limits) for name in outages}
    found = {name for name, after in solved.items() if not after or violated(after, True)}
    return found | ({"base"} if violated(base, False) else set())


def readings(solved, phasors=False, to_ends=False):
    """What perfect meters show of a solved case, by point name."""
    bus, gen, found = solved["bus"], solved["gen"], {}
    for row in bus[bus[:, BUS_TYPE] != 4]:
        here, name = (
            (gen[:, GEN_BUS] == row[BUS_I]) & (gen[:, GEN_STATUS] > 0),
            f"bus.{row[BUS_I]:.0f}",
        )
        found |= {
            f"{name}.vm": row[VM],
            f"{name}.p": gen[here, PG].sum() - row[PD],
            f"{name}.q": gen[here, QG].sum() - row[QD],
        }
        found |= {f"{name}.va": row[VA]} if phasors else {}
    columns = {"p_from": PF, "q_from": QF} | ({"p_to": PT, "q_to": QT} if to_ends else {})
    for k, row in enumerate(solved["branch"], 1):
        found |= {f"branch.{k}.{name}": row[column] for name, column in columns.items()}
    return {name: float(value) for name, value in found.items()}


def phasors(solved):
    return solved["bus"][:, VM] * np.exp(1j * np.radians(solved["bus"][:, VA]))
