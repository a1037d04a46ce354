"""The columns of a supplement table, and the values that each may hold."""

import math
import re
from collections.abc import Collection
from typing import NamedTuple

from opsbus.formats.element_names import bare, element_keys
from opsbus.formats.tables import REMARKS, Default, Row, Table


class Quantity(NamedTuple):
    kind: str  # of the element that has it
    spellings: str  # of its heading, in letters and digits only
    lowest: float = -1e12
    highest: float = 1e12
    is_answer: bool = False  # yes or no


_COST, _MONEY = "(?:cost|price|custo)", "(?:usd|eur|gbp|brl|r)?"
_RATE = "(?:rate|rating|limit)"
_RATE_A = f"(?:{_RATE}(?:a|1|normal)?|normal{_RATE})"
_RATE_B = f"{_RATE}[b2]"
_RATE_C = f"(?:{_RATE}(?:c|3|emergency)|emergency{_RATE})"
_AMPERES = "(?:amps?|amperes?)"
_VM_MIN = "(?:(?:vm?|voltage)min|min(?:vm?|voltage))"
_VM_MAX = "(?:(?:vm?|voltage)max|max(?:vm?|voltage))"
_YES_NO = "(?:yesno|yn)?"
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
    "may_move": Quantity(
        "gen", rf"(?:maymove|canmove|move?able|(?:re)?dispatchable){_YES_NO}", is_answer=True
    ),
    "blocks_rise": Quantity("gen", rf"blocksrise{_YES_NO}", is_answer=True),
    "blocks_fall": Quantity("gen", rf"blocksfall{_YES_NO}", is_answer=True),
    "follows_weather": Quantity("gen", rf"followsweather{_YES_NO}", is_answer=True),
    "step_up_r_pu": Quantity("gen", r"(?:stepupr|rt)(?:pu)?", 0),
    "step_up_x_pu": Quantity("gen", r"(?:stepupx|xt)(?:pu)?", 0),
    "step_up_ratio": Quantity("gen", r"(?:stepupratio|gtap)(?:pu)?", 0.5, 2),
    "rate_a_mva": Quantity("branch", rf"{_RATE_A}(?:mva)?", 0),
    "rate_b_mva": Quantity("branch", rf"{_RATE_B}(?:mva)?", 0),
    "rate_c_mva": Quantity("branch", rf"{_RATE_C}(?:mva)?", 0),
    "rate_a_amps": Quantity("branch", rf"{_RATE_A}(?:a|{_AMPERES})", 0),
    "rate_b_amps": Quantity("branch", rf"{_RATE_B}(?:a|{_AMPERES})", 0),
    "rate_c_amps": Quantity("branch", rf"{_RATE_C}(?:a|{_AMPERES})", 0),
    "rating_is_current": Quantity("branch", rf"ratingiscurrent{_YES_NO}", is_answer=True),
    "vm_min_pu": Quantity("bus", rf"(?:{_VM_MIN}|nvlo)(?:pu)?", 0, 2),
    "vm_max_pu": Quantity("bus", rf"(?:{_VM_MAX}|nvhi)(?:pu)?", 0.1, 2),
    "vm_min_kv": Quantity("bus", rf"{_VM_MIN}kv", 0),
    "vm_max_kv": Quantity("bus", rf"{_VM_MAX}kv", 0),
    "emergency_vm_min_pu": Quantity("bus", rf"(?:emergency{_VM_MIN}|evlo)(?:pu)?", 0, 2),
    "emergency_vm_max_pu": Quantity("bus", rf"(?:emergency{_VM_MAX}|evhi)(?:pu)?", 0, 2),
}
# Columns that give another in other units.
CONVERTED = {
    "ramp_mw_per_min": "ramp_10_mw",
    "rate_a_amps": "rate_a_mva",
    "rate_b_amps": "rate_b_mva",
    "rate_c_amps": "rate_c_mva",
    "vm_min_kv": "vm_min_pu",
    "vm_max_kv": "vm_max_pu",
}

# Parts of headings that are not understood, but may mean one of our columns.
_LOW = "(?:min(?:imum)?|low(?:er)?)"
_HIGH = "(?:max(?:imum)?|high|upper)"
_URGENT = "(?:emerg|contingency|outage)"
_ACTIVE = "(?:pg?|mw|power|output|gen)"
_REACTIVE = "(?:qg?|mvar|reactive)"
_VOLTAGE = "(?:k?v|u|tens)"
_HINTS = {
    "cost_per_mwh": "cost|price|custo|preco|offer|bid",
    "ramp_10_mw": "ramp",
    "p_min_mw": f"^{_ACTIVE}{_LOW}|^{_LOW}(?:{_ACTIVE}|stable|$)|^pb$",
    "p_max_mw": f"^{_ACTIVE}{_HIGH}|^{_HIGH}(?:{_ACTIVE}|$)|^pt$|capacity",
    "q_min_mvar": f"^{_REACTIVE}{_LOW}|^{_LOW}{_REACTIVE}|^qb$",
    "q_max_mvar": f"^{_REACTIVE}{_HIGH}|^{_HIGH}{_REACTIVE}|^qt$",
    "may_move": "mustrun|held|locked|^fixed$",
    "blocks_rise": "baseload|baslod|governor",
    "follows_weather": "wind|solar|renewable|intermittent|wmod",
    "step_up_x_pu": "stepup|gsu",
    "rate_c_mva": f"{_URGENT}(?:.*(?:rat|lim|mva|amp|cap)|ency$)|{_RATE}(?:[c3](?!ur)|emerg)|^ste",
    "rate_b_mva": f"{_RATE}[b2]|^lte",
    "rate_a_mva": (
        f"^(?!.*(?:{_URGENT}|{_RATE}[bc23](?!ur)))"
        ".*(?:rating|^rate|limit|mva(?!r)|(?<!r)amp|thermal|capaci|^[is]max|^max[is])"
    ),
    "emergency_vm_min_pu": f"^(?=.*{_URGENT})(?=.*{_LOW})",
    "emergency_vm_max_pu": f"^(?=.*{_URGENT})(?=.*{_HIGH})",
    "vm_min_pu": f"^(?!.*{_URGENT})(?:{_VOLTAGE}.*(?:{_LOW}|lo$)|{_LOW}(?:limit)?{_VOLTAGE})",
    "vm_max_pu": f"^(?!.*{_URGENT})(?:{_VOLTAGE}.*(?:{_HIGH}|hi$)|{_HIGH}(?:limit)?{_VOLTAGE})",
}
DESCRIPTIVE = re.compile(f"(?:bus|unit|gen|branch|from|to)?name|{REMARKS.pattern}")

_ANSWERS = dict.fromkeys(("yes", "y", "true", "1", "1.0", "1,0", "sim", "s", "verdadeiro"), 1.0)
_ANSWERS |= dict.fromkeys(("no", "n", "false", "0", "0.0", "0,0", "não", "nao", "falso"), 0.0)
_NAMED_BY = {"gen": {"gen", "bus"}, "bus": {"bus"}, "branch": {"branch", "to_bus"}}
_BRACKETED_A = re.compile(rf"\s*{_RATE}\s*[(\[]a[)\]]\s*", re.IGNORECASE)  # set A, or amperes?


def header_keys(headings: list[str]) -> list[str] | None:
    """A header names elements and has something to supply. Other headings get the key ""."""
    words = list(map(bare, headings))
    keys = [
        key or ("" if "%" in heading or _BRACKETED_A.fullmatch(heading) else _quantity(word))
        for key, word, heading in zip(element_keys(words), words, headings, strict=True)
    ]
    kinds = {QUANTITIES[key].kind for key in keys if key in QUANTITIES}
    # As in the tables that the studies write, a leading `id` is the element's own.
    if words[0] == "id" and len(kinds) == 1 and (kind := min(kinds)) not in keys:
        keys[0] = kind
    defaults = _defaults(keys)
    # A sheet whose only value is not understood must be refused, not passed over.
    hinted = (re.search(default.hints, word) for default in defaults for word in words)
    return keys if defaults and (kinds or any(hinted)) else None


def refuse_unread_values(table: Table) -> None:
    """The case's own value must not stay in place of one that the table means to give."""
    table.with_defaults(table.columns, *_defaults(table.columns))


def _defaults(keys: Collection[str]) -> list[Default]:
    """For the kinds of element that these columns can name."""
    defaults = []
    for column, hints in _HINTS.items():
        if _NAMED_BY[QUANTITIES[column].kind] & set(keys):
            others = tuple(other for other, gives in CONVERTED.items() if gives == column)
            defaults.append(Default(column, f"the case's {column}", hints=hints, unless=others))
    return defaults


def answer_in(row: Row, column: str) -> bool:
    text = row.text(column)
    if text.lower() not in _ANSWERS:
        raise row.error(f"{column} must be yes or no, not {text[:40]!r}")
    return bool(_ANSWERS[text.lower()])


def value_in(row: Row, column: str) -> float:
    text = row.text(column)
    if QUANTITIES[column].is_answer:
        return float(answer_in(row, column))
    value, quantity = row.number(column), QUANTITIES[column]
    if not quantity.lowest <= value <= quantity.highest:
        band = f"from {quantity.lowest:g} to {quantity.highest:g}"
        allowed = band if quantity.highest <= 2 else "finite"
        if value < 0 == quantity.lowest:
            allowed = "0 or more"
        raise row.error(f"{column} cannot be {text[:40]}: it must be {allowed}")
    return value


def _quantity(word: str) -> str:
    return next((key for key, q in QUANTITIES.items() if re.fullmatch(q.spellings, word)), "")
