"""One self-clearing fault in ANDES and in opsbus, as rotor angles that can be compared."""

import tempfile
from pathlib import Path

import common  # isort: skip

import andes
import numpy as np

import opsbus
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.runtime.dynamic_criteria import load_dynamic_criteria

ONSET_S = 0.05  # ANDES cannot switch at its first instant


def our_study(raw, dyr, horizon_s):
    network = opsbus.read_case(raw)
    criteria = load_dynamic_criteria(network, dyr, horizon_s=horizon_s, like_andes=True)
    return solve_power_flow(network, network.point, q_limits=False), criteria


def from_the_first(times, sampled_at, angles):
    """Degrees ahead of the first machine, with a row for each of `times`."""
    apart = np.degrees(angles - angles[:, :1])
    return np.column_stack([np.interp(times, sampled_at, curve) for curve in apart.T])


def our_angles(bench, fault, times):
    swing = bench.simulator.swing(fault)
    order = np.argsort(bench.system.machines.unit)
    return from_the_first(times, swing.time_s, swing.angle[:, order])


def andes_angles(raw, dyr, bus, clearing_s, x_pu, times, step_s):
    """The angles, in the order of the RAW file's units, and the seconds that ANDES took."""
    andes.config_logger(50, file=False)
    with tempfile.TemporaryDirectory() as folder:
        models = Path(folder) / "models.dyr"
        lines = Path(dyr).read_text().splitlines(keepends=True)
        models.write_text("".join(line for line in lines if "Toggle" not in line))
        system = andes.load(
            str(raw), addfile=str(models), setup=False, no_output=True, default_config=True
        )
    system.add("Fault", bus=bus, tf=ONSET_S, tc=ONSET_S + clearing_s, xf=x_pu)
    system.setup()
    system.PFlow.run()
    settings = system.TDS.config
    settings.tf, settings.tstep = ONSET_S + times[-1], step_s
    settings.criteria, settings.no_tqdm = 0, 1
    took = common.seconds(system.TDS.run)

    series = system.dae.ts
    # Its power equations also hold at zero volts, and that root would keep the fault on.
    if system.TDS.busted or not system.TDS.test_ok or series.y[-1, system.Bus.v.a].min() < 0.01:
        raise ArithmeticError(f"ANDES found no solution for the fault at bus {bus}")
    rotors = [
        pair
        for model in (system.GENCLS, system.GENROU)
        for pair in zip(model.gen.v, model.delta.a, strict=True)
    ]
    angles = series.x[:, [address for _, address in sorted(rotors)]]
    return from_the_first(times, series.t - ONSET_S, angles), took
