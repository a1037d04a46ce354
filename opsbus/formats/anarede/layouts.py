"""Where each block keeps its fields. A field is named as in the ruler that ANAREDE writes."""

import re
from typing import NamedTuple

TEXT, WHOLE, REAL = "text", "whole", "real"
OPERATIONS, STATES = "AEM012", "LD"


class Field(NamedTuple):
    first: int  # columns count from 1, and include both ends
    last: int
    kind: str = REAL  # or else the letters that it may hold
    decimals: int = 0  # implied, in a number without a point


Layout = dict[str, Field]


def _whole(first: int, last: int) -> Field:
    return Field(first, last, WHOLE)


def _text(first: int, last: int) -> Field:
    return Field(first, last, TEXT)


def _implied(first: int, last: int, decimals: int) -> Field:
    return Field(first, last, REAL, decimals)


def _letter(column: int, letters: str) -> Field:
    return Field(column, column, letters)


def _run(names: str, first: int, width: int, gap: int = 0) -> Layout:
    """Numbers of one width, side by side."""
    starts = enumerate(names.split())
    return {n: Field(at := first + k * (width + gap), at + width - 1) for k, n in starts}


_AT_BUS = {"No": _whole(1, 5), "O": _letter(7, OPERATIONS)}
_DC_NUMBER = {"No": _whole(1, 4), "O": _letter(6, OPERATIONS)}
_CIRCUIT = {
    "De": _whole(1, 5),
    "O": _letter(7, OPERATIONS),
    "Pa": _whole(9, 14),  # right-aligned at 13 in some blocks, and at 14 in others
    "Nc": _whole(15, 16),
}

# fmt: off
LAYOUTS: dict[str, Layout] = {
    "DBAR": {
        "No": _whole(1, 5), "O": _letter(6, OPERATIONS), "E": _letter(7, STATES),
        "T": _letter(8, "0123"), "Gb": _text(9, 10), "nome": _text(11, 22), "Gl": _text(23, 24),
        "V": _implied(25, 28, 3), "A": Field(29, 32), **_run("Pg Qg Qn Qm", 33, 5),
        "Bc": _whole(53, 58), **_run("Pl Ql Sh", 59, 5), "Are": _whole(74, 76),
        "Vf": _implied(77, 80, 3),
    },
    "DLIN": {
        "De": _whole(1, 5), "dDe": _letter(6, STATES), "O": _letter(8, OPERATIONS),
        "dPa": _letter(10, STATES), "Pa": _whole(11, 15), "Nc": _whole(16, 17),
        "E": _letter(18, STATES), "P": _text(19, 20), "R%": _implied(21, 26, 2),
        "X%": _implied(27, 32, 2), "Mvar": _implied(33, 38, 3), "Tap": _implied(39, 43, 3),
        "Tmn": _implied(44, 48, 3), "Tmx": _implied(49, 53, 3), "Phs": _implied(54, 58, 2),
        "Bc": _whole(59, 64), **_run("Cn Ce", 65, 4), "Ns": _whole(73, 74),
        "Cq": _text(75, 78),
    },
    "DCSC": {
        **_CIRCUIT, "E": _letter(17, STATES), "P": _text(18, 18), "B": _letter(19, STATES),
        **_run("Xmin Xmax Xv", 26, 6), "C": _letter(44, "PIX"), "Vsp": Field(46, 51),
        "Ext": _text(53, 57), "Nst": _text(58, 60), **_run("Cn Ce", 61, 4),
    },
    "DSHL": {
        **_CIRCUIT, **_run("Shde Shpa", 18, 6),
        "ED": Field(31, 32, STATES), "EP": Field(34, 35, STATES),
    },
    "DBSH": {
        **_CIRCUIT, "C": _letter(18, "CDF"), "Vmn": _implied(20, 23, 3),
        "Vmx": _implied(25, 28, 3), "Bctrl": _whole(30, 34), "Qini": Field(36, 41),
        "T": _text(43, 43), "A": _letter(45, "SN"), "Extr": _whole(47, 51),
    },
    "FBAN": {  # a DBSH bank's groups, which that word closes
        "G": _whole(1, 2), "O": _letter(5, OPERATIONS), "E": _letter(7, STATES),
        "U": _whole(9, 11), "UOp": _whole(13, 15), "Sht": Field(17, 22),
    },
    "DCTR": {
        **_CIRCUIT, "Vmin": _implied(18, 21, 3), "Vmax": _implied(23, 26, 3), "CM": _text(28, 30),
        **_run("Fmin Fmax", 32, 6, 1), "C": _text(46, 46), "Vsp": Field(48, 53),
        "Ext": _text(55, 59), "Ns": _whole(61, 62),
    },
    "DGER": {**_AT_BUS, **_run("Pmn Pmx", 9, 6, 1), **_run("Fp FpR", 23, 5, 1)},
    "DGEI": {
        **_AT_BUS, "A": _text(8, 8), "Gr": _whole(10, 11), "E": _letter(13, STATES),
        "U": _whole(14, 16), "UOp": _whole(17, 19), "UOn": _whole(20, 22),
        **_run("Pg Qg Qn Qm", 23, 5), "Xtrf": _text(43, 48),
    },
    "DCER": {
        **_AT_BUS, "Gr": _whole(9, 10), "Un": _whole(12, 13), "Kb": _whole(15, 19),
        "Incl": Field(21, 26), **_run("Qg Qn Qm", 28, 5), "C": _text(44, 44),
        "E": _letter(46, STATES),
    },
    "DCAI": {
        **_AT_BUS, "Gr": _whole(10, 11), "E": _letter(13, STATES), "U": _whole(15, 17),
        "UOp": _whole(19, 21), **_run("P Q", 23, 5, 1), **_run("A B C D", 35, 3, 1),
        "Vfl": Field(51, 55), "Vf": _implied(57, 60, 3),
    },
    "DCAR": {
        "tp1": _text(1, 4), "no1": Field(6, 10), "C1": _letter(12, "AE"),
        "tp2": _text(14, 17), "no2": Field(19, 23), "C2": _letter(25, "EXS"),
        "tp3": _text(27, 30), "no3": Field(32, 36), "C3": _letter(38, "AE"),
        "tp4": _text(40, 43), "no4": Field(45, 49), "O": _letter(51, OPERATIONS),
        **_run("A B C D", 53, 3, 1),
    },
    "DINJ": {**_AT_BUS, **_run("Pinj Qinj SHfic", 9, 7)},
    "DGBT": {"G": _text(1, 2), "kV": Field(4, 8)},
    "DGLT": {"G": _text(1, 2), **_run("Vmn Vmx Vmne Vmxe", 4, 5, 1)},
    "DARE": {"Ar": _whole(1, 4), "Xchg": _text(5, 17), "nome": _text(18, 54)},
    "DELO": {
        **_DC_NUMBER, **_run("V P", 8, 5, 1), "nome": _text(20, 39), "M": _letter(41, "NH"),
        "E": _letter(43, STATES),
    },
    "DCBA": {
        **_DC_NUMBER, "T": _letter(8, "01"), "P": _letter(9, "+-0"), "Nome": _text(10, 21),
        "Gl": _text(22, 23), "Vd": Field(24, 28), "Rs": Field(67, 71), "Elo": _whole(72, 75),
    },
    "DCLI": {
        "De": _whole(1, 4), "O": _letter(6, OPERATIONS), "Pa": _whole(9, 12),
        "Nc": _whole(13, 14), "P": _text(16, 16), "R": Field(18, 23),
    },
    "DCNV": {
        **_DC_NUMBER, "CA": _whole(8, 12), "CC": _whole(14, 17), "EL": _whole(19, 22),
        "T": _letter(24, "RI"), "p": _whole(26, 26),
        **_run("Ino Xc Vfs Snt Rra Lra CCC", 28, 5, 1), "Fr": Field(70, 71),
    },
    "DCCV": {
        **_DC_NUMBER, "F": _letter(8, "FN"), "M": _text(9, 9), "C": _letter(10, "CP"),
        **_run("Vsp Marg IMax Dsp Dtn Dtm Tmn Tmx", 12, 5, 1),
    },
}

# Before Bc and the area each gained a column. Such lines are found under today's rulers too.
NARROW: dict[str, Layout] = {
    "DBAR": LAYOUTS["DBAR"] | {
        "Bc": _whole(53, 57), **_run("Pl Ql Sh", 58, 5), "Are": _whole(73, 74),
        "Vf": _implied(75, 78, 3),
    },
    "DLIN": LAYOUTS["DLIN"] | {
        "Bc": _whole(59, 63), **_run("Cn Ce", 64, 4), "Ns": _whole(72, 73), "Cq": _text(74, 77),
    },
}
# fmt: on

_NARROW_BUS = re.compile(r".{72}[ \d]\d[ 01]\d{3}")  # today, that would be half a Vf

# How the rulers of the time of four-digit bus numbers begin.
_OLD_RULER = {
    **dict.fromkeys(("DBAR", "DGER", "DCER", "DINJ"), r"\(No\) *O"),
    **dict.fromkeys(("DLIN", "DSHL", "DCSC"), r"\(De\)[ d]*O"),
    "DCNV": r"\(No\) O \(CA\)",
    "DCBA": r"\(No\) O TP\( *Nome *\)G\(",
    "DCAR": r"\(tp\) \(no\)",
}
_LABEL = re.compile(r"\([^()]*\)|\([^() ]*|Nc|Ns|Gb|Gl|Are|E[DP](?= |$)(?<= ..)|Gr|Un|[A-Za-z]")
_OLD_NAMES = {
    "DBAR": {"B": "Gb", "G": "Gl", "A2": "Are"},
    "DLIN": {"d": "dDe", "d2": "dPa"},
    "DCBA": {"G": "Gl"},
    "DCAR": {"tp": "tp1", "no": "no1", "C": "C1", "C4": "C"},
}


def is_narrow(code: str, lines: list[str], after_narrow_buses: bool) -> bool:
    """Whether a block is in the `NARROW` layout, by where its lines end."""
    if code == "DBAR":
        return max(map(len, lines), default=0) == 78 and any(map(_NARROW_BUS.fullmatch, lines))
    if code == "DLIN" and after_narrow_buses:
        ends = [len(line) for line in lines if len(line) > 58]
        return 2 * sum(end in (63, 67, 71, 73) for end in ends) > len(ends)
    return False


def layout_under(code: str, ruler: str) -> Layout | None:
    """The columns that an old ruler marks out, or None if the comment is no such ruler."""
    if code not in _OLD_RULER or not re.match(_OLD_RULER[code], ruler):
        return None
    fields, seen = {}, dict[str, int]()
    for match in _LABEL.finditer(ruler):
        label = match[0].strip("() ")
        seen[label] = seen.get(label, 0) + 1
        label += str(seen[label]) if seen[label] > 1 else ""
        name = _OLD_NAMES.get(code, {}).get(label, label)
        field = LAYOUTS[code].get(name, _text(0, 0))
        fields[name] = field._replace(first=match.start() + 1, last=match.end())
    return fields
