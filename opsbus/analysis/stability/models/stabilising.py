"""What the stabilisers share."""

from opsbus.analysis.stability.blocks import lag, magnitude, washout
from opsbus.analysis.stability.unit import Unit
from opsbus.errors import InputError
from opsbus.numerics.tape import Signal

MEASURING_S = 0.04  # the filter on a frequency, or on a voltage's rate of change


def input_signal(unit: Unit, mode: float, bus: float) -> Signal:
    """By PSS/E's code. A bus of 0 is the unit's own."""
    match mode:
        case 0:
            return unit.speed * 0
        case 1:
            return unit.speed
        case 2:
            real, imaginary = now = unit.bus_voltage(int(bus))
            earlier = lag(real, MEASURING_S), lag(imaginary, MEASURING_S)
            turned = (imaginary * earlier[0] - real * earlier[1]) / magnitude(*earlier)
            return turned / magnitude(*now) / (MEASURING_S * unit.synchronous_speed)
        case 3:
            return unit.electrical_power
        case 4:
            return unit.mechanical_power - unit.electrical_power
        case 5:
            return magnitude(*unit.bus_voltage(int(bus)))
        case 6:
            return washout(magnitude(*unit.bus_voltage(int(bus))), 1, MEASURING_S)
    raise InputError(f"its input code {mode:g} is not one of 1 to 6")


def washout_or_lag(u: Signal, gain_s: float, time_s: float) -> Signal:
    """sK / (1 + sT), where a K of 0 stands for a numerator of 1."""
    return washout(u, gain_s, time_s) if gain_s else lag(u, time_s)


def cut_off(output: Signal, v: Signal, low: float, high: float) -> Signal:
    """Zero while `v` is outside the limits. A limit of 0 is none."""
    output = output * v.exceeds(low) if low else output
    return output * (1 - v.exceeds(high)) if high else output
