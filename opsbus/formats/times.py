"""Times as tables spell them."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime

_SLASHED = re.compile(r"(\d\d?)/(\d\d?)/\d{4}")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_SPREADSHEET_DAY = re.compile(r"[345]\d{4}[.,]\d{4,}")


def date_forms(texts: Iterable[str]) -> list[str]:
    """The spellings to try. 01/02/2024 has one only if another date shows the order."""
    pairs = [(int(found[1]), int(found[2])) for found in map(_SLASHED.match, texts) if found]
    day_first, month_first = (any(pair[k] > 12 for pair in pairs) for k in (0, 1))
    slashed = ["%d/%m/%Y" if day_first else "%m/%d/%Y"] * (day_first != month_first)
    dates = [*slashed, "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%d-%b-%Y", "%d-%b-%y"]
    return [date + clock for date in dates for clock in _CLOCKS]


def parse_time(text: str, forms: list[str]) -> float:
    """Unix seconds; a date without a zone is in UTC. Raises ValueError with the cause."""
    if _SPREADSHEET_DAY.fullmatch(text):
        raise ValueError("looks like a spreadsheet's day number; format the column as a date")
    if re.fullmatch(r"\d{1,15}([.,]\d+)?", text):
        return float(text.replace(",", "."))
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = _by_form(text, forms)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _by_form(text: str, forms: list[str]) -> datetime:
    for place, form in enumerate(forms):
        try:
            moment = datetime.strptime(text, form)
        except ValueError:
            continue
        forms.insert(0, forms.pop(place))  # the next row will have it too
        return moment
    cause = "could be day or month first" if _SLASHED.match(text) else "is not a time"
    raise ValueError(f"{cause}; write Unix seconds, or a date like 2020-07-20 14:30")
