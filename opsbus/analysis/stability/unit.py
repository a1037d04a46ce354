"""One generating unit: the signals that its models share, and its swing equation.

Everything is in per unit of the machine's own base. The q axis is at the rotor angle δ, so a
phasor is (d + jq)·exp(j·(δ - 90°)). With Δω the speed's deviation, and torque taken as power:

    dδ/dt = ω_s·Δω          2H·dΔω/dt = P_m - P_air_gap - D·Δω

A step-up transformer in the unit's own record is an impedance Z at the terminals, and then an ideal
ratio t at the bus. With I the machine's current, V_bus = t·(V_terminal - Z·I).
"""

import cmath
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from opsbus.analysis.stability.blocks import Diagram, magnitude
from opsbus.analysis.stability.catalogue import Parameters, models
from opsbus.errors import InputError
from opsbus.grid.dynamics import ModelRecord
from opsbus.numerics.tape import Signal

Phasor = tuple[Signal, Signal]
AT_REST = 1e-6  # the most that any state may change in a second, before a fault


class ModelError(InputError):
    """It already names its record."""


class StepUp(NamedTuple):
    impedance: complex = 0j
    ratio: float = 1.0


class Unit:
    """A machine model calls `connect`, and then `field_voltage` if it has a field winding."""

    # Set by `connect`. The impedances and `emf` are as the bus sees them, through the step-up.
    impedance: complex
    transient_impedance: complex
    inertia_s: float  # infinite for an infinite bus
    angle: Signal
    speed: Signal  # Δω
    online: Signal
    emf: Phasor  # behind `impedance`, in the network's frame; zero once the unit has tripped
    vd: Signal
    vq: Signal
    id: Signal
    iq: Signal
    v: Signal  # like vd and vq, at the terminals
    electrical_power: Signal
    mechanical_power: Signal  # a governor finds it at its starting value
    # Set by `field_voltage`. At rest, the field's current equals its voltage.
    field_current: Signal
    stabilising: Signal

    def __init__(
        self,
        diagram: Diagram,
        records: dict[str, ModelRecord],
        bus_voltage: Callable[[int], Phasor],
        *,
        voltage: complex,
        current: complex,
        source: complex,
        step_up: StepUp,
        rating: float,
        frequency_hz: float,
        like_andes: bool,
    ) -> None:
        """`voltage` and `current` are at the bus. `bus_voltage` takes an id, or 0 for that bus."""
        self.diagram = diagram
        self.records = records
        self._bus_voltage = bus_voltage
        self.source = source
        self.step_up = step_up
        self.start_current = current * step_up.ratio
        self.start_voltage = voltage / step_up.ratio + step_up.impedance * self.start_current
        self.synchronous_speed, self.like_andes = 2 * math.pi * frequency_hz, like_andes
        self.rating = rating  # its base, as a multiple of the system's
        self.built: set[str] = set()
        self.outside_limits: list[str] = []

    def behind(self, reactance: float) -> complex:
        """The voltage behind the armature's resistance and a reactance, at the start."""
        return self.start_voltage + complex(self.source.real, reactance) * self.start_current

    def measured_voltage(self, bus: int) -> Phasor:
        """In the network's frame, at the bus with this id, or with 0 at the unit's terminals."""
        if bus or self.step_up == StepUp():
            return self._bus_voltage(bus)
        cos = self.angle.cos()
        sin = self.angle.sin()
        return self.vd * sin + self.vq * cos, self.vq * sin - self.vd * cos

    def on_axes(self, phasor: complex, angle: float) -> tuple[float, float]:
        turned = phasor * 1j * cmath.exp(-1j * angle)
        return turned.real, turned.imag

    def connect(
        self, p: Parameters, angle: float, emf: Phasor, reactance: float, transient: float
    ) -> None:
        """Put the voltage (d, q) behind a reactance on the network. `p` has H and D."""
        if reactance <= 0 or p.H < 0:
            raise InputError("its reactance must be positive, and H not negative")
        if not p.H and self.records["machine"].name != "GENCLS":
            raise InputError("H is 0, and only GENCLS can stand for an infinite bus")
        diagram, (ed, eq) = self.diagram, emf
        step_up, ratio = self.step_up
        series = complex(self.source.real, reactance) + step_up
        if series.imag <= 0:
            raise InputError("its reactance and its step-up transformer's must have a positive sum")
        self.impedance = series * ratio**2
        self.transient_impedance = (complex(self.source.real, transient) + step_up) * ratio**2
        self.inertia_s = p.H or math.inf
        self.angle, self.speed, self.online = map(diagram.variable, (angle, 0.0, 1.0))
        cos, sin = self.angle.cos(), self.angle.sin()
        scale = self.online * ratio
        self.emf = (ed * sin + eq * cos) * scale, (eq * sin - ed * cos) * scale

        real, imaginary = self._bus_voltage(0)
        bus_d = (real * sin - imaginary * cos) / ratio
        bus_q = (real * cos + imaginary * sin) / ratio
        y, drop_d, drop_q = 1 / series, ed - bus_d, eq - bus_q
        self.id, self.iq = drop_d * y.real - drop_q * y.imag, drop_d * y.imag + drop_q * y.real
        self.vd = bus_d + self.id * step_up.real - self.iq * step_up.imag
        self.vq = bus_q + self.id * step_up.imag + self.iq * step_up.real
        self.v = magnitude(self.vd, self.vq)
        self.electrical_power = self.vd * self.id + self.vq * self.iq
        air_gap = ed * self.id + eq * self.iq

        self.mechanical_power = diagram.signal(air_gap.value)
        self.mechanical_power = self.build("governor") or self.mechanical_power
        surplus = self.mechanical_power - air_gap - self.speed * p.D
        self.speed.changes_at(surplus * self.online / (2 * self.inertia_s))
        self.angle.changes_at(self.speed * self.synchronous_speed)

    def field_voltage(self, field_current: Signal) -> Signal:
        self.field_current, self.stabilising = field_current, self.diagram.signal(0)
        if "exciter" in self.records:
            self.stabilising = self.build("stabiliser") or self.stabilising
        return self.build("exciter") or self.diagram.signal(field_current.value)

    def build(self, role: str) -> Any:
        """The output of the unit's model in this role; None if it has none."""
        if not (record := self.records.get(role)):
            return None
        diagram, first = self.diagram, len(self.diagram.rates)
        try:
            output = models()[record.name].build(self, Parameters(record))
            if not all(abs(rate.value) < AT_REST for rate in diagram.rates[first:]):
                raise InputError("it has no state of rest at this operating point")
        except ModelError:
            raise
        except (ArithmeticError, ValueError) as error:
            cause = error if isinstance(error, InputError) else "a value is zero or out of range"
            raise ModelError(f"{record.origin}: {record.name} cannot be used: {cause}") from None
        if diagram.widened_a_limit:
            self.outside_limits.append(record.name)
        diagram.widened_a_limit = False
        self.built.add(role)
        return output
