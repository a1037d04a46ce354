"""A solved state as the columns of a message, and back."""

from dataclasses import replace
from typing import Any

import numpy as np

from opsbus.analysis.opf.solve import OptimalFlow
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Bools, Floats, Ints, replaced
from opsbus.bus.outputs import MOST_LISTED, PowerFlowResult, Ratings, Switching
from opsbus.grid.columns import digest
from opsbus.grid.findings import Violation
from opsbus.grid.loads import drawn_load, with_drawn_load
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.outages import DEFAULT_CRITERIA, Criteria


def grid_columns(flow: PowerFlow, criteria: Criteria) -> dict[str, Any]:
    """The fields of a GridResult."""
    return _grid_columns(flow, flow.violations(criteria))


def _grid_columns(flow: PowerFlow, violations: list[Violation]) -> dict[str, Any]:
    return _voltages_and_outputs(flow.network, flow.point) | {
        "switching": digest(flow.point.switching),
        "iterations": flow.iterations,
        "losses_mw": flow.losses_mw,
        "gen_vm_pu": flow.point.gen_vm.tolist(),
        "violations": violations[:MOST_LISTED],
        "violation_count": len(violations),
    }


def power_flow_columns(flow: PowerFlow, criteria: Criteria = DEFAULT_CRITERIA) -> dict[str, Any]:
    """The fields of a PowerFlowResult."""
    retapped = flow.point.tap_ratio != flow.network.point.tap_ratio
    moved = flow.network.shunts(flow.point) != flow.network.shunts(flow.network.point)
    changes = [change * flow.network.base_mva for change in flow.point.shunt_change]
    violations = flow.violations(criteria)
    return {
        **_grid_columns(flow, violations),
        "known_count": sum(violation.known for violation in violations),
        **_loads_and_switching(flow.network, flow.point, retapped),
        "shunt_change_mvar": changes,
        **_shunts(flow.network, flow.point, moved),
    }


def optimum_columns(optimum: OptimalFlow, present: OperatingPoint) -> dict[str, Any]:
    """The fields of an OpfResult that any aim has."""
    best, base = optimum.flow.point, optimum.flow.network.base_mva
    moved = best.tap_ratio != present.tap_ratio
    return grid_columns(optimum.flow, DEFAULT_CRITERIA) | {
        "objective": optimum.objective,
        "tap_branch": _ids(moved),
        "tap_ratio": best.tap_ratio[moved].tolist(),
        "shunt_change_mvar": [change * base for change in best.shunt_change],
        "price_p": optimum.price_p.tolist(),
        "price_q": optimum.price_q.tolist(),
    }


def _shunts(network: Network, point: OperatingPoint, buses: Bools) -> dict[str, Any]:
    mvar = network.shunts(point).imag * network.base_mva
    return {"shunt_bus": network.buses.id[buses].tolist(), "shunt_mvar": mvar[buses].tolist()}


def with_listed_shunts(
    network: Network, point: OperatingPoint, buses: Ints, mvar: Floats
) -> OperatingPoint:
    """The shunts that are not listed are as in the model."""
    susceptance = replaced(network.shunts(network.point).imag, buses, mvar / network.base_mva)
    return network.with_shunts(point, susceptance)


def state_columns(network: Network, point: OperatingPoint) -> dict[str, Any]:
    """The fields of a State. It gives every tap, since one that is left out stays as it was."""
    taps = network.branches.is_transformer | (point.tap_ratio != 1)
    columns = _voltages_and_outputs(network, point) | _loads_and_switching(network, point, taps)
    return columns | _shunts(network, point, network.shunts(point) != network.shunts(network.point))


def _voltages_and_outputs(network: Network, point: OperatingPoint) -> dict[str, Any]:
    return {
        "bus": network.buses.id.tolist(),
        "vm_pu": point.vm.tolist(),
        "va_deg": np.degrees(point.va).tolist(),
        "gen": list(range(1, len(network.generators) + 1)),
        "gen_p_mw": (point.gen_p * network.base_mva).tolist(),
        "gen_q_mvar": (point.gen_q * network.base_mva).tolist(),
    }


def _loads_and_switching(network: Network, point: OperatingPoint, taps: Bools) -> dict[str, Any]:
    load = drawn_load(network, point) * network.base_mva
    return {
        "load_p_mw": load.real.tolist(),
        "load_q_mvar": load.imag.tolist(),
        **_switching(point, taps),
    }


def _switching(point: OperatingPoint, taps: Bools) -> dict[str, Any]:
    return {
        "open_branches": _ids(~point.branch_closed),
        "offline_generators": _ids(~point.gen_online),
        "tap_branch": _ids(taps),
        "tap_ratio": point.tap_ratio[taps].tolist(),
    }


def point_of(network: Network, result: PowerFlowResult) -> OperatingPoint:
    base = network.base_mva
    point = replace(
        switched(network, result),
        vm=np.array(result.vm_pu),
        va=np.radians(result.va_deg),
        gen_p=np.array(result.gen_p_mw) / base,
        gen_q=np.array(result.gen_q_mvar) / base,
        gen_vm=np.array(result.gen_vm_pu),
        shunt_change=tuple(change / base for change in result.shunt_change_mvar),
    )
    if result.shunt_bus:
        buses = network.buses.positions(np.array(result.shunt_bus))
        point = with_listed_shunts(network, point, buses, np.array(result.shunt_mvar))
    loads = np.array(result.load_p_mw) / base, np.array(result.load_q_mvar) / base
    return with_drawn_load(network, point, *loads)


def criteria_at(criteria: Criteria, flow: PowerFlowResult) -> Criteria:
    """The criteria with the ratings that were in force for this power flow."""
    return with_ratings(criteria, flow.ratings)


def with_ratings(criteria: Criteria, ratings: Ratings | None) -> Criteria:
    if not ratings:
        return criteria
    base = ratings.base_mva
    rows = zip(ratings.branch, ratings.normal_mva, ratings.emergency_mva, strict=True)
    per_unit = tuple((k - 1, normal / base, emergency / base) for k, normal, emergency in rows)
    return replace(criteria, monitoring=replace(criteria.monitoring, ratings=per_unit))


def switching_of(network: Network, point: OperatingPoint) -> Switching:
    return Switching(**_switching(point, point.tap_ratio != network.point.tap_ratio))


def switched(network: Network, known: Switching | PowerFlowResult | None) -> OperatingPoint:
    """The case's point, with this switching and these taps."""
    if known is None:
        return network.point
    taps = np.array(known.tap_branch, int) - 1
    return replace(
        network.point,
        gen_online=_all_but(known.offline_generators, len(network.generators)),
        branch_closed=_all_but(known.open_branches, len(network.branches)),
        tap_ratio=replaced(network.point.tap_ratio, taps, np.array(known.tap_ratio)),
    )


def _all_but(ids: list[int], count: int) -> Bools:
    chosen = np.ones(count, bool)
    chosen[np.array(ids, int) - 1] = False
    return chosen


def _ids(chosen: Bools) -> list[int]:
    ids: list[int] = (np.flatnonzero(chosen) + 1).tolist()
    return ids
