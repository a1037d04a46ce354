"""Small MATPOWER cases for tests, and where the real ones are."""

import csv
from pathlib import Path

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared" / "data"
EXAMPLES = ROOT / "opsbus" / "examples"
DEMO = EXAMPLES / "demo30.m"
LOAD, PV, SLACK, ISOLATED = 1, 2, 3, 4


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def bus(number, kind=LOAD, p=0, q=0, *, gs=0, bs=0, vm=1, va=0, kv=230, band=(0.9, 1.1)):
    return [number, kind, p, q, gs, bs, 1, vm, va, kv, 1, band[1], band[0]]


def gen(at, p=0, *, q=0, vm=1, p_range=(0, 500), q_range=(-500, 500), on=1, ramp=0):
    limits = [q_range[1], q_range[0], vm, 100, on, p_range[1], p_range[0]]
    return [at, p, q, *limits, *[0] * 7, ramp, 0, 0, 0]


def line(start, end, x=0.1, *, r=0, b=0, rates=(0, 0, 0), ratio=0, shift=0, on=1, angle=360):
    return [start, end, r, x, b, *rates, ratio, shift, on, -angle, angle]


def rated(mva):
    return (mva, 0, 0)


def price(per_mwh, squared=0):
    return [2, 0, 0, 3, squared, per_mwh, 0]


def text(buses, gens, lines, costs=()):
    tables = {"bus": buses, "gen": gens, "branch": lines} | ({"gencost": costs} if costs else {})
    parts = ["function mpc = small", "mpc.version = '2';", "mpc.baseMVA = 100;"]
    for name, table in tables.items():
        width = max(map(len, table), default=0)
        body = ["\t".join(map(str, [*row, *[0] * (width - len(row))])) + ";" for row in table]
        parts += [f"mpc.{name} = [", *body, "];"]
    return "\n".join(parts) + "\n"


def write(folder, *tables):
    path = folder / "small.m"
    path.write_text(text(*tables))
    return path


def awkward(folder):
    """Odd numbers, taps, shifts, shunts, shared buses, units that are off, and a radial tail."""
    buses = [
        bus(70, SLACK, 10, 3, va=5),
        bus(3, PV, 20, 5),
        bus(1005, LOAD, 90, 30, gs=2, bs=12, kv=0),
        bus(12, LOAD, 60, 25),
        bus(8, PV, 15, 4),
        bus(41, PV, 12, 3),
        bus(9, LOAD, 8, 2),
    ]
    gens = [
        gen(70, 60, vm=1.03, p_range=(0, 300)),
        gen(3, 40, vm=1.02, p_range=(10, 90), q_range=(-10, 25)),
        gen(3, 20, vm=1.02, p_range=(5, 25), q_range=(-5, 10)),
        gen(8, 99, vm=1.1, on=0),
        gen(41, 45, vm=1.01, p_range=(0, 80), q_range=(-20, 20)),
        gen(12, 10, q=4, p_range=(0, 15), q_range=(-5, 5)),
    ]
    rates = (120, 130, 140)
    lines = [
        line(70, 3, 0.06, r=0.02, b=0.03, rates=rates),
        line(70, 1005, 0.12, r=0.01, ratio=0.97, shift=-3, rates=rates),
        line(3, 1005, 0.09, r=0.03, b=0.02, rates=rates),
        line(3, 12, 0.11, r=0.02, rates=rates),
        line(3, 12, 0.13, r=0.02, rates=rates),
        line(12, 1005, 0.08, ratio=1.02, shift=2, rates=rates),
        line(12, 8, 0.07, r=0.01, rates=rates),
        line(8, 70, 0.2, r=0.04, on=0),
        line(8, 1005, 0.15, r=0.03, rates=rates),
        line(8, 41, 0.05, r=0.01, rates=rates),
        line(41, 9, 0.05, r=0.01, rates=rates),
    ]
    costs = [price(30, 0.02), price(22, 0.05), price(25, 0.1), price(1), price(28, 0.03), price(40)]
    return write(folder, buses, gens, lines, costs)
