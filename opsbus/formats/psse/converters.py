"""The AC side of a line-commutated converter, in kV, kA, ohms, MW and Mvar.

With N bridges, a valve-side voltage E, and a firing or extinction angle a:

    Vd = N·(3√2/π·E·cos a - 3/π·X·Id ∓ 2·R·Id)        (+ for an inverter)
    cos(a + u) = cos a - √2·X·Id / E                   (u is the overlap)
    tan φ = (2u + sin 2a - sin 2(a + u)) / (cos 2a - cos 2(a + u))
"""

import math

from opsbus.formats.dc_line import NO_CEILING, Characteristic
from opsbus.formats.psse.reading import Reading, Unstated
from opsbus.formats.psse.records import Record

_NO_LOAD = 3 * math.sqrt(2) / math.pi  # a bridge's DC volts for each AC volt
_LEAST_TAP = 0.51  # PSS/E's default


def connect_converter(reading: Reading, record: Record, dc_kv: float, dc_ka: float) -> None:
    """Add what a converter exchanges to its bus. A rectifier's current is positive."""
    if not dc_ka:
        return
    bus, bridges = reading.bus(record, "IB"), record.positive("N")
    r, x = record.real("RC", 0.0), abs(record.real("XC"))
    inner_kv = dc_kv / bridges + 2 * r * dc_ka  # of one bridge, before its resistance
    if inner_kv < 1e-6:
        raise record.error("the converter's resistance takes all of its DC voltage")
    drop_kv = 3 / math.pi * x * abs(dc_ka)
    angle = _angle(record, _untapped_kv(reading, record), inner_kv + drop_kv)
    p = dc_kv * dc_ka  # solved cases show no loss in the converter's resistance
    q = abs(p) * _reactive_ratio(angle, drop_kv / (inner_kv + drop_kv))
    bus.link -= complex(p, q) / reading.case.base_mva
    if record.real("XCAP", 0.0):
        what = "the Mvar of a capacitor-commutated converter"
        reading.unstated.append(Unstated(record.line, bus, what, "that of an ordinary one"))


def ceiling(reading: Reading, record: Record, *, is_rectifier: bool) -> Characteristic:
    """The most DC voltage at a converter's own terminals: at its least tap and angle."""
    if record.real("XCAP", 0.0):  # the capacitor adds to the voltage
        return NO_CEILING
    bridges = record.positive("N")
    stored_tap = record.positive("TAP", 1.0)
    least_tap = min(stored_tap, record.real("TPMN", _LEAST_TAP))
    if least_tap < 1e-6:
        least_tap = min(stored_tap, _LEAST_TAP)
    no_load_kv = _untapped_kv(reading, record) / least_tap * math.cos(_angle_range(record)[0])
    resistance = 2 * record.real("RC", 0.0) * (1 if is_rectifier else -1)
    ohms = 3 / math.pi * abs(record.real("XC")) + resistance
    return Characteristic(bridges * no_load_kv, bridges * ohms)


def _untapped_kv(reading: Reading, record: Record) -> float:
    """A bridge's DC voltage with no load, no delay and a tap of 1, at the stored AC voltage."""
    stored = reading.bus(record, "IB").vm
    vm = stored if stored > 0.1 else 1.0
    return _NO_LOAD * vm * record.positive("EBAS") * record.positive("TR", 1)


def _angle_range(record: Record) -> tuple[float, float]:
    least, most = sorted(math.radians(record.real(name)) for name in ("ANGMN", "ANGMX"))
    if not 0 <= least < math.pi / 2:
        raise record.error("the converter's least angle must be from 0 to 90 degrees")
    return least, most


def _angle(record: Record, untapped_kv: float, needed_kv: float) -> float:
    """At the stored voltage and tap, unless the tap would move to bring the angle into range."""
    least, most = _angle_range(record)
    cosine_by_tap = needed_kv / untapped_kv
    tap, tap_at_most = record.positive("TAP", 1.0), math.cos(most) / cosine_by_tap
    if tap_at_most > tap + record.real("TSTP", 0.00625):
        tap = max(tap, min(tap_at_most, record.real("TPMX", 1.5)))
    return max(math.acos(min(cosine_by_tap * tap, 1)), least)


def _reactive_ratio(angle: float, drop_share: float) -> float:
    """tan φ, given the share of the voltage at this angle that commutation takes."""
    end = math.acos(math.cos(angle) * (1 - 2 * drop_share))
    spread = math.cos(2 * angle) - math.cos(2 * end)
    if end - angle < 1e-4 or spread < 1e-9:
        return math.tan(angle)
    return (2 * (end - angle) + math.sin(2 * angle) - math.sin(2 * end)) / spread
