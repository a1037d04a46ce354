"""Supplies from tables what a case's format lacks: costs, ramps, limits and ratings."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opsbus.arrays import Bools, Floats
from opsbus.errors import InputError
from opsbus.formats.caveats import recounted
from opsbus.formats.element_names import Elements, bare
from opsbus.formats.supplement_columns import (
    CONVERTED,
    DESCRIPTIVE,
    QUANTITIES,
    header_keys,
    refuse_unread_values,
    value_in,
)
from opsbus.formats.tables import Row, Table, sheets_of
from opsbus.grid.costs import Cost
from opsbus.grid.network import Branches, Buses, Generators, Network

_COST_TERMS = ("cost_per_mw2h", "cost_per_mwh", "cost_per_h")  # highest power first


class _Cell(NamedTuple):
    value: float
    row: Row


_Cells = dict[str, dict[int, _Cell]]  # by column, then by the element's position


def supplemented(network: Network, *paths: Path) -> Network:
    """A later table overrides an earlier one.

    Give all the tables in one call: units that none of them prices are held at the end of it.
    """
    if not paths:
        return network
    supplement = _Supplement(network)
    for path in paths:
        supplement.read(path)
    buses, generators, branches = supplement.buses(), supplement.generators(), supplement.branches()
    notices = (*network.notices, *supplement.notices)
    whole = replace(network, buses=buses, generators=generators, branches=branches, notices=notices)
    return recounted(whole, supplement.supplied())


def _put(cells: _Cells, column: str, position: int, cell: _Cell) -> None:
    first = cells.setdefault(column, {}).setdefault(position, cell)
    if first.value != cell.value and not np.isclose(first.value, cell.value, rtol=1e-12, atol=0):
        sheet = first.row.table.place.sheet
        where = f"line {first.row.line}" + (f" of the sheet {sheet}" if sheet else "")
        raise cell.row.error(f"{column} is {cell.value:g} here, but {first.value:g} on {where}")


class _Supplement:
    def __init__(self, network: Network) -> None:
        self._network, self._elements = network, Elements(network)
        self._cells: _Cells = {column: {} for column in QUANTITIES}
        self.notices: list[str] = []

    def read(self, path: Path) -> None:
        cells: _Cells = {}
        for sheet in sheets_of(path):
            if (table := sheet.table(header_keys)) is None:
                self.notices.append(
                    f"{sheet.place}: it has no supplement's header, and is not read"
                )
                continue
            refuse_unread_values(table)
            self._note_other_columns(table)
            for row in table:
                self._read_row(row, cells)
        if not cells:
            raise InputError(
                f"{path}: the table has nothing to supply. It needs a header that names elements "
                "(gen; bus; branch; or from_bus and to_bus), and values under some of "
                + ", ".join(QUANTITIES)
            )
        for column, given in cells.items():
            self._cells[column] |= given

    def supplied(self) -> dict[str, list[int]]:
        return {column: list(cells) for column, cells in self._cells.items()}

    def buses(self) -> Buses:
        buses = self._network.buses
        low, high = self._band("vm_min_pu", buses.vm_min, "vm_max_pu", buses.vm_max, 1)
        lower, upper = "emergency_vm_min_pu", "emergency_vm_max_pu"
        emergency_low = self._column(lower, buses.emergency_vm_min, 1)
        emergency_high = self._column(upper, buses.emergency_vm_max, 1)
        least = np.where(emergency_low > 0, emergency_low, low)
        most = np.where(emergency_high > 0, emergency_high, high)
        for column in (lower, upper, "vm_min_pu", "vm_max_pu"):
            for bus, cell in self._cells[column].items():
                if least[bus] > most[bus]:
                    band = f"{least[bus]:g} to {most[bus]:g} pu"
                    raise cell.row.error(f"the band after an outage would be {band}")
        return replace(
            buses,
            vm_min=low,
            vm_max=high,
            emergency_vm_min=emergency_low,
            emergency_vm_max=emergency_high,
        )

    def branches(self) -> Branches:
        branches, base = self._network.branches, self._network.base_mva
        a = self._column("rate_a_mva", branches.rate_a, base)
        b = self._column("rate_b_mva", branches.rate_b, base)
        c = self._column("rate_c_mva", branches.rate_c, base)
        after_outage = np.where(c > 0, c, b)
        self._note(
            (after_outage > 0) & (after_outage < a),
            ("rate_a_mva", "rate_b_mva", "rate_c_mva"),
            "the rating after an outage (C, else B) is below the normal one",
        )
        is_current = self._answers("rating_is_current", branches.rating_is_current)
        return replace(branches, rate_a=a, rate_b=b, rate_c=c, rating_is_current=is_current)

    def generators(self) -> Generators:
        units, base = self._network.generators, self._network.base_mva
        p_min, p_max = self._band("p_min_mw", units.p_min, "p_max_mw", units.p_max, base)
        q_min, q_max = self._band("q_min_mvar", units.q_min, "q_max_mvar", units.q_max, base)
        ramp = self._column("ramp_10_mw", units.ramp_10, base)
        self._note(ramp == 0, ("ramp_10_mw",), "a ramp of 0 means no limit; may_move holds a unit")
        costs, unpriced = self._costs()
        is_held = ~self._answers("may_move", ~units.is_held)
        return replace(
            units,
            p_min=p_min,
            p_max=p_max,
            q_min=q_min,
            q_max=q_max,
            ramp_10=np.where(np.isinf(ramp), 0, ramp),
            p_cost=costs,
            is_held=is_held | unpriced,
            blocks_rise=self._answers("blocks_rise", units.blocks_rise),
            blocks_fall=self._answers("blocks_fall", units.blocks_fall),
            follows_weather=self._answers("follows_weather", units.follows_weather),
            step_up_r=self._column("step_up_r_pu", units.step_up_r, 1),
            step_up_x=self._column("step_up_x_pu", units.step_up_x, 1),
            step_up_ratio=self._column("step_up_ratio", units.step_up_ratio, 1),
        )

    def _note_other_columns(self, table: Table) -> None:
        known = set(table.columns.values())
        for place, heading in enumerate(table.headings):
            if place in known or DESCRIPTIVE.fullmatch(bare(heading)):
                continue
            if heading or any(any(row.cells[place : place + 1]) for row in table):
                name = repr(heading[:60]) if heading else f"number {place + 1}"
                text = f"the column {name} is not understood, and is left out"
                self.notices.append(str(table.place.error(table.header_line, text)))

    def _read_row(self, row: Row, cells: _Cells) -> None:
        positions: dict[str, int] = {}
        for heading in row.table.columns:
            if heading not in QUANTITIES or not row.text(heading):
                continue
            kind = QUANTITIES[heading].kind
            value = value_in(row, heading)
            if kind not in positions:
                positions[kind] = self._position(row, kind, heading)
            position = positions[kind]
            value = self._converted(row, heading, position, value)
            _put(cells, CONVERTED.get(heading, heading), position, _Cell(value, row))
            if heading.endswith("_amps"):
                _put(cells, "rating_is_current", position, _Cell(1.0, row))

    def _converted(self, row: Row, heading: str, position: int, value: float) -> float:
        if heading == "ramp_mw_per_min":
            return 10 * value
        if heading.endswith("_kv"):
            vm = value / self._base_kv(row, heading, [position])
            if vm > QUANTITIES[CONVERTED[heading]].highest:
                raise row.error(f"{heading} {value:g} is {vm:.3g} times the bus's base voltage")
            return vm
        if heading.endswith("_amps"):
            ends = self._network.branches.ends[:, position].tolist()
            return math.sqrt(3) * self._base_kv(row, heading, ends) * value / 1000
        return value

    def _base_kv(self, row: Row, heading: str, buses: list[int]) -> float:
        kv = self._network.buses.base_kv[buses]
        advice = f"give {CONVERTED[heading]} in its place"
        if kv.min() <= 0:
            raise row.error(f"{heading} needs a base voltage, which the case lacks; {advice}")
        if kv.min() != kv.max():
            raise row.error(f"{heading} could be at {kv[0]:g} or at {kv[1]:g} kV; {advice}")
        return float(kv[0])

    def _position(self, row: Row, kind: str, column: str) -> int:
        try:
            if kind == "bus":
                found = self._elements.bus(row.text("bus")) if row.text("bus") else None
            else:
                found = (self._elements.unit_in if kind == "gen" else self._elements.branch_in)(row)
        except InputError as error:
            raise row.error(error) from None
        if found is None:
            by = {"bus": "bus", "gen": "gen, or bus", "branch": "branch, or from_bus and to_bus"}
            raise row.error(f"this row has {column}, but does not say whose: it needs {by[kind]}")
        return found

    def _column(self, column: str, own: Floats | Bools, base: float) -> Floats:
        values = own.astype(float)
        for position, cell in self._cells[column].items():
            values[position] = cell.value / base
        return values

    def _answers(self, column: str, own: Bools) -> Bools:
        return self._column(column, own, 1).astype(bool)

    def _band(
        self, lower: str, own_low: Floats, upper: str, own_high: Floats, base: float
    ) -> tuple[Floats, Floats]:
        low, high = self._column(lower, own_low, base), self._column(upper, own_high, base)
        for position, cell in (self._cells[lower] | self._cells[upper]).items():
            if low[position] > high[position]:
                cause = (
                    f"{lower} {low[position] * base:g} is above {upper} {high[position] * base:g}"
                )
                has_both = position in self._cells[lower] and position in self._cells[upper]
                raise cell.row.error(cause + ("" if has_both else "; one of them is the case's"))
        return low, high

    def _costs(self) -> tuple[tuple[Cost, ...], Bools]:
        """Every unit's cost, and which units have none although others now do."""
        units, cells = self._network.generators, self._cells
        if not any(cells[term] for term in _COST_TERMS):
            return units.p_cost, np.zeros(len(units), bool)
        costs = list(units.p_cost or [Cost((0.0, 0.0, 0.0))] * len(units))
        is_priced = np.zeros(len(units), bool)
        is_priced[[*cells["cost_per_mwh"], *cells["cost_per_mw2h"]]] = True
        is_piecewise = np.array([bool(cost.points) for cost in costs])
        self._note(is_piecewise, _COST_TERMS, "this cost replaces the case's piecewise one")
        for place, term in enumerate(_COST_TERMS, -len(_COST_TERMS)):
            for unit, cell in cells[term].items():
                if is_piecewise[unit] and not is_priced[unit]:
                    raise cell.row.error("the case's cost is piecewise; give cost_per_mwh too")
                terms = [0.0] * (3 - len(costs[unit].coefficients)) + [*costs[unit].coefficients]
                terms[place] = cell.value
                costs[unit] = replace(costs[unit], coefficients=tuple(terms), points=())
        unpriced = ~is_priced & (not units.p_cost)
        if unpriced.any():
            self._explain_holding(unpriced)
        return tuple(costs), unpriced

    def _explain_holding(self, unpriced: Bools) -> None:
        for unit, cell in self._cells["may_move"].items():
            if cell.value and unpriced[unit]:
                cause = "this unit may move, but has no cost as others do"
                raise cell.row.error(f"{cause}; give its cost_per_mwh, or 0 if it is free")
        first = next(cell for term in _COST_TERMS for cell in self._cells[term].values())
        names = [f"gen.{unit + 1}" for unit in np.flatnonzero(unpriced)]
        self.notices.append(
            f"{first.row.table.place.path}: units without a cost are held at their output, at zero "
            f"cost: {', '.join(names[:5])}{', ...' * (len(names) > 5)} ({len(names)} in all)"
        )

    def _note(self, applies: Bools, columns: tuple[str, ...], text: str) -> None:
        """One notice for the elements that these columns changed, at the first one's row."""
        rows = {
            k: c.row for column in columns for k, c in self._cells[column].items() if applies[k]
        }
        if rows:
            self.notices.append(
                str(next(iter(rows.values())).error(f"{text} ({len(rows)} in all)"))
            )
