"""One generating unit: the signals that its models share, and its swing equation.

Everything is in per unit of the machine's own base. The q axis is at the rotor angle δ, so a
phasor is (d + jq)·exp(j·(δ - 90°)). With Δω the speed's deviation, and torque taken as power:

    dδ/dt = ω_s·Δω          2H·dΔω/dt = P_m - P_air_gap - D·Δω
"""

import cmath
import math
from collections.abc import Callable
from typing import Any

from opsbus.analysis.stability.blocks import Diagram, magnitude
from opsbus.analysis.stability.catalogue import Parameters, models
from opsbus.errors import InputError
from opsbus.grid.dynamics import ModelRecord
from opsbus.numerics.tape import Signal

Phasor = tuple[Signal, Signal]
AT_REST = 1e-6  # the most that any state may change in a second, before a fault


class ModelError(InputError):
    """It already names its record."""


class Unit:
    """A machine model calls `connect`, and then `field_voltage` if it has a field winding."""

    # Set by `connect`.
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
    v: Signal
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
        rating: float,
        frequency_hz: float,
        like_andes: bool,
    ) -> None:
        """`bus_voltage` takes a bus's id, or 0 for the unit's own."""
        self.diagram, self.records, self.bus_voltage = diagram, records, bus_voltage
        self.start_voltage, self.start_current, self.source = voltage, current, source
        self.synchronous_speed, self.like_andes = 2 * math.pi * frequency_hz, like_andes
        self.rating = rating  # its base, as a multiple of the system's
        self.built: set[str] = set()
        self.outside_limits: list[str] = []

    def behind(self, reactance: float) -> complex:
        """The voltage behind the armature's resistance and a reactance, at the start."""
        return self.start_voltage + complex(self.source.real, reactance) * self.start_current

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
        self.impedance = complex(self.source.real, reactance)
        self.transient_impedance = complex(self.source.real, transient)
        self.inertia_s = p.H or math.inf
        self.angle, self.speed, self.online = map(diagram.variable, (angle, 0.0, 1.0))
        cos, sin = self.angle.cos(), self.angle.sin()
        self.emf = (ed * sin + eq * cos) * self.online, (eq * sin - ed * cos) * self.online

        real, imaginary = self.bus_voltage(0)
        self.vd, self.vq = real * sin - imaginary * cos, real * cos + imaginary * sin
        self.v = magnitude(real, imaginary)
        y, drop_d, drop_q = 1 / self.impedance, ed - self.vd, eq - self.vq
        self.id, self.iq = drop_d * y.real - drop_q * y.imag, drop_d * y.imag + drop_q * y.real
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
