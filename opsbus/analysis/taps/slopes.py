"""What one step of each gang does to the voltages and the flows, from true power flows."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from opsbus.analysis.taps.batch import TapBatch
from opsbus.analysis.taps.day import Day, Outcome, flow_at
from opsbus.arrays import Floats, Ints
from opsbus.grid.limits import Limits
from opsbus.grid.network import Network, OperatingPoint

SAMPLES = 3  # periods, spread over the range of demand; the others borrow from the nearest
JOB_SIZE = 128
LOADED = 0.6  # of its rating: a branch is watched from here
FELT = 2e-4  # of an element's scale: a smaller slope is left out


@dataclass(frozen=True, eq=False)
class Slopes:
    elements: list[Ints]  # by gang: those that feel it
    values: list[Floats]  # by gang, sample and element
    sample: Ints  # by period

    def of(self, gang: int) -> Floats:
        """By period and element."""
        return self.values[gang][self.sample]

    def matrix(self, size: int) -> sp.csr_array:
        """By gang and element, as the mean of the samples."""
        starts = np.cumsum([0, *map(len, self.elements)])
        means = np.concatenate([values.mean(axis=0) for values in self.values])
        return sp.csr_array(
            (means, np.concatenate(self.elements), starts), (len(self.values), size)
        )


def loaded_branches(day: Day, outcome: Outcome) -> Ints:
    count = len(day.network.branches)
    return np.flatnonzero(outcome.values[:, :count].max(axis=0) > LOADED * day.limits.high[:count])


def find_slopes(day: Day, outcome: Outcome) -> Slopes:
    demand = np.array([point.load_p.sum() for point in outcome.points])
    spread = np.linspace(demand.min(), demand.max(), 2 * SAMPLES + 1)[1::2]
    samples = np.unique(abs(demand - spread[:, None]).argmin(axis=1))
    points, tries, count = [], [], len(day.gangs)
    for period in samples:
        positions = np.tile(day.devices.positions(outcome.points[period]), (count, 1))
        for row, (gang, level) in enumerate(
            zip(day.gangs, outcome.levels[day.block[period]], strict=True)
        ):
            positions[row, gang.members] += gang.one_step(level)
        tries += (parts := np.split(positions, range(JOB_SIZE, count, JOB_SIZE)))
        points += [outcome.points[period]] * len(parts)
    watched = [loaded_branches(day, outcome)] * len(tries)
    found = sp.csr_array(sp.vstack(list(day.map(_changes, points, tries, watched))))

    elements, values = [], list[Floats]()
    for first in range(count):
        spans = [slice(*found.indptr[row : row + 2]) for row in range(first, found.shape[0], count)]
        elements.append(felt := np.unique(np.concatenate([found.indices[span] for span in spans])))
        values.append(np.zeros((len(samples), len(felt))))
        for sample, span in enumerate(spans):
            values[-1][sample, np.searchsorted(felt, found.indices[span])] = found.data[span]
    return Slopes(elements, values, abs(demand[:, None] - demand[samples]).argmin(axis=1))


def _changes(
    network: Network, q_limits: bool, point: OperatingPoint, positions: Floats, watched: Ints
) -> sp.csr_array:
    base, limits = flow_at(network, point), Limits.normal(network)
    changes = TapBatch(base, watched, q_limits=q_limits).monitored(positions) - base.monitored
    return sp.csr_array(np.where(abs(changes) > FELT * limits.scale, changes, 0))
