"""The columns of a supplement table, and the values that each may hold."""

import math
import re
from typing import NamedTuple

from opsbus.formats.element_names import bare, element_keys
from opsbus.formats.tables import REMARKS, Row


class Quantity(NamedTuple):
    kind: str  # of the element that has it
    spellings: str  # of its heading, in letters and digits only
    lowest: float = -1e12
    highest: float = 1e12


_COST, _MONEY = "(?:cost|price|custo)", "(?:usd|eur|gbp|brl|r)?"
_RATE = "(?:rate|rating|limit)"
QUANTITIES = {
    "cost_per_h": Quantity(
        "gen",
        rf"(?:{_COST}?c0|{_COST}(?:0|const|constant|fixed|noload)|(?:constant|fixed|noload){_COST})"
        rf"{_MONEY}(?:per)?(?:h|hr|hour)?|{_COST}{_MONEY}(?:per)?(?:h|hr|hour)",
    ),
    "cost_per_mwh": Quantity(
        "gen",
        rf"(?:{_COST}?c1|{_COST}(?:1|linear)|(?:linear|marginal|variable){_COST}|cvu)"
        rf"{_MONEY}(?:per)?(?:mwh)?|{_COST}{_MONEY}(?:per)?mwh",
    ),
    "cost_per_mw2h": Quantity(
        "gen",
        rf"(?:{_COST}?c2|{_COST}(?:2|quad|quadratic|squared)|quadratic{_COST}){_MONEY}(?:per)?"
        rf"(?:mw2h?|mwh2)?|{_COST}{_MONEY}(?:per)?(?:mw2h?|mwh2|mwsquaredh?)",
        lowest=0,
    ),
    "ramp_10_mw": Quantity(
        "gen", r"ramp10(?:min)?(?:mw)?|ramp(?:rate)?mw(?:per)?10min", 0, math.inf
    ),
    "ramp_mw_per_min": Quantity("gen", r"ramp(?:rate)?(?:mw|per|mwper)min(?:ute)?", 0, math.inf),
    "p_min_mw": Quantity("gen", r"(?:pg?min|minp)(?:mw)?|minmw|mwmin"),
    "p_max_mw": Quantity("gen", r"(?:pg?max|maxp)(?:mw)?|maxmw|mwmax"),
    "q_min_mvar": Quantity("gen", r"(?:qg?min|minq)(?:mvar)?|minmvar|mvarmin", lowest=-math.inf),
    "q_max_mvar": Quantity("gen", r"(?:qg?max|maxq)(?:mvar)?|maxmvar|mvarmax", highest=math.inf),
    "may_move": Quantity("gen", r"(?:maymove|canmove|move?able|(?:re)?dispatchable)(?:yesno|yn)?"),
    "rate_a_mva": Quantity("branch", rf"(?:{_RATE}(?:a|normal)?|normal{_RATE})(?:mva)?", 0),
    "rate_b_mva": Quantity("branch", rf"{_RATE}b(?:mva)?", 0),
    "rate_c_mva": Quantity("branch", rf"(?:{_RATE}(?:c|emergency)|emergency{_RATE})(?:mva)?", 0),
    "vm_min_pu": Quantity("bus", r"(?:(?:vm?|voltage)min|min(?:vm?|voltage))(?:pu)?", 0, 2),
    "vm_max_pu": Quantity("bus", r"(?:(?:vm?|voltage)max|max(?:vm?|voltage))(?:pu)?", 0.1, 2),
}
DESCRIPTIVE = re.compile(f"(?:bus|unit|gen|branch|from|to)?name|{REMARKS.pattern}")

_ANSWERS = dict.fromkeys(("yes", "y", "true", "1", "1.0", "1,0", "sim", "s", "verdadeiro"), 1.0)
_ANSWERS |= dict.fromkeys(("no", "n", "false", "0", "0.0", "0,0", "não", "nao", "falso"), 0.0)
_NAMING = {"gen", "bus", "branch", "to_bus"}


def header_keys(headings: list[str]) -> list[str] | None:
    """A header names elements and has something to supply. Other headings get the key ""."""
    words = list(map(bare, headings))
    keys = [
        key or ("" if "%" in heading else _quantity(word))
        for key, word, heading in zip(element_keys(words), words, headings, strict=True)
    ]
    kinds = {QUANTITIES[key].kind for key in keys if key in QUANTITIES}
    # As in the tables that the studies write, a leading `id` is the element's own.
    if words[0] == "id" and len(kinds) == 1 and (kind := min(kinds)) not in keys:
        keys[0] = kind
    return keys if kinds and _NAMING & set(keys) else None


def value_in(row: Row, column: str) -> float:
    text = row.text(column)
    if column == "may_move":
        if text.lower() not in _ANSWERS:
            raise row.error(f"may_move must be yes or no, not {text[:40]!r}")
        return _ANSWERS[text.lower()]
    value, quantity = row.number(column), QUANTITIES[column]
    if not quantity.lowest <= value <= quantity.highest:
        band = f"from {quantity.lowest:g} to {quantity.highest:g}"
        allowed = band if quantity.kind == "bus" else "finite"
        if value < 0 == quantity.lowest:
            allowed = "0 or more"
        raise row.error(f"{column} cannot be {text[:40]}: it must be {allowed}")
    return value


def _quantity(word: str) -> str:
    return next((key for key, q in QUANTITIES.items() if re.fullmatch(q.spellings, word)), "")
