"""Splits a file into its execution codes, and each code's block into records."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from opsbus.formats import caveats
from opsbus.formats.anarede.layouts import LAYOUTS, NARROW, is_narrow, layout_under
from opsbus.formats.anarede.records import LineReader, Record, real_number
from opsbus.formats.builder import CaseBuilder

Lines = Iterator[tuple[int, str]]

# Titles, monitoring lists, drawing, reports, and data for studies other than a power flow.
HARMLESS = re.compile(
    r"DCMT|DAGR|DGGB|DMTE|DMFL|DMGR|DMET|DCTG|DINC|DPGR|DOSC|DVQV|EXLF|EXCT|RELA|GRAF|ULOG"
)
_CONSEQUENCES = {
    "DTPF": "DTPF is not read: with controls on, every tap changer that has a range may move",
    "DVSC": "DVSC is not read: its VSC links carry no power",
    "DMOT": "DMOT is not read: its induction motors draw no power",
    "ARQV": "ARQV is not run: nothing is taken from a saved case",
}
_CODE = re.compile(r"([A-Z]{4}|FIM)(?: +[A-Z0-9]{4})* *(?:\(.*)?")
_MNEMONIC = re.compile(r"[A-Z][A-Z0-9]{3}")


@dataclass
class Deck:
    records: defaultdict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))
    options: dict[str, tuple[int, bool]] = field(default_factory=dict)  # the line, and if it is on
    constants: dict[str, float] = field(default_factory=dict)
    has_narrow_buses: bool = False

    def asks_for(self, option: str) -> bool:
        return option in self.options and self.options[option][1]


def read_deck(case: CaseBuilder, text: str) -> Deck:
    deck, previous, line = Deck(), "", 1
    every_line = enumerate(map(str.rstrip, text.split("\n")), 1)
    lines = ((number, content) for number, content in every_line if content)
    title_line = 0
    for line, content in lines:
        code = _code(content)
        if _is_comment(content) or (line == title_line and not _opens_data(code)):
            continue
        if code == "FIM":
            if after := next((n for n, rest in lines if not _is_comment(rest)), 0):
                case.note(after, "what follows FIM is ignored")
            return deck
        if not code:
            _pass_over(case, line, content, previous)
            continue
        previous = code
        if code == "TITU":
            title_line = line + 1
        elif code == "EXLF":
            deck.options |= dict.fromkeys(content.upper().split()[1:], (line, True))
        elif code == "CASO":
            if deck.records:
                raise case.error(line, "CASO starts a second case; keep one case in a file")
        elif code.startswith("D"):
            _read_block(case, deck, code, _body(case, lines, code, line))
        elif not HARMLESS.fullmatch(code):
            case.note(line, _CONSEQUENCES.get(code, f"{code} is not run, and may alter the case"))
            case.unread.append(code)
    case.note(line, "the file ends without FIM, so it may have been cut short")
    case.caveat(caveats.CUT_SHORT)
    return deck


def _code(content: str) -> str:
    match = _CODE.fullmatch(content.strip().upper())
    return match[1] if match else ""


def _opens_data(code: str) -> bool:
    return code in LAYOUTS or code in ("DOPC", "DCTE")


def _is_comment(content: str) -> bool:
    return content.lstrip().startswith("(")


def _is_end(content: str) -> bool:
    return content.startswith("99999") or content.lstrip() in ("9999", "99999")


def _pass_over(case: CaseBuilder, line: int, content: str, previous: str) -> None:
    """A line outside any block is harmless only as a command's argument, or before the data."""
    if previous in ("", "TITU"):
        case.note(line, "a line that belongs to no block is ignored")
    elif previous == "ULOG" and content.strip() == "1":
        case.note(line, "the data file that ULOG 1 names is not read")
        case.unread.append("ULOG 1")
    elif previous.startswith(("D", "EXLF")) and not _is_end(content):
        raise case.error(line, f"{content.strip()[:20]!r} is in no block, and is no execution code")


def _body(case: CaseBuilder, lines: Lines, code: str, start: int) -> Lines:
    line = start
    for line, content in lines:
        if _is_end(content):
            return
        if content[0].isalpha() and code != "DCMT":
            found = _code(content)
            if found == "FIM" or (found != "FBAN" and _opens_data(found)):
                cause = f"{found} comes before the 99999 that must close {code} of line {start}"
                raise case.error(line, cause)
        yield line, content
    raise case.error(line, f"the file ends before the 99999 that must close {code} of line {start}")


def _read_block(case: CaseBuilder, deck: Deck, code: str, body: Lines) -> None:
    data = ((line, content) for line, content in body if not _is_comment(content))
    if code == "DOPC":
        deck.options |= {n: (at, word != "D") for at, n, word in _settings(case, code, data)}
    elif code == "DCTE":
        for line, name, word in _settings(case, code, data):
            if (value := real_number(word)) is not None:
                deck.constants[name] = value
                if name == "BASE" and value <= 0:
                    raise case.error(line, "the MVA base (BASE) is not positive")
    elif code == "DBSH":
        deck.records[code] += _banks(case, data)
    elif code in LAYOUTS:
        deck.records[code] += _records(case, deck, code, list(body))
    elif (skipped := [line for line, _ in data]) and not HARMLESS.fullmatch(code):
        cause = _CONSEQUENCES.get(code, f"{code} is not read, and may bear on the results")
        case.note(skipped[0], cause)
        case.unread.append(code)


def _settings(case: CaseBuilder, code: str, data: Lines) -> Iterator[tuple[int, str, str]]:
    """Mnemonics, each with the word after it unless that is the next mnemonic."""
    for line, content in data:
        name = ""
        for word in content.upper().split():
            if _MNEMONIC.fullmatch(word):
                name = word
                yield line, name, ""
            elif name and (word in ("L", "D") if code == "DOPC" else real_number(word) is not None):
                yield line, name, word
                name = ""
            else:
                wanted = "L or D" if code == "DOPC" else "a number"
                raise case.error(line, f"{code} has {word[:20]!r}, not a mnemonic and {wanted}")


def _records(
    case: CaseBuilder, deck: Deck, code: str, body: list[tuple[int, str]]
) -> Iterator[Record]:
    data = [content for _, content in body if not _is_comment(content)]
    if narrow := is_narrow(code, data, deck.has_narrow_buses):
        deck.has_narrow_buses = True
        case.note(body[0][0], f"{code} is read in the older layout, where Bc has five columns")
    read = LineReader(case, code, (NARROW if narrow else LAYOUTS)[code])
    for line, content in body:
        if not _is_comment(content):
            yield read(line, content)
        elif old := layout_under(code, content):
            read = LineReader(case, code, old)


def _banks(case: CaseBuilder, data: Lines) -> Iterator[Record]:
    read_bank, read_group = (LineReader(case, "DBSH", LAYOUTS[part]) for part in ("DBSH", "FBAN"))
    for line, content in data:
        bank = read_bank(line, content)
        for group_line, group in data:
            if group.strip().upper() == "FBAN":
                break
            bank.groups.append(read_group(group_line, group))
        else:
            if bank.groups:
                raise case.error(line, "no FBAN closes this bank's groups")
        yield bank
