"""Stores ANDES's rotor angles for tests/stored/andes.raw and andes.dyr, so tests need no ANDES.

uv run --group peers python benchmarks/andes_reference.py

Each unit of that grid tries one model. They swing against a large machine at bus 1.
"""

from pathlib import Path

from andes_runs import andes_angles  # isort: skip

import numpy as np

import opsbus

STORED = Path(__file__).parent.parent / "tests" / "stored"
BUS, CLEARING_S, X_PU = 2, 0.2, 0.002
TIMES, STEP_S = np.linspace(0, 3, 61), 0.001


def main():
    raw, dyr = STORED / "andes.raw", STORED / "andes.dyr"
    angles, _ = andes_angles(raw, dyr, BUS, CLEARING_S, X_PU, TIMES, STEP_S)
    network = opsbus.read_case(raw)
    header = ",".join(["time_s", *map(str, network.buses.id[network.generators.bus])])
    table = np.column_stack([TIMES, angles])
    np.savetxt(STORED / "andes_angles.csv", table, "%.3f", ",", header=header, comments="")


if __name__ == "__main__":
    main()
