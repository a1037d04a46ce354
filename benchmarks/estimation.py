"""A warm state estimate, against pandapower and power-grid-model on the same noisy scan.

uv run --group peers python benchmarks/estimation.py [CASE]

Measured: the voltage and the injection at every bus, and the flow at every branch's from end.
"""

import argparse
import logging
import statistics
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import common
import opsbus
from opsbus.analysis.estimation.readings import true_readings
from opsbus.analysis.estimation.solve import estimate
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.arrays import Complexes, Floats
from opsbus.formats.matpower_writer import matpower_tables
from opsbus.grid.injections import has_load
from opsbus.grid.points import Accuracy, Points

ACCURACY, TOLERANCE = Accuracy(sigma_mw=1.0), 1e-6
KINDS = ("bus.vm", "bus.p", "bus.q", "branch.p_from", "branch.q_from")
KV = 100.0  # the peers work in volts; one level for all buses leaves the per-unit problem as it is

Scan = dict[str, Floats]
Estimator = Callable[[], Complexes]


def with_pandapower(network: opsbus.Network, scan: Scan, exact_zeros: bool) -> Estimator:
    import pandas as pd
    from pandapower.converter.pypower import from_ppc
    from pandapower.estimation import estimate as their_estimate

    buses = replace(
        network.buses, base_kv=np.full(len(network.buses), KV), id=np.arange(len(network.buses))
    )
    net = from_ppc(
        {
            "version": "2",
            "baseMVA": network.base_mva,
            **matpower_tables(replace(network, buses=buses)),
        }
    )
    lookup, empty = net._from_ppc_lookups["branch"], ~has_load(network, network.point)
    empty &= (network.at_buses(network.point.gen_online) == 0) & exact_zeros
    side = np.where(lookup.element_type == "line", "from", "hv")

    def rows(
        kind: str, element_type: object, element: object, value: Floats, **more: object
    ) -> object:
        columns = {
            "measurement_type": kind,
            "element_type": element_type,
            "element": element,
            "value": value,
        }
        return pd.DataFrame(
            columns | {"name": None, "side": None, "std_dev": ACCURACY.sigma_mw} | more
        )

    tables = [rows("v", "bus", buses.id, scan["bus.vm"], std_dev=ACCURACY.sigma_vm_pu)]
    for kind in "pq":  # it counts a load as positive, and takes a known zero as a very fine meter
        sigma = np.where(empty, 1e-3, 1) * ACCURACY.sigma_mw
        tables.append(rows(kind, "bus", buses.id, -scan[f"bus.{kind}"] * ~empty, std_dev=sigma))
        tables.append(
            rows(
                kind,
                lookup.element_type.values,
                lookup.element.values.astype(int),
                scan[f"branch.{kind}_from"],
                side=side,
            )
        )
    net.measurement = pd.concat(tables, ignore_index=True)

    def run() -> Complexes:
        start = "results" if len(net.res_bus) == len(net.bus) else "flat"
        if not their_estimate(net, init=start, tolerance=TOLERANCE)["success"]:
            raise SystemExit("pandapower did not converge")
        net.res_bus = net.res_bus_est.copy()
        return net.res_bus_est.vm_pu.values * np.exp(
            1j * np.radians(net.res_bus_est.va_degree.values)
        )

    return run


def with_power_grid_model(network: opsbus.Network, scan: Scan) -> Estimator:
    import power_grid_model as pgm

    buses, branches, ohms = network.buses, network.branches, KV**2 / network.base_mva
    node, branch = np.arange(len(buses)), len(buses) + np.arange(len(branches))
    watts = 1e6 * np.array([np.append(scan[f"bus.{k}"], scan[f"branch.{k}_from"]) for k in "pq"])
    terminal = np.where(
        np.arange(watts.shape[1]) < len(node),
        pgm.MeasuredTerminalType.node,
        pgm.MeasuredTerminalType.branch_from,
    )
    components = {
        "node": {"u_rated": np.full(len(node), 1e3 * KV)},
        "generic_branch": {
            **{
                "from_node": branches.from_bus,
                "to_node": branches.to_bus,
                "from_status": 1,
                "to_status": 1,
            },
            **{"r1": branches.r * ohms, "x1": branches.x * ohms, "g1": 0, "b1": branches.b / ohms},
            **{"k": network.point.tap_ratio, "theta": branches.shift},
        },
        "shunt": {
            "node": node,
            "status": 1,
            "g1": buses.shunt_g / ohms,
            "b1": buses.shunt_b / ohms,
        },
        "source": {"node": np.flatnonzero(buses.kind == 3), "status": 1, "u_ref": 1},
        "sym_gen": {"node": node, "status": 1, "type": pgm.LoadGenType.const_power},
        "sym_voltage_sensor": {
            "measured_object": node,
            "u_measured": 1e3 * KV * scan["bus.vm"],
            "u_sigma": 1e3 * KV * ACCURACY.sigma_vm_pu,
        },
        "sym_power_sensor": {
            **{"measured_object": np.append(node, branch), "measured_terminal_type": terminal},
            **{
                "p_measured": watts[0],
                "q_measured": watts[1],
                "power_sigma": 1e6 * ACCURACY.sigma_mw * 2**0.5,
            },
        },
    }
    arrays, first_id = {}, 0
    for name, columns in components.items():
        count = len(next(iter(columns.values())))
        arrays[name] = pgm.initialize_array("input", name, count)
        for column, values in (columns | {"id": first_id + np.arange(count)}).items():
            arrays[name][column] = values
        first_id += count
    model = pgm.PowerGridModel(arrays)

    def run() -> Complexes:
        settings = {
            "calculation_method": "newton_raphson",
            "error_tolerance": TOLERANCE,
            "max_iterations": 100,
        }
        nodes = model.calculate_state_estimation(**settings, output_component_types=["node"])[
            "node"
        ]
        return nodes["u_pu"] * np.exp(1j * nodes["u_angle"])

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="case1354pegase")
    network = opsbus.read_case(common.case_path(parser.parse_args().case))
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    common.print_machine("numba", "pandapower", "power-grid-model")

    points, flow = Points(network), solve_power_flow(network, network.point, q_limits=False)
    sigma, truth = points.usual_sigma(ACCURACY), flow.point.voltage
    exact = np.where(points.of_kinds(*KINDS), true_readings(points, flow), np.nan)
    last, values = exact + sigma * np.random.default_rng(0).normal(size=(2, len(points)))
    prior = estimate(network, network.point, last, sigma).point  # warm: from the scan before
    scan = {kind: values[points.span[kind]] for kind in KINDS}
    contenders: dict[str, Estimator] = {
        "opsbus, with its bad-data test": lambda: (
            estimate(network, prior, values, sigma).point.voltage
        ),
        "power-grid-model, Newton": with_power_grid_model(network, scan),
        "pandapower": with_pandapower(network, scan, exact_zeros=False),
    }

    def aligned(voltage: Complexes) -> Complexes:
        slack = flow.topology.slack.argmax()
        return voltage * np.exp(1j * np.angle(truth[slack] / voltage[slack]))

    answers = {name: aligned(run()) for name, run in contenders.items()}
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(5):  # by turns, so that noise falls on all alike
        for name, run in contenders.items():
            times[name] += [common.seconds(run) for _ in range(1 if name == "pandapower" else 10)]
    ours, our_answer = statistics.median(next(iter(times.values()))), next(iter(answers.values()))
    print(f"{network.name}: {np.isfinite(values).sum()} measurements")
    print(f"{'':32}{'ms':>9}{'times ours':>12}{'RMS error, pu':>15}")
    for name, taken in times.items():
        median, error = statistics.median(taken), np.sqrt(np.mean(abs(answers[name] - truth) ** 2))
        print(f"{name:32}{1e3 * median:9.1f}{median / ours:12.1f}{error:15.2e}")
    gap = abs(aligned(with_pandapower(network, scan, exact_zeros=True)()) - our_answer).max()
    print(f"told of the zero injections, pandapower differs from opsbus by at most {gap:.1e} pu")
    if not gap < 1e-5:
        raise SystemExit("the estimates do not agree")


if __name__ == "__main__":
    main()
