"""Energy margins by the potential-energy boundary surface (PEBS), on classical machines.

About the centre of inertia, let f be the accelerating power in the network after clearing. Along
the path that the rotors take while the fault stays on,

    kinetic = Σ M·ω²/2          potential = -∫ Σ f·dθ

The path crosses the surface where Σ f·(θ - θ₀) turns positive. The highest potential up to there is
taken as critical, and the margin is that less the energy at clearing. It only ranks faults: it sees
one swing and no controls, and can be positive for a fault that is unstable.
"""

import math
from collections.abc import Sequence

import numpy as np

from opsbus.analysis.stability.faulted import FaultedNetwork
from opsbus.analysis.stability.system import System
from opsbus.arrays import Floats
from opsbus.grid.dynamics import Fault
from opsbus.numerics.lanes import WIDTH

STEP_S, LONGEST_S = 0.02, 1.5


class EnergyScreen:
    def __init__(self, system: System) -> None:
        self.machines = machines = system.machines
        point, y = system.flow.point, machines.transient_admittance
        self.during, self.after = FaultedNetwork(system, y), FaultedNetwork(system, y)
        voltage = point.voltage[machines.bus]
        current = ((point.gen_p + 1j * point.gen_q)[machines.unit] / voltage).conj()
        self.emf = (voltage + current / y)[:, None]
        self.mechanical = (self.emf * current.conj()[:, None]).real
        self.islands = np.unique(machines.island, return_index=True, return_inverse=True)[1:]

    def margins(self, faults: Sequence[Fault]) -> list[float]:
        """In per unit of power times radians."""
        batches = (faults[first : first + WIDTH] for first in range(0, len(faults), WIDTH))
        with np.errstate(all="ignore"):
            return [margin for batch in batches for margin in self._margins(batch)]

    def _margins(self, faults: Sequence[Fault]) -> list[float]:
        self.during.apply(faults)
        self.after.clear(faults)
        inertia = self.machines.inertia[:, None]
        stays, clearing_s = np.ones((len(inertia), WIDTH)), np.zeros(WIDTH)
        for lane, fault in enumerate(faults):
            stays[:, lane] = ~np.isin(self.machines.unit, fault.generators)
            clearing_s[lane] = min(fault.clearing_s, LONGEST_S)

        angle, speed = np.zeros((2, *stays.shape))
        push, pull = self._surplus(self.during, angle, 1), self._surplus(self.after, angle, stays)
        potential, critical, energies = np.zeros(WIDTH), np.zeros(WIDTH), [np.zeros(WIDTH)]
        was_held, crossed = np.zeros(WIDTH, bool), np.arange(WIDTH) >= len(faults)
        for step in range(1, round(LONGEST_S / STEP_S) + 1):
            speed += push / inertia * STEP_S / 2  # Verlet's method
            angle += speed * STEP_S
            push, last = self._surplus(self.during, angle, 1), pull
            pull = self._surplus(self.after, angle, stays)
            speed += push / inertia * STEP_S / 2
            momentum = self._about_centre(inertia * speed * stays, stays)
            potential -= ((last + pull) * (speed - push / inertia * STEP_S / 2)).sum(0) * STEP_S / 2
            energies.append(potential + (momentum**2 / inertia).sum(axis=0) / 2)

            critical = np.where(crossed, critical, np.maximum(critical, potential))
            outward = (pull * angle).sum(axis=0) > 0
            crossed |= (was_held & outward) | (np.ptp(angle * stays, axis=0) > 2 * math.pi)
            was_held |= ~outward
            if crossed.all() and step * STEP_S >= clearing_s.max():
                break
        times = STEP_S * np.arange(len(energies))
        return [
            float(critical[lane] - np.interp(clearing_s[lane], times, energy))
            for lane, energy in enumerate(np.transpose(energies)[: len(faults)])
        ]

    def _surplus(self, network: FaultedNetwork, angle: Floats, stays: Floats | float) -> Floats:
        y, emf = self.machines.transient_admittance[:, None], self.emf * np.exp(1j * angle) * stays
        current = y * (emf - network.voltages(self.machines.bus, y * emf))
        return self._about_centre(self.mechanical * stays - (emf * current.conj()).real, stays)

    def _about_centre(self, values: Floats, stays: Floats | float) -> Floats:
        """Less each machine's share, by inertia, of its island's total."""
        (first, island), inertia = self.islands, self.machines.inertia[:, None] * stays
        totals, inertias = (np.add.reduceat(part, first)[island] for part in (values, inertia))
        relative: Floats = values - totals * inertia / np.maximum(inertias, 1e-30)
        return relative
