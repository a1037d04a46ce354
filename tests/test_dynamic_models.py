"""The dynamic models against ANDES, against their diagrams, and against closed forms."""

import cmath
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import tf2ss

import grids
import opsbus
from grids import PV, ROOT, SLACK, bus, gen, line, rows
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.stability.catalogue import Parameters, models
from opsbus.analysis.stability.study import Bench
from opsbus.errors import InputError
from opsbus.grid.dynamics import DynamicCriteria, Fault, ModelRecord
from opsbus.runtime.dynamic_criteria import load_dynamic_criteria
from raw_text import raw, read

STORED = ROOT / "tests" / "stored"
TOLERANCE_DEG = 0.1
NOTHING = Fault("", 0, 0)


def solved(network):
    return solve_power_flow(network, network.point, q_limits=False)


def bench_of(case, dynamics, **options):
    network = opsbus.read_case(case)
    return Bench(solved(network), load_dynamic_criteria(network, dynamics, **options))


def record(text, unit):
    name, *values = text.split()
    return ModelRecord(name, unit, tuple(map(float, values)), "a test")


def changed(one, **values):
    names = models()[one.name].parameters
    return one._replace(values=tuple((dict(zip(names, one.values, strict=True)) | values).values()))


def degrees(bench, fault, times):
    """Each rotor's angle ahead of the first."""
    swing = bench.simulator.swing(fault)
    assert swing.time_s[-1] == pytest.approx(times[-1])
    apart = np.degrees(swing.angle - swing.angle[:, :1])
    return np.column_stack([np.interp(times, swing.time_s, curve) for curve in apart.T])


def assert_flat(bench):
    swing = bench.simulator.swing(NOTHING)
    assert swing.time_s[-1] == pytest.approx(10)
    assert abs(swing.angle - swing.angle[0]).max() < 1e-6
    assert abs(swing.speed).max() < 1e-8


# Against ANDES. benchmarks/andes_reference.py stores the curves.


@cache
def stored():
    network = opsbus.read_case(STORED / "andes.raw")
    criteria = load_dynamic_criteria(network, STORED / "andes.dyr", like_andes=True)
    curves = np.loadtxt(STORED / "andes_angles.csv", delimiter=",", skiprows=1)
    return solved(network), criteria, curves


def off_andes(records):
    flow, criteria, curves = stored()
    bench = Bench(flow, replace(criteria, models=tuple(records)))
    found = degrees(bench, Fault("", 1, 0.2, x_pu=0.002), curves[:, 0])
    return abs(found - curves[:, 1:]).max(axis=0)


def test_the_models_that_andes_has_agree_with_it():
    assert off_andes(stored()[1].models).max() < TOLERANCE_DEG


@pytest.mark.parametrize(
    ("name", "changes"),
    {
        "GENCLS": {"D": 0},
        "GENROU": {"S12": 0.2, "Xl": 0.01, "Tq2": 0.03, "Td2": 0.02},
        "SEXS": {"EMAX": 99},
        "IEEET1": {"VRMAX": 99, "SE2": 2, "KF": 0},
        "IEEEX1": {"VRMAX": 99, "SE2": 2, "KF": 0},
        "EXDC2": {"VRMAX": 99, "SE2": 2, "KF": 0},
        "ESDC2A": {"VRMAX": 99, "SE2": 2, "KF": 0},
        "EXST1": {"VIMAX": 99, "KF": 0},
        "ESST3A": {"VBMAX": 99, "VMMAX": 99, "KC": 0, "KI": 0},
        "TGOV1": {"VMAX": 99, "VMIN": 0},
        "IEEEG1": {"UC": -99, "PMAX": 99},
        "IEESGO": {"PMAX": 99, "PMIN": 0},
        "HYGOV": {"TW": 0.6, "RT": 0.5},
        "GAST": {"AT": 99, "VMIN": 0},
        "IEEEST": {"LSMAX": 99, "LSMIN": -99, "VCL": 0},
        "ST2CUT": {"LSMAX": 99, "LSMIN": -99, "VCL": 0, "K2": 0},
    }.items(),
)
def test_the_comparison_with_andes_sees_each_model_and_its_limits(name, changes):
    records = stored()[1].models
    tried = next(one for one in records if one.name == name and one.unit)
    unseen = {}
    for key, value in changes.items():
        others = [changed(one, **{key: value}) if one is tried else one for one in records]
        if (off := off_andes(others)[tried.unit]) < 2 * TOLERANCE_DEG:
            unseen[key] = off
    assert not unseen


# One machine of 250 MVA at bus 3, against an infinite bus. The fault is half way, at bus 2.

RA, X_SOURCE, X_NEAR, X_FAR, X_FAULT, POWER = 0.004, 0.24, 0.15, 0.25, 0.01, 0.8  # on its base
RATING, CLEARING_S, TIMES = 2.5, 0.16, np.linspace(0, 3, 76)
HALF_WAY = Fault("", 1, CLEARING_S, x_pu=X_FAULT / RATING)
SALIENT = "GENSAL 6 0.05 0.08 4 1 1.2 0.75 0.32 0.24 0.14 0.1 0.35"
ROUND = "GENROU 6.5 0.04 0.6 0.06 4 1 1.8 1.7 0.3 0.55 0.24 0.15 0.1 0.4"
FAST = "SEXS 1 1 60 0.05 -8 9"


@cache
def one_machine_flow(resistance):
    text = raw(
        bus=["1,'A',230,3", "2,'B',230,1", "3,'C',230,2"],
        generator=[
            f"1,'1',0,0,9999,-9999,1,0,250,0,{X_FAR / 2}",
            f"3,'1',{POWER * 250},0,9999,-9999,1.04,0,250,{resistance},{X_SOURCE}",
        ],
        branch=[f"1,2,'1',0,{X_FAR / 2 / RATING}", f"2,3,'1',0,{X_NEAR / RATING}"],
    )
    return solved(read(text))


def one_machine(*texts, horizon_s=3, resistance=RA):
    records = record("GENCLS 0 0", 0), *(record(text, 1) for text in texts)
    return Bench(one_machine_flow(resistance), DynamicCriteria(records, (), horizon_s))


def at_rest(resistance=RA):
    """The terminal's voltage and current, and the infinite bus's voltage."""
    point = one_machine_flow(resistance).point
    voltage = complex(point.voltage[2])
    current = (complex(point.gen_p[1], point.gen_q[1]) / RATING / voltage).conjugate()
    return voltage, current, voltage - 1j * (X_NEAR + X_FAR) * current


class States:
    """Named states for SciPy. The first pass, at rest, finds what they start at."""

    def __init__(self):
        self.x, self.rates, self.at_start = {}, {}, {}

    def __call__(self, name, start):
        return self.x.setdefault(name, start)

    def first(self, name, value):
        return self.at_start.setdefault(name, value)

    def drive(self, name, rate, low=-math.inf, high=math.inf):
        x = self.x[name]
        self.rates[name] = clip(rate, 500 * (low - x), 500 * (high - x))

    def filter(self, name, above, below, u):
        """Polynomials in s, highest power first."""
        a, b, c, d = state_space(tuple(above), tuple(below))
        moved = u - self.first(name, u)
        x = np.array([self((name, k), 0.0) for k in range(len(a))])
        self.rates.update(((name, k), rate) for k, rate in enumerate(a @ x + b * moved))
        return c @ x + d * moved + (u - moved) * above[-1] / below[-1]


@cache
def state_space(above, below):
    a, b, c, d = tf2ss(above, below)
    return a, b[:, 0], c[0], d[0, 0]


def clip(x, low, high):
    return min(max(x, low), high)


@cache
def quadratic(x1, s1, x2, s2):
    """√(x·S) is a straight line through the two points."""
    slope, offset = np.polyfit([x1, x2], np.sqrt([x1 * s1, x2 * s2]), 1)
    return lambda x: max(0, slope * x + offset) ** 2


def error(s, m, gain, output, lag_s=0):
    measured = s.filter("vc", [1], [lag_s, 1], m["v"]) if lag_s else m["v"]
    return s.first("reference", m["v"] + output / gain) - measured + m["vs"]


def static(s, p, m, supply=1.0):
    start = s.first("bridge", m["ifd"] / supply)
    led = s.filter("lead", [p.TA_TB * p.TB, 1], [p.TB, 1], error(s, m, p.K, start))
    bridge = s("bridge", start)
    s.drive("bridge", (p.K * led - bridge) / p.TE, p.EMIN, p.EMAX)
    return supply * bridge


def scrx(s, p, m):
    field = static(s, p, m, 1.0 if p.CSWITCH else m["v"])
    return -p.RC_RFD * m["ifd"] if p.RC_RFD and m["ifd"] < 0 else field


def rotating(s, p, m):
    field, extra = s("efd", m["ifd"]), quadratic(p.E1, p.SE1, p.E2, p.SE2)
    high = p.VRMAX or p.SE2 * p.E2
    low = p.VRMIN if p.VRMAX else -high
    ke = p.KE or s.first("ke", (0.1 * high - extra(field)) / field)
    start = s.first("vr", ke * field + extra(field))
    regulator, drive = s("vr", start), error(s, m, p.KA, start, p.TR)
    if p.name == "IEEET2":
        drive -= s.filter("rate", [p.KF, 0], [p.TF1 * p.TF2, p.TF1 + p.TF2, 1], regulator)
    else:
        drive -= s.filter("rate", [p.KF, 0], [p.TF, 1], field)
    if hasattr(p, "TB"):
        drive = s.filter("lead", [p.TC, 1], [p.TB, 1], drive)
    per = m["v"] if p.name in ("EXDC2", "ESDC2A") else 1
    s.drive("vr", (p.KA * drive - regulator) / p.TA, low * per, high * per)
    rate = (clip(regulator, low * per, high * per) - ke * field - extra(field)) / p.TE
    s.drive("efd", rate, 0 if p.name == "ESDC2A" else -math.inf)
    return field


def exst1(s, p, m):
    regulator = s("vr", m["ifd"])
    drive = error(s, m, p.KA, m["ifd"], p.TR) - s.filter("rate", [p.KF, 0], [p.TF, 1], regulator)
    led = s.filter("lead", [p.TC, 1], [p.TB, 1], clip(drive, p.VIMIN, p.VIMAX))
    s.drive("vr", (p.KA * led - regulator) / p.TA)
    return clip(regulator + p.KC * m["ifd"], m["v"] * p.VRMIN, m["v"] * p.VRMAX) - p.KC * m["ifd"]


def esst3a(s, p, m):
    kp = cmath.rect(p.KP, math.radians(p.THETAP))
    source = abs(kp * m["voltage"] + 1j * (p.KI + kp * p.XL) * m["current"])
    n = p.KC * m["ifd"] / source
    share = 1 - 0.577 * n if n <= 0.433 else (0.75 - n * n) ** 0.5 if n < 0.75 else 1.732 * (1 - n)
    supply = clip(source * share, 0, p.VBMAX)
    firing = s("vm", m["ifd"] / supply)
    feedback = min(p.KG * firing * supply, p.VGMAX)
    regulator = s("vr", firing / p.KM + feedback)
    drive = clip(error(s, m, p.KA, regulator, p.TR), p.VIMIN, p.VIMAX)
    led = s.filter("lead", [p.TC, 1], [p.TB, 1], drive)
    s.drive("vr", (p.KA * led - regulator) / p.TA, p.VRMIN, p.VRMAX)
    s.drive("vm", (p.KM * (regulator - feedback) - firing) / p.TM, p.VMMIN, p.VMMAX)
    return firing * supply


def hygov(s, p, m):
    start = m["pm"] / p.AT + p.QNL
    desired, gate, flow, e = s("c", start), s("g", start), s("flow", start), s("e", 0.0)
    s.drive("e", (p.R * (start - desired) - m["speed"] - e) / p.TF)
    s.drive("c", clip((e + p.TR * s.rates["e"]) / (p.RT * p.TR), -p.VELM, p.VELM), p.GMIN, p.GMAX)
    s.drive("g", (desired - gate) / p.TG)
    head = (flow / gate) ** 2
    s.drive("flow", (1 - head) / p.TW)
    return p.AT * head * (flow - p.QNL) - p.DTURB * gate * m["speed"]


def ieesgo(s, p, m):
    below = np.trim_zeros(np.polymul([p.T1, 1], [p.T3, 1]))
    order = m["pm"] - p.K1 * s.filter("lead", [p.T2, 1], below, m["speed"])
    high = s.filter("high", [1], [p.T4, 1], clip(order, p.PMIN, p.PMAX))
    middle = s.filter("middle", [p.K2], [p.T5, 1], high)
    return (1 - p.K2) * high + (1 - p.K3) * middle + s.filter("low", [p.K3], [p.T6, 1], middle)


def ieeeg1(s, p, m):
    valve = steam = s("valve", m["pm"])
    order = m["pm"] - p.K * s.filter("lead", [p.T2, 1], [p.T1, 1], m["speed"])
    s.drive("valve", clip((order - valve) / p.T3, p.UC, p.UO), p.PMIN, p.PMAX)
    stages = enumerate([(p.T4, p.K1), (p.T5, p.K3), (p.T6, p.K5), (p.T7, p.K7)])
    return sum(k * (steam := s.filter(("stage", n), [1], [t, 1], steam)) for n, (t, k) in stages)


def stab2a(s, p, m):
    cubed = [p.T2**3, 3 * p.T2**2, 3 * p.T2, 1]
    washed = -s.filter("washout", [(p.K2 * p.T2) ** 3, 0, 0, 0], cubed, m["pe"])
    shaped = p.K4 * washed + s.filter("low", [p.K3], [p.T3, 1], washed)
    return clip(s.filter("out", [p.K5**2], [p.T5**2, 2 * p.T5, 1], shaped), -p.HLIM, p.HLIM)


def ieeest(s, p, m):
    """Without the notch or the lead-lags, which ANDES checks."""
    u = {
        1: lambda: m["speed"],
        2: lambda: s.filter("f", [1, 0], [0.04, 1], cmath.phase(m["voltage"])) / (120 * math.pi),
        3: lambda: m["pe"],
        4: lambda: m["pm"] - m["pe"],
        5: lambda: abs(m["remote"]),
        6: lambda: s.filter("dv", [1, 0], [0.04, 1], m["v"]),
    }[p.MODE]()
    return clip(s.filter("washout", [p.KS * p.T5, 0], [p.T6, 1], u), p.LSMIN, p.LSMAX)


DIAGRAMS = {
    **dict.fromkeys(["IEEET1", "IEEET2", "IEEEX1", "EXDC1", "EXDC2", "ESDC2A"], rotating),
    **{"SEXS": static, "SCRX": scrx, "EXST1": exst1, "ESST3A": esst3a},
    **{"HYGOV": hygov, "IEESGO": ieesgo, "IEEEG1": ieeeg1, "STAB2A": stab2a, "IEEEST": ieeest},
}


def by_scipy(*texts):
    """The angle of a GENSAL under these controls, written from the diagrams in PSS/E's manual."""
    by_role = {}
    for one in (record(text, 1) for text in (SALIENT, *texts)):
        by_role[models()[one.name].role] = values = Parameters(one)
        values.name = one.name
    p, s, (v0, i0, infinite) = by_role["machine"], States(), at_rest()

    def control(role, measured, otherwise):
        values = by_role.get(role)
        return DIAGRAMS[values.name](s, values, measured) if values else otherwise

    delta = cmath.phase(v0 + complex(RA, p.Xq) * i0)
    v, i = (phasor * 1j * cmath.exp(-1j * delta) for phasor in (v0, i0))
    eq1 = v.imag + RA * i.imag + p.Xd1 * i.real
    s.x = {"delta": delta, "speed": 0.0, "eq1": eq1, "kd": eq1 - (p.Xd1 - p.Xl) * i.real}
    s.x["q"] = (p.Xq - p.X2) * i.imag
    pm = POWER + RA * abs(i0) ** 2

    def find_rates(kept):
        """`kept` is the share of the infinite bus's voltage, and reactance, that a fault leaves."""
        x, turn = s.x, -1j * cmath.exp(1j * s.x["delta"])
        flux = (x["eq1"] * (p.X2 - p.Xl) + x["kd"] * (p.Xd1 - p.X2)) / (p.Xd1 - p.Xl)
        emf, z = complex(x["q"], flux) * turn, complex(RA, p.X2)
        current = (emf - kept * infinite) / (z + 1j * (X_NEAR + kept * X_FAR))
        voltage, i = emf - z * current, current / turn
        damper = x["eq1"] - x["kd"] - (p.Xd1 - p.Xl) * i.real
        ifd = x["eq1"] + quadratic(1, p.S10, 1.2, p.S12)(x["eq1"])
        ifd += (p.Xd - p.Xd1) * (i.real + damper * (p.Xd1 - p.X2) / (p.Xd1 - p.Xl) ** 2)
        pe = (voltage * current.conjugate()).real
        m = {"v": abs(voltage), "voltage": voltage, "current": current, "ifd": ifd, "pe": pe}
        m |= {"pm": pm, "speed": x["speed"], "remote": voltage - 1j * X_NEAR * current}
        m["vs"] = control("stabiliser", m, 0)
        surplus = control("governor", m, pm) - pe - RA * abs(i) ** 2 - p.D * x["speed"]
        s.drive("delta", 120 * math.pi * x["speed"])
        s.drive("speed", surplus / (2 * p.H))
        s.drive("eq1", (control("exciter", m, s.first("efd0", ifd)) - ifd) / p.Td1)
        s.drive("kd", damper / p.Td2)
        s.drive("q", ((p.Xq - p.X2) * i.imag - x["q"]) / p.Tq2)

    def rates(_, x, kept):
        s.x = dict(zip(s.x, x.tolist(), strict=True))
        find_rates(kept)
        return [s.rates[name] for name in s.x]

    find_rates(1)
    options = {"rtol": 1e-6, "atol": 1e-7, "method": "LSODA", "dense_output": True}
    if getattr(by_role.get("exciter"), "RC_RFD", 0):  # it chatters, so the step must be fixed
        options |= {"method": "RK23", "max_step": 1e-3, "first_step": 1e-3, "atol": 1e3}
    kept = X_FAULT / (X_FAULT + X_FAR)
    on = solve_ivp(rates, (0, CLEARING_S), list(s.x.values()), args=(kept,), **options)
    after = solve_ivp(rates, (CLEARING_S, 3), on.y[:, -1], args=(1,), **options)
    angles = [(on if time < CLEARING_S else after).sol(time)[0] for time in TIMES]
    return np.degrees(np.array(angles) - cmath.phase(infinite))


SATURATION = "2.3 0.1 3.1 0.33"
DC = f"0.03 80 0.06 1.5 0.8 5 -4 1 0.4 0.05 0.9 0 {SATURATION}"
IEEEST = "0 0 0 0 0 0 0 0 0 0 1 1"
# The controls, and changes to the last of them that the comparison must see.
CONTROLS = {
    "GENSAL": ([], {}),
    "SCRX from the bus": (["SCRX 0.3 4 100 0.05 0 4 0 0"], {"EMAX": 99, "CSWITCH": 1}),
    "SCRX fed apart": (["SCRX 0.3 4 100 0.05 0 4 1 0"], {"EMAX": 99, "CSWITCH": 0}),
    "IEEET2": (
        [f"IEEET2 0.03 80 0.06 5 -4 1 0.4 0.03 0.9 0.4 {SATURATION}"],
        {"VRMAX": 99, "TF2": 0},
    ),
    "IEEET1 with KE and VRMAX of 0": (
        [f"IEEET1 0.03 30 0.06 0 0 0 0.3 0.05 0.9 0 {SATURATION}"],
        {"KE": 0.5, "VRMAX": 3},
    ),
    "EXDC1": ([f"EXDC1 {DC}"], {"VRMAX": 99}),
    "EXDC2": ([f"EXDC2 {DC}"], {"VRMAX": 99}),
    "ESDC2A": ([f"ESDC2A 0.05 400 0.06 1 1 5 -9 1 0.1 0.001 0.9 0 {SATURATION}"], {"TR": 0}),
    "EXST1": (["EXST1 0.02 0.3 -0.3 1 2 120 0.05 4 -3 0.2 0.005 1"], {"VRMAX": 99, "KC": 0}),
    "ESST3A": (
        ["ESST3A 0.02 0.2 -0.2 8 1 5 100 0.03 4.5 -5 1 4 0.4 5.5 0.7 0.05 3.2 20 0.4 1.5 0"],
        {"KI": 1, "KC": 0},
    ),
    "HYGOV": (
        ["HYGOV 0.05 0.15 2 0.05 0.3 0.2 0.82 0.78 1.2 1.1 0.5 0.08"],
        {"VELM": 99, "GMAX": 9, "GMIN": 0},
    ),
    "IEESGO without T3": (["IEESGO 0.2 0.1 0 0.1 2 0.4 25 0.6 0.4 0.9 0.6"], {"T2": 0}),
    "IEEEG1": (
        ["IEEEG1 0 0 25 0.2 0.1 0.15 0.2 -0.1 0.81 0.3 0.1 0.4 0 0.5 0.3 0 0.3 0.2 0 0.4 0.1 0"],
        {"UC": -0.04},
    ),
    "STAB2A": ([FAST, "STAB2A 0.9 2 0.8 1.5 0.4 1.2 0.03 0.05"], {"HLIM": 9, "K3": 0}),
    **{
        f"IEEEST on input {mode}": (
            [FAST, f"IEEEST {mode} {at} {IEEEST} {gain} 0.05 -0.05 0 0"],
            {"KS": 0},
        )
        for mode, at, gain in ((2, 0, 5), (3, 0, -0.2), (4, 0, 0.2), (5, 2, 0.5), (6, 0, 0.02))
    },
}


@pytest.mark.parametrize("name", CONTROLS)
def test_a_model_follows_its_diagram(name):
    texts, changes = CONTROLS[name]
    expected = by_scipy(*texts)

    def off(texts):
        bench = one_machine(SALIENT, *texts)
        bench.simulator.step_s /= 2  # this judges the equations; ANDES's curves judge the step
        return abs(degrees(bench, HALF_WAY, TIMES)[:, 1] - expected).max()

    assert off(texts) < TOLERANCE_DEG
    for key, value in changes.items():
        other = changed(record(texts[-1], 1), **{key: value})
        text = " ".join([other.name, *map(str, other.values)])
        assert off([*texts[:-1], text]) > 2 * TOLERANCE_DEG, key


def test_the_crowbar_of_scrx_stops_a_negative_field_current():
    """Forced down that hard, the machine slips a pole. The curves are compared until it does."""
    forcing, exciter = f"IEEEST 1 0 {IEEEST} -400 0 -2 0 0", "SCRX 1 1 60 0.05 -60 6 1"
    expected = by_scipy(forcing, f"{exciter} 10")

    def off(crowbar):
        bench = one_machine(SALIENT, forcing, f"{exciter} {crowbar}")
        bench.simulator.step_s /= 4
        swing = bench.simulator.swing(HALF_WAY)
        found = np.interp(TIMES, swing.time_s, np.degrees(swing.angle @ [-1, 1]))
        return abs(found - expected)[swing.time_s[-1] > TIMES].max()

    assert off(10) < TOLERANCE_DEG < off(0) / 10


def test_the_comparison_sees_that_the_field_of_esdc2a_cannot_reverse():
    (floored,), _ = CONTROLS["ESDC2A"]
    free = floored.replace("ESDC2A", "EXDC2")
    found = [degrees(one_machine(SALIENT, text), HALF_WAY, TIMES) for text in (floored, free)]
    assert abs(found[0] - found[1]).max() > 2 * TOLERANCE_DEG


def test_genroe_starts_at_the_angle_of_exponential_saturation():
    """At rest, saturation divides each axis's mutual reactance by 1 + S."""
    bench = one_machine(ROUND.replace("GENROU", "GENROE"), "SEXS 1 1 60 0.05 0 9", horizon_s=10)
    assert_flat(bench)
    voltage, current, _ = at_rest()
    flux = voltage + complex(RA, 0.24) * current
    saturation = 0.1 * abs(flux) ** (math.log(0.4 / 0.1) / math.log(1.2))
    on_q_axis = flux + 1j * (1.7 - 0.24) / (1 + saturation * (1.7 - 0.15) / (1.8 - 0.15)) * current
    angle = bench.system.start[bench.system.wiring.angle[1]]
    assert angle == pytest.approx(cmath.phase(on_q_axis), abs=1e-5)


def test_genroe_swings_as_genrou_where_their_saturations_are_the_same():
    """With these two points, both curves are S(x) = 0.1·x."""
    texts = [ROUND.replace("0.1 0.4", "0.1 0.12").replace("ROU", end) for end in ("ROU", "ROE")]
    quadratic, exponential = (degrees(one_machine(text, FAST), HALF_WAY, TIMES) for text in texts)
    assert abs(quadratic - exponential).max() < 1e-6


def test_every_model_is_compared():
    compared = {one.name for one in stored()[1].models} | set(DIAGRAMS) | {"GENSAL", "GENROE"}
    assert compared == set(models())


@pytest.mark.parametrize("like_andes", [False, True])
def test_the_stored_grid_stays_flat(like_andes):
    flow, criteria, _ = stored()
    bench = Bench(flow, replace(criteria, horizon_s=10, like_andes=like_andes))
    assert not bench.system.notices
    assert_flat(bench)


@pytest.mark.parametrize("machine", [SALIENT, ROUND])
@pytest.mark.parametrize("name", CONTROLS)
def test_a_model_stays_flat(machine, name):
    assert_flat(one_machine(machine, *CONTROLS[name][0], horizon_s=10))


def test_a_classical_machine_with_armature_resistance_stays_flat():
    assert_flat(one_machine("GENCLS 4 0", horizon_s=10, resistance=0.05))


def test_a_limit_that_the_start_is_outside_is_moved_and_named():
    bench = one_machine(ROUND, "TGOV1 0.05 0.5 0.5 0 1 3 0", horizon_s=10)
    assert_flat(bench)
    assert any("TGOV1 starts outside a limit" in notice for notice in bench.system.notices)


def test_only_a_classical_machine_can_be_an_infinite_bus():
    assert "infinite bus: gen.1" in one_machine(ROUND).system.notices[0]
    with pytest.raises(InputError, match="GENROU cannot be used: H is 0"):
        one_machine(ROUND.replace(" 4 1 ", " 0 1 ")).verdicts([NOTHING])


@pytest.mark.parametrize("inertia_s", [4, 0.05])
def test_the_equal_area_criterion(inertia_s):
    """With a light rotor, too long a step would feed the swing until it was lost."""
    voltage, current, infinite = at_rest(0)
    start = cmath.phase((voltage + 1j * X_SOURCE * current) / infinite)
    critical = math.acos((math.pi - 2 * start) * math.sin(start) - math.cos(start))
    expected_s = math.sqrt(4 * inertia_s * (critical - start) / (120 * math.pi * POWER))
    bench = one_machine(f"GENCLS {inertia_s} 0", resistance=0)
    faults = [Fault("", 2, expected_s * share, x_pu=0) for share in (0.99, 1.01)]
    assert [verdict.outcome for verdict in bench.verdicts(faults)] == ["stable", "unstable"]


# Batches, trips and islands.


def test_a_fault_gives_the_same_alone_and_in_a_batch():
    flow, criteria, _ = stored()
    bench = Bench(flow, replace(criteria, like_andes=False, horizon_s=1.5))
    faults = [Fault("", 1 + k, 0.021 * k, generators=(3,) * (k == 5)) for k in range(17)]
    faults += [Fault("", 1, 0), Fault("", 1, 0.11), Fault("", 1, 0.5), Fault("", 1, 0.1, (4,))]
    together = bench.verdicts(faults)
    assert {verdict.outcome for verdict in together} == {"stable", "unstable"}
    for fault, verdict in zip(faults, together, strict=True):
        (alone,) = bench.verdicts([fault])
        assert alone.outcome == verdict.outcome
        assert alone[1:] == pytest.approx(verdict[1:], abs=1e-9)


def classical(folder, tables, units):
    network = opsbus.read_case(grids.write(folder, *tables))
    records = [record("GENCLS 5 0", k)._replace(base_mva=100, source_x=0.2) for k in units]
    return Bench(solved(network), DynamicCriteria(tuple(records), ()))


def area(n):
    """Two units, a load between them, and a bare bus and a small load on spurs."""
    buses = [
        bus(n + 1, SLACK),
        bus(n + 2, PV),
        bus(n + 3, p=150, q=20),
        bus(n + 4),
        bus(n + 5, p=5),
    ]
    return buses, [gen(n + 1), gen(n + 2, 90)], [line(n + 3, n + k) for k in (1, 2, 4, 5)]


def test_frequency_falls_when_a_unit_trips(tmp_path):
    bench = classical(tmp_path, area(0), [0, 1])
    swing = bench.simulator.swing(Fault("", 0, 0, generators=(1,)))
    assert np.isnan(swing.speed[-1, 1])
    # What is left is one voltage behind reactances, feeding two constant admittances.
    point = bench.system.flow.point
    emf = point.voltage[0] + 0.2j * (point.gen_p[0] - 1j * point.gen_q[0]) / point.voltage[0].conj()
    load = (1.5 - 0.2j) / point.vm[2] ** 2 + 1 / (0.1j + point.vm[4] ** 2 / 0.05)
    drawn = abs(emf) ** 2 * (1 / (0.3j + 1 / load)).real
    assert drawn > point.gen_p[0]
    assert swing.speed[-1, 0] == pytest.approx((point.gen_p[0] - drawn) / 10 * 3, rel=1e-5)


def test_a_trip_may_strand_a_bus_or_a_machine(tmp_path):
    bench = classical(tmp_path, area(0), [0, 1])
    plain, bare, loaded, machine, with_it = bench.verdicts(
        [
            *(Fault("", 2, 0.05, tripped) for tripped in [(), (2,), (3,), (1,)]),
            Fault("", 2, 0.05, (1,), (1,)),
        ]
    )
    assert bare.widest == pytest.approx(plain.widest, abs=1e-6)  # no current went there
    assert [one.outcome for one in (bare, loaded, with_it)] == ["stable"] * 3
    assert machine.outcome == "unstable"


@pytest.mark.parametrize("others", [[2, 3], []])
def test_islands_swing_apart_from_each_other(tmp_path, others):
    faults = [Fault("", 1, 0.1), Fault("", 1, 0.9)]
    alone = classical(tmp_path, area(0), [0, 1]).verdicts(faults)
    tables = [first + second for first, second in zip(area(0), area(10), strict=True)]
    bench = classical(tmp_path, tables, [0, 1, *others])
    found = bench.verdicts(faults)
    assert [one.outcome for one in found] == ["stable", "unstable"]
    assert [one.widest for one in found] == pytest.approx([one.widest for one in alone], abs=1e-6)
    assert any("not simulated" in notice for notice in bench.system.notices) == (not others)


def test_a_unit_with_no_data_is_netted_and_listed(tmp_path):
    buses, units, lines = area(0)
    fault = Fault("", 2, 0.1)
    netted = classical(tmp_path, (buses, [*units, gen(3, 30, q=5)], lines), [0, 1])
    assert "netted as load: gen.3" in netted.system.notices[0]
    buses[2] = bus(3, p=120, q=15)
    (expected,) = classical(tmp_path, (buses, units, lines), [0, 1]).verdicts([fault])
    assert netted.verdicts([fault])[0].widest == pytest.approx(expected.widest, abs=1e-6)


# Numerical failures.


def test_stiff_data_gets_a_shorter_step():
    bench = one_machine(SALIENT, text := "EXST1 0.002 9 -9 1 2 200 0.002 6 -5 0 0.03 1")
    found = degrees(bench, HALF_WAY, TIMES)[:, 1]
    assert abs(found - by_scipy(text)).max() < TOLERANCE_DEG


def test_a_step_that_proves_too_long_is_shortened():
    stiff = ROUND.replace("0.04 0.6 0.06", "0.002 0.6 0.002")
    faults = [Fault("", 1, 0.1), Fault("", 1, 0.5)]
    expected, bench = one_machine(stiff).verdicts(faults), one_machine(stiff)
    bench.simulator.step_s = 1 / 240
    found = bench.verdicts(faults)
    assert [one.outcome for one in found] == ["stable", "unstable"]
    assert found[0].widest == pytest.approx(expected[0].widest, abs=1e-3)


def test_a_numerical_failure_is_neither_stable_nor_unstable():
    """The loop through KF has a time constant of nanoseconds."""
    bench = one_machine(ROUND, "EXST1 0 1e9 -1e9 0 0 1e4 0.001 6 -5 0 10 0.01", horizon_s=0.5)
    fault = Fault("", 1, 0.1)
    assert bench.verdicts([fault])[0].outcome == "failed"
    assert math.isnan(bench.critical_times([fault])[0])
    assert np.isfinite(bench.simulator.swing(fault).angle).all()


# Public cases.


def test_the_clearing_times_of_the_nine_bus_study(data):
    table = data.parent / "studies" / "wscc9_clearing_times.csv"
    network = opsbus.read_case("wscc9")
    criteria = load_dynamic_criteria(network, "wscc9_machines", table)
    expected = [float(row["cct_s"]) for row in rows(table)]
    assert len(expected) == 21
    found = Bench(solved(network), criteria).critical_times(criteria.faults)
    assert found == pytest.approx(expected, abs=0.003)


def test_the_clearing_times_that_andes_finds(data):
    for row in rows(data / "expected" / "stability" / "cct.csv"):
        bench = bench_of(data / row["raw"], data / row["dyr"], like_andes=True)
        at = bench.system.flow.network.buses.id.tolist().index(int(row["fault_bus"]))
        expected = pytest.approx([float(row["cct_s"])], rel=0.03)
        assert bench.critical_times([Fault("", at, 0)]) == expected, row


def test_the_kundur_trajectory(data):
    folder, curves = data / "psse" / "andes", data / "expected/stability/kundur_full_angles.csv"
    expected = np.loadtxt(curves, delimiter=",", skiprows=1)
    bench = bench_of(
        folder / "kundur.raw", folder / "kundur_full.dyr", like_andes=True, horizon_s=5
    )
    assert abs(degrees(bench, Fault("", 6, 0.1), expected[:, 0]) - expected[:, 1:]).max() < 0.12


@pytest.mark.parametrize(
    "name",
    [
        *("andes/kundur_gencls", "andes/kundur_full", "andes/ieee14", "andes/wecc_gencls"),
        *("andes/wecc_full", "gridpack/ieee39", "gridpack/wecc240"),
    ],
)
def test_a_public_pair_starts_at_rest_and_gives_verdicts(data, name):
    case, dynamics = data / f"psse/{name.split('_')[0]}.raw", data / f"psse/{name}.dyr"
    bench = bench_of(case, dynamics, simplify="gridpack" in name, horizon_s=10)
    assert_flat(bench)
    machines = bench.system.machines
    # Without its 111 unsupported models, wecc240 keeps up an oscillation of a few degrees.
    mild = "undecided" if "wecc240" in name else "stable"
    largest = int(machines.bus[bench.system.flow.point.gen_p[machines.unit].argmax()])
    verdicts = bench.verdicts([Fault("", largest, 0.01), Fault("", largest, 2)])
    assert [verdict.outcome for verdict in verdicts] == [mild, "unstable"]
