"""Limits after outages, as sparse constraints of an optimal power flow.

A cut's exact slopes are dense, and hundreds of dense rows would ruin the problem's sparsity.
Nearly all of a row, though, can be said through the state before the outage, at the buses of the
element and of the lost branches. With a and λ as in `sensitivities`:

    w = a + (derivative of the lost branches' flows)ᵀ·λ

Only the remainder, the exact slopes less those that w implies, is put on the controls. On a large
grid only its largest entries are kept, so the answer there is close to the optimum, not at it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from opsbus.analysis.opf.model import Model
from opsbus.analysis.redispatch.sensitivities import Adjoint, Cut, Term, by_output_before
from opsbus.arrays import Floats
from opsbus.numerics.problem import Constraint, Curvature, Linear, Slope, Values, Variables

_TYPICAL_MOVE = {"p": 1.0, "q": 0.3, "vm": 0.02}  # per unit; to compare slopes of unlike kinds
ALL_ENTRIES_UP_TO, FEW_ENTRIES = 60, 3  # units; entries a row on a grid with more


def outage_limits(
    model: Model, before: Adjoint, cuts: Iterable[Cut], price: float
) -> tuple[list[Variables], list[Constraint]]:
    """Each cut's real and imaginary parts, with their link to the dispatch and their limits."""
    rows = [(_terms(before, c), c.quantity.value, c.low, c.high, c.penalty * price) for c in cuts]
    if not rows:
        return [], []
    terms, values, low, high, penalty = zip(*rows, strict=True)
    start = np.array(values, complex).view(float)
    unbounded = np.full(len(start), np.inf)
    after = Variables("after outages", start, -unbounded, unbounded)
    slopes = [Slope(np.arange(len(start)), after.at(), -np.ones(len(start)))]
    for name in ("va", "vm", "p", "q"):
        found = [(k, term) for k, row in enumerate(terms) for term in row if term.variable == name]
        real_row = np.concatenate([np.full(len(term.positions), 2 * k) for k, term in found])
        by = getattr(model, name).at(np.concatenate([term.positions for _, term in found]))
        entries = np.concatenate([term.slopes for _, term in found])
        slopes += [Slope(real_row, by, entries.real), Slope(real_row + 1, by, entries.imag)]
    link = Linear(len(start), slopes)
    now = link.values({variables: variables.start for variables in (*model.variables, after)})
    return [after], [
        Constraint("response to an outage", link, now, now, determines=[after.at()]),
        Constraint("limit after an outage", _Magnitudes(after), *np.array([low, high, penalty])),
    ]


def _terms(before: Adjoint, cut: Cut) -> list[Term]:
    exact = cut.after.slopes(cut.quantity.terms)
    ends, _, lost = before.branch_ends(cut.aftermath.branches)
    on_p, on_q = exact.p[ends.near], exact.q[ends.near]
    local = cut.quantity.terms + [Term(v, at, on_p * d.real + on_q * d.imag) for v, at, d in lost]
    implied = before.slopes(local)

    # A unit at a reactive limit both before and after is taken to follow its output before.
    bus, running = before.flow.network.generators.bus, before.flow.topology.running
    exact_q = exact.q[bus] * before.has_q[bus] * cut.after.flow.topology.running
    exact_p = by_output_before(before.flow, cut.aftermath, exact)
    units, regulated = np.flatnonzero(running), np.unique(before.control.targets)
    remainder = [
        Term("p", units, (exact_p - implied.p[bus])[units]),
        Term("q", units, (exact_q - implied.q[bus])[units]),
        Term("vm", regulated, (exact.vm - implied.vm)[regulated]),
    ]
    sizes = [abs(term.slopes) * _TYPICAL_MOVE[term.variable] for term in remainder]
    least = (
        np.sort(np.concatenate(sizes))[-FEW_ENTRIES - 1] if len(units) > ALL_ENTRIES_UP_TO else 0
    )
    return local + [
        Term(name, positions[size > least], slopes[size > least])
        for (name, positions, slopes), size in zip(remainder, sizes, strict=True)
    ]


@dataclass(frozen=True)
class _Magnitudes:
    """√(a² + b²) for each pair (a, b) of variables, rounded off at zero."""

    pairs: Variables

    def values(self, x: Values) -> Floats:
        a, b = x[self.pairs].reshape(-1, 2).T
        return np.asarray(np.sqrt(a * a + b * b + 1e-8))

    def slopes(self, x: Values) -> Sequence[Slope]:
        each = self.pairs.at()
        return [Slope(each.positions // 2, each, x[self.pairs] / self.values(x).repeat(2))]

    def curvatures(self, x: Values, weights: Floats) -> Sequence[Curvature]:
        size = self.values(x)
        a, b = x[self.pairs].reshape(-1, 2).T / size
        first, second = (self.pairs.at(2 * np.arange(len(size)) + part) for part in (0, 1))
        return [
            Curvature(first, first, weights * (1 - a * a) / size),
            Curvature(first, second, -weights * a * b / size),
            Curvature(second, second, weights * (1 - b * b) / size),
        ]
