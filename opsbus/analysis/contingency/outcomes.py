"""The raw outcome of many outages, in columns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from opsbus.arrays import Ints

# One record an outage. The voltages and the loading are NaN unless it was solved.
SUMMARY = np.dtype(
    [
        ("outage", np.int32),
        ("solved", bool),
        ("steps", np.int16),  # in lanes
        ("dead_buses", np.int32),
        ("live_islands", np.int32),
        ("lost_load", float),
        ("lost_generation", float),
        ("shortfall", float),
        ("vm_min", float),
        ("vm_max", float),
        ("max_loading", float),
    ]
)
# One record for each monitored element that is past, or near, its limit after an outage.
BREACH = np.dtype([("outage", np.int32), ("element", np.int32), ("value", float)])
# One for each bus that is short of power after an outage that diverged: a ShortBus.
SHORTAGE = np.dtype(
    [("outage", np.int32), ("bus", np.int64), ("p_mw", float), ("q_mvar", float), ("vm_pu", float)]
)
# One for each `reserve` violation, and each of `lost_load`. A bus is given by its position.
IMBALANCE = np.dtype(
    [
        ("outage", np.int32),
        ("is_reserve", bool),
        ("bus", np.int64),
        ("value", float),
        ("limit", float),
    ]
)

Records = np.ndarray[tuple[int, ...], np.dtype[np.void]]


@dataclass(frozen=True, eq=False)
class Outcomes:
    summaries: Records
    breaches: Records
    shortages: Records
    imbalances: Records

    @classmethod
    def joined(cls, parts: Sequence["Outcomes"]) -> "Outcomes":
        """All records, in the order of their outages."""
        tables = []
        for table, kind in zip(fields(cls), (SUMMARY, BREACH, SHORTAGE, IMBALANCE), strict=True):
            records = np.concatenate([np.zeros(0, kind), *(getattr(p, table.name) for p in parts)])
            tables.append(records.take(np.argsort(records["outage"], kind="stable")))
        return cls(*tables)


def breaches(outages: Ints | int, elements: Ints, values: object) -> Records:
    records = np.empty(len(elements), BREACH)
    records["outage"], records["element"], records["value"] = outages, elements, values
    return records
