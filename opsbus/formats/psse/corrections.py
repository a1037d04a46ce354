"""Tables that scale a transformer's impedance by its ratio or its phase shift."""

from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

from opsbus.formats.psse.reading import Reading
from opsbus.formats.psse.records import Record


class Correction(NamedTuple):
    settings: list[float]
    factors: list[complex]

    @property
    def looks_like_angles(self) -> bool:
        return self.settings[0] < 0.5 or self.settings[-1] > 1.5

    def factor(self, setting: float) -> complex:
        """Linear between the points, and level beyond them."""
        above = bisect_right(self.settings, setting)
        if above in (0, len(self.settings)):
            return self.factors[max(above - 1, 0)]
        low, high = self.settings[above - 1 : above + 1]
        start, end = self.factors[above - 1 : above + 1]
        return start + (end - start) * ((setting - low) / (high - low))


def read_correction(reading: Reading, first: Record) -> tuple[int, Correction]:
    """From version 34 the factors are complex, and run on over lines until a point of zeros."""
    first.layout = {"I": 0}
    number, table = first.whole("I"), Correction([], [])
    width = 3 if reading.version > 33 else 2
    record, start = first, 1
    while _add_points(record, start, width, table) and width == 3:
        following = reading.records.peek()
        if not following or len(following.fields) % width == 1:
            break  # the next table with its number, or the end of the section
        record, start = reading.records.next() or following, 0
    settings = table.settings
    if len(settings) > 1 and settings[0] > settings[-1]:
        table = Correction(settings[::-1], table.factors[::-1])
    if any(earlier > later for earlier, later in pairwise(table.settings)):
        raise first.error("the table's ratios or angles are not in order")
    return number, table


def _add_points(record: Record, start: int, width: int, table: Correction) -> bool:
    """Whether the table may go on."""
    for place in range(start, len(record.fields), width):
        record.layout = dict(zip(("T", "F", "Im(F)"), range(place, place + width), strict=False))
        setting, factor = record.real("T", 0.0), record.pair("F", "Im(F)")
        if not factor and not setting:
            return False
        if factor.real <= 0:
            raise record.error("a correction factor must be positive")
        table.settings.append(setting)
        table.factors.append(factor)
    return True
