"""lightsim2grid on one core, at each of its settings, for a network that is at its solution."""

import warnings
from typing import Any

import numpy as np
from lightsim2grid import lightsim2grid_cpp as native
from lightsim2grid.network import init_from_matpower

import opsbus
from opsbus.analysis.powerflow.newton import TOLERANCE
from opsbus.formats.matpower_writer import matpower_tables

# The algorithm, when it factorises, and its most steps.
SETTINGS = {
    "Newton": ("NRSing_KLU", "AlwaysRefactor", 10),
    "chord": ("NRSing_KLU", "Chord", 30),
    "fast decoupled": ("FDPF_XB_KLU", None, 50),
}


class Peer:
    def __init__(self, network: opsbus.Network, setting: str) -> None:
        algorithm, self.policy, steps = SETTINGS[setting]
        self.tables, self.kind = matpower_tables(network), getattr(native.AlgorithmType, algorithm)
        case = {"version": "2", "baseMVA": network.base_mva, **self.tables}
        with warnings.catch_warnings(action="ignore"):  # it remarks on phase shifters without taps
            self.model = init_from_matpower(case)
        self.model.change_algorithm(self.kind)
        if self.policy:
            config = self.model.get_ac_algo_config()
            first, _, *rest = config.int_params
            config.int_params = [first, int(getattr(native.RefactorPolicyType, self.policy)), *rest]
            self.model.set_ac_algo_config(config)
        self.start, self.limits = network.point.voltage, (steps, TOLERANCE * network.base_mva)
        loads = self.model.get_loads()
        self.load_mw = np.array([[load.target_p_mw, load.target_q_mvar] for load in loads]).T
        self.load_bus = np.array([load.bus_id for load in loads])

    def configured(self, batch: Any) -> Any:
        batch.change_algorithm(self.kind)
        if self.policy:
            batch.set_algo_config(self.model.get_ac_algo_config())
        batch.nb_thread = 1
        return batch

    def power_flow(self, factors: np.ndarray) -> np.ndarray:
        """With each bus's load times its factor."""
        every = np.ones(len(self.load_bus), bool)
        p_mw, q_mvar = (self.load_mw * factors[self.load_bus]).astype(np.float32)
        self.model.update_loads_p(every, p_mw)
        self.model.update_loads_q(every, q_mvar)
        return self.model.ac_pf(self.start.copy(), *self.limits)

    def series(self, factors: np.ndarray) -> Any:
        """A function that solves a power flow for each row of factors, and counts the solved."""
        series = self.configured(native.TimeSeriesCPP(self.model))
        series.modify_load_p(factors[:, self.load_bus] * self.load_mw[0])
        series.modify_load_q(factors[:, self.load_bus] * self.load_mw[1])

        def run() -> int:
            series.compute(self.start.copy(), *self.limits)
            return series.nb_converged()

        return run


class Outages(Peer):
    """Every branch's. It skips those that split the grid."""

    def __init__(self, network: opsbus.Network, setting: str, every: int = 1) -> None:
        super().__init__(network, setting)
        self.analysis = self.configured(native.ContingencyAnalysisCPP(self.model))
        self.analysis.add_multiple_n1(list(range(0, len(network.branches), every)))
        # It numbers the lines first, then the transformers.
        is_transformer = (self.tables["branch"][:, 8:10] != 0).any(axis=1)
        self.branch_of = np.argsort(is_transformer, kind="stable")

    def run(self) -> None:
        self.analysis.compute(self.start.copy(), *self.limits)
        self.analysis.compute_flows()

    def lowest_voltages(self) -> dict[str, float]:
        lowest = abs(self.analysis.get_voltages()).min(axis=1)
        return {
            f"branch.{k + 1}": vm for k, vm in zip(self.branch_of, lowest, strict=True) if vm > 0
        }
