"""Reads where to draw the buses."""

from pathlib import Path

import numpy as np

from opsbus.arrays import Complexes
from opsbus.errors import InputError
from opsbus.formats.element_names import Elements, bare, element_keys
from opsbus.formats.tables import find_table
from opsbus.grid.network import Network

_KEYS = {"x": "x", "y": "y", "lat": "lat", "latitude": "lat"}
_KEYS |= dict.fromkeys(("lon", "lng", "long", "longitude"), "lon")


def read_coordinates(path: Path, network: Network) -> Complexes:
    """By bus, with north up. One that is not listed goes between its neighbours."""
    table, elements = find_table(path, _keys, "bus, and x, y or lon, lat"), Elements(network)
    places, axes = (
        np.full(len(network.buses), np.nan, complex),
        ("x", "y") if "x" in table.columns else ("lon", "lat"),
    )
    for row in table:
        place = complex(*map(row.number, axes))
        if not (abs(place) < 1e12 and (axes[0] == "x" or abs(place.imag) <= 90)):
            raise row.error("this is not a place")
        try:
            places[elements.bus(row.text("bus"))] = place
        except InputError as error:
            raise row.error(error) from None
    if axes[0] == "lon":
        places.real *= np.cos(np.radians(np.nanmean(places[~np.isnan(places)].imag)))
    ends = network.branches.ends
    near, far = ends.ravel(), ends[::-1].ravel()
    while (links := np.isnan(places[near]) & ~np.isnan(places[far])).any():
        totals, counts = np.zeros_like(places), np.bincount(near[links], minlength=len(places))
        np.add.at(totals, near[links], places[far[links]])
        places[counts > 0] = totals[counts > 0] / counts[counts > 0]
    return np.where(np.isnan(places), np.nanmean(places), places)


def _keys(cells: list[str]) -> list[str] | None:
    keys = [
        key or _KEYS.get(bare(cell), "")
        for key, cell in zip(element_keys(cells), cells, strict=True)
    ]
    return keys if {"bus", "x", "y"} <= set(keys) or {"bus", "lon", "lat"} <= set(keys) else None
