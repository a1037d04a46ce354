"""Small PWF files for tests, and a writer for round trips.

The columns are counted here from ANAREDE's rulers, apart from the reader's own tables.
"""

import re

import numpy as np

RULERS = {
    "DBAR": "(Num)OET(b(   name   )(l( V)( A)( Pg)( Qg)( Qn)( Qm)(Bc  )( Pl)( Ql)( Sh)(r)(Vf)",
    "DLIN": "(De )d O p(Pa )(cE  ( R  )( X  )(Mvar)(Tap)(Tmn)(Tmx)(Phs)(Bc  )(Cn)(Ce)(s(Cq)",
    "DCSC": "(De ) O  (Pa )(cE B      (Xmin)(Xmax)( Xv )C ( Vsp) (Ext)   (Cn)(Ce)",
    "DSHL": "(De ) O  (Pa )(c (Shde)(Shpa)  d  p",
    "DBSH": "(De ) O (Pa ) (c C (Vn) (Vx) (Bc ) (Qini) T A (Ext)",
    "FBAN": "(G  O E (U) (N) (Sht )",
    "DCTR": "(De ) O (Pa ) (c (Vn) (Vx)                   C",
    "DGER": "(Num) O (Pmn ) (Pmx ) ( Fp) (FpR)",
    "DGEI": "(Num) O  (G E(U)(N)   ( Pg)( Qg)( Qn)( Qm)",
    "DCER": "(Num) O (G (U (Kb ) (Incl) ( Qg)( Qn)( Qm) C E",
    "DCAI": "(Num) O  (G E (U) (N) ( P ) ( Q ) (A) (B) (C) (D)       (Vf)",
    "DINJ": "(Num) O (  P  )(  Q  )( Sh  )",
    "DGBT": "(G ( kV)",
    "DGLT": "(G (Vmn) (Vmx) (Emn) (Emx)",
}
_FIELD = re.compile(r"\(([^()]*)\)|\((\w)|(\w)")
_COLUMNS = {
    code: {m[m.lastindex].strip(): m.span() for m in _FIELD.finditer(ruler)}
    for code, ruler in RULERS.items()
}


def _fit(value, width):
    """A float with its point, and as many digits as the field has room for."""
    if not isinstance(value, float):
        return str(value)
    for decimals in range(width - 1, -1, -1):
        text = re.sub(r"^(-?)0\.(?=\d)", r"\1.", f"{value:#.{decimals}f}")
        if len(text) <= width:
            return text
    return f"{value:.0f}"


def row(code, **fields):
    line = ""
    for name, (start, end) in _COLUMNS[code].items():
        if (value := fields.pop(name, None)) is not None:
            text = _fit(value, end - start)
            assert len(text) <= end - start, f"{name} = {value} does not fit"
            line = line.ljust(start) + (text if name == "name" else text.rjust(end - start))
    assert not fields
    return line


def bus(number, **fields):
    return row("DBAR", Num=number, **fields)


def line(start, end, X=10.0, **fields):
    return row("DLIN", De=start, Pa=end, X=X, **fields)


def block(code, *rows):
    return "\n".join([code, *rows, "99999"]) + "\n"


def deck(*blocks):
    return "TITU\nA test\n" + "".join(blocks) + "FIM\n"


def pwf_text(network):
    """Each bus's units become one, and a shunt's conductance becomes load.

    Buses are numbered from 1 if their own numbers have more than five digits.
    """
    buses, branches, point, base = network.buses, network.branches, network.point, network.base_mva
    ids = buses.id.tolist() if buses.id.max() < 99999 else list(range(1, len(buses) + 1))
    units, online = network.generators, point.gen_online

    def total(values, low=-9999.0, high=99999.0):
        return (network.at_buses(np.where(online, values, 0)) * base).clip(low, high).tolist()

    p, q, q_min, q_max = map(total, (point.gen_p, point.gen_q, units.q_min, units.q_max))
    p_min, p_max, has_units = total(units.p_min), total(units.p_max), network.at_buses(online) > 0
    vm = point.vm.copy()
    holds = online & (buses.kind[units.bus] != 1)
    vm[units.bus[holds]] = point.gen_vm[holds]
    angles = np.degrees(np.angle(np.exp(1j * point.va)))
    bus_rows, limit_rows = [], []
    for k, number in enumerate(ids):
        fields = {
            "name": buses.name[k][:12] if buses.name else None,
            "V": round(vm[k] * 1000),
            "A": angles[k],
            "Pl": (point.load_p[k] + buses.shunt_g[k]) * base,
            "Ql": point.load_q[k] * base,
            "Sh": buses.shunt_b[k] * base,
            "r": int(buses.area[k]) % 1000,
            "E": "D" if buses.kind[k] == 4 else "L",
        }
        if has_units[k]:
            kind = {2: 1, 3: 2}.get(buses.kind[k], 0)
            fields |= {"T": kind, "Pg": p[k], "Qg": q[k], "Qn": q_min[k], "Qm": q_max[k]}
            limit_rows.append(row("DGER", Num=number, Pmn=p_min[k], Pmx=p_max[k]))
        bus_rows.append(bus(number, **fields))
    line_rows, shunt_rows, count = [], [], {}
    for k, (start, end) in enumerate(zip(branches.from_bus, branches.to_bus, strict=True)):
        pair = min(start, end), max(start, end)
        count[pair] = count.get(pair, 0) + 1
        ends = {"De": ids[start], "Pa": ids[end], "c": count[pair]}
        fields = {
            "E": "L" if point.branch_closed[k] else "D",
            "R": branches.r[k] * 100,
            "X": branches.x[k] * 100,
            "Mvar": branches.b[k] * base,
            "Cn": min(branches.rate_a[k] * base, 9999.0),
            "Ce": min(branches.rate_b[k] * base, 9999.0),
        }
        if branches.is_transformer[k]:
            fields |= {"Tap": point.tap_ratio[k], "Phs": -np.degrees(branches.shift[k])}
        line_rows.append(row("DLIN", **ends, **fields))
        if branches.from_b[k] or branches.to_b[k]:
            sizes = {"Shde": branches.from_b[k] * base, "Shpa": branches.to_b[k] * base}
            shunt_rows.append(row("DSHL", **ends, **sizes))
    tables = {"DBAR": bus_rows, "DLIN": line_rows, "DSHL": shunt_rows, "DGER": limit_rows}
    constants = block("DCTE", f"BASE {_fit(float(base), 6)}")
    return deck(constants, *(block(code, *rows) for code, rows in tables.items()))
