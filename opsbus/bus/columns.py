"""A solved state as the columns of a message, and back."""

from typing import Any

import numpy as np

from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Bools
from opsbus.bus.outputs import MOST_LISTED, PowerFlowResult
from opsbus.grid.network import Network, OperatingPoint, digest


def grid_columns(flow: PowerFlow) -> dict[str, Any]:
    """The fields of a GridResult."""
    network, point, violations = flow.network, flow.point, flow.violations()
    return {
        "switching": digest(point.switching),
        "iterations": flow.iterations,
        "losses_mw": flow.losses_mw,
        "bus": network.buses.id.tolist(),
        "vm_pu": point.vm.tolist(),
        "va_deg": np.degrees(point.va).tolist(),
        "gen": list(range(1, len(network.generators) + 1)),
        "gen_p_mw": (point.gen_p * network.base_mva).tolist(),
        "gen_q_mvar": (point.gen_q * network.base_mva).tolist(),
        "gen_vm_pu": point.gen_vm.tolist(),
        "violations": violations[:MOST_LISTED],
        "violation_count": len(violations),
    }


def power_flow_columns(flow: PowerFlow) -> dict[str, Any]:
    """The fields of a PowerFlowResult."""
    point, base = flow.point, flow.network.base_mva
    retapped = point.tap_ratio != flow.network.point.tap_ratio
    return grid_columns(flow) | {
        "load_p_mw": (point.load_p * base).tolist(),
        "load_q_mvar": (point.load_q * base).tolist(),
        "open_branches": _ids(~point.branch_closed),
        "offline_generators": _ids(~point.gen_online),
        "tap_branch": _ids(retapped),
        "tap_ratio": point.tap_ratio[retapped].tolist(),
    }


def point_of(network: Network, result: PowerFlowResult) -> OperatingPoint:
    base, tap_ratio = network.base_mva, network.point.tap_ratio.copy()
    tap_ratio[np.array(result.tap_branch, int) - 1] = result.tap_ratio
    return OperatingPoint(
        load_p=np.array(result.load_p_mw) / base,
        load_q=np.array(result.load_q_mvar) / base,
        vm=np.array(result.vm_pu),
        va=np.radians(result.va_deg),
        gen_p=np.array(result.gen_p_mw) / base,
        gen_q=np.array(result.gen_q_mvar) / base,
        gen_vm=np.array(result.gen_vm_pu),
        gen_online=_all_but(result.offline_generators, len(network.generators)),
        branch_closed=_all_but(result.open_branches, len(network.branches)),
        tap_ratio=tap_ratio,
    )


def _all_but(ids: list[int], count: int) -> Bools:
    chosen = np.ones(count, bool)
    chosen[np.array(ids, int) - 1] = False
    return chosen


def _ids(chosen: Bools) -> list[int]:
    ids: list[int] = (np.flatnonzero(chosen) + 1).tolist()
    return ids
