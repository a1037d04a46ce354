"""Switched shunts, and the susceptances that their blocks can make."""

from itertools import accumulate

from opsbus.formats.builder import Bank
from opsbus.formats.psse import layouts
from opsbus.formats.psse.reading import Reading
from opsbus.formats.psse.records import Record
from opsbus.grid.network import BusKind

MOST_SETTINGS = 1000  # eight blocks of nine steps could make 10⁸

_LOCKED, _CONTINUOUS = 0, 2  # values of MODSW
_Block = tuple[int, float]  # a number of steps, and the Mvar of each


def read_switched_shunt(reading: Reading, record: Record) -> None:
    reading.lay_out(record, layouts.switched_shunt(record, reading.version))
    bus, on, base = reading.bus(record), record.is_on(), reading.case.base_mva
    mode, initial = record.code("MODSW", 1, range(7)), record.real("BINIT", 0.0) / base
    blocks = _blocks(record)
    reading.identify(record, "S", [bus], record.text("ID", "1"), on)
    bus.shunt += 1j * initial * on
    if not on or mode == _LOCKED:
        return
    if mode > _CONTINUOUS:
        reading.note(record, "a switched shunt that follows another device is fixed at BINIT")
        return
    settings = _in_order(blocks)
    if mode != _CONTINUOUS and record.is_on("ADJM", 0):
        if not (combined := _in_any_order(blocks)):
            reading.note(record, "a switched shunt with too many combinations switches in order")
        settings = combined or settings
    watched = reading.watched_bus(record, "SWREG")
    if not watched or watched.kind in (BusKind.SLACK, BusKind.ISOLATED):
        watched = bus
    band = record.real("VSWLO", 1.0), record.real("VSWHI", 1.0)
    steps = [mvar / base for mvar in settings]
    bank = Bank(record.line, bus.id, watched.id, *band, initial, steps, mode == _CONTINUOUS)
    reading.case.banks.append(bank)


def _blocks(record: Record) -> list[_Block]:
    blocks = []
    for k in range(1, 9):
        count, mvar = record.code(f"N{k}", 0, range(MOST_SETTINGS)), record.real(f"B{k}", 0.0)
        if not count or not mvar:
            break
        if record.is_on(f"S{k}"):
            blocks.append((count, mvar))
    return blocks


def _in_order(blocks: list[_Block]) -> list[float]:
    """Reactors and capacitors each switch on in the file's order, and are never on together."""
    steps = [mvar for count, mvar in blocks for _ in range(count)]
    return [0.0, *accumulate(b for b in steps if b < 0), *accumulate(b for b in steps if b > 0)]


def _in_any_order(blocks: list[_Block]) -> list[float]:
    """Every sum of steps, or none if there are too many."""
    sums = {0.0}
    for count, mvar in blocks:
        before, sums = sums, set()
        for on in range(count + 1):
            sums.update(round(total + on * mvar, 9) for total in before)
            if len(sums) > MOST_SETTINGS:
                return []
    return list(sums)
