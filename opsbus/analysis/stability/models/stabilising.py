"""What the stabilisers share."""

import math

from opsbus.analysis.stability.blocks import integrate, lag, magnitude, state, washout
from opsbus.analysis.stability.unit import Unit
from opsbus.errors import InputError
from opsbus.numerics.tape import Signal

MEASURING_S = 0.04  # the filter on a frequency, or on a voltage's rate of change


def input_signal(unit: Unit, mode: float, bus: float) -> Signal:
    """By PSS/E's code. A bus of 0 is the unit's own terminals."""
    match mode:
        case 0:
            return unit.speed * 0
        case 1:
            return unit.speed
        case 2:
            return _angle_rate(*unit.measured_voltage(int(bus))) / unit.synchronous_speed
        case 3:
            return unit.electrical_power
        case 4:
            return unit.mechanical_power - unit.electrical_power
        case 5:
            return magnitude(*unit.measured_voltage(int(bus)))
        case 6:
            return washout(magnitude(*unit.measured_voltage(int(bus))), 1, MEASURING_S)
    raise InputError(f"its input code {mode:g} is not one of 1 to 6")


def _angle_rate(real: Signal, imaginary: Signal) -> Signal:
    """s / (1 + sT) of a phasor's angle. A state follows the angle, so that it never wraps."""
    follower = state(real, math.atan2(imaginary.value, real.value))
    size, cos, sin = magnitude(real, imaginary), follower.cos(), follower.sin()
    across, along = imaginary * cos - real * sin, real * cos + imaginary * sin
    ahead = across * 3 / (size * 2 + along)  # within 1% of the angle up to 60°
    integrate(follower, ahead, MEASURING_S)
    return ahead / MEASURING_S


def washout_or_lag(u: Signal, gain_s: float, time_s: float) -> Signal:
    """sK / (1 + sT), where a K of 0 stands for a numerator of 1."""
    return washout(u, gain_s, time_s) if gain_s else lag(u, time_s)


def cut_off(output: Signal, v: Signal, low: float, high: float) -> Signal:
    """Zero while `v` is outside the limits. A limit of 0 is none."""
    output = output * v.exceeds(low) if low else output
    return output * (1 - v.exceeds(high)) if high else output
