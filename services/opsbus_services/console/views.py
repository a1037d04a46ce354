"""What the page is shown of the model and of a solved state. These run off the event loop."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct

from opsbus.analysis.contingency.alone import solve_outage
from opsbus.analysis.contingency.study import assess
from opsbus.analysis.powerflow.controls import solve_with_controls
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.resident import held
from opsbus.analysis.stability.curves import swing_curves
from opsbus.analysis.stability.study import assess_stability
from opsbus.arrays import Complexes
from opsbus.bus.columns import criteria_at, point_of
from opsbus.bus.outputs import MOST_LISTED, PowerFlowResult
from opsbus.errors import InputError
from opsbus.grid.dynamics import DynamicCriteria
from opsbus.grid.findings import SwingCurves, Violation
from opsbus.grid.live import LiveGrid
from opsbus.grid.monitoring import Interface
from opsbus.grid.network import Network
from opsbus.grid.outages import Criteria, Outage
from opsbus.numerics.graph_drawing import draw_graph
from opsbus.runtime.kinds import confirmed

Names = Annotated[list[Annotated[str, Meta(max_length=1000)]], Meta(max_length=100)]
View = dict[str, Any]

WIDENING = 1.25  # of an automatic layout, because screens and labels are wide


class Question(Struct, forbid_unknown_fields=True):
    """About a copy of the live state."""

    id: Annotated[str, Meta(max_length=1000)] = ""  # of an outage or a fault
    open: Names = []
    bus: Annotated[list[Annotated[int, Meta(ge=0, le=2**53)]], Meta(max_length=100)] = []
    p_mw: list[Annotated[float, Meta(ge=-1e9, le=1e9)]] = []
    outages: bool = False  # also run the list of outages there


def model_view(
    model: str, places: Complexes | None, interfaces: tuple[Interface, ...] = ()
) -> View:
    network = held(model)
    buses, branches = network.buses, network.branches
    if places is None:
        places = draw_graph(len(buses), branches.from_bus, branches.to_bus)
        places = WIDENING * places.real + 1j * places.imag
    lengths = abs(places[branches.from_bus] - places[branches.to_bus])
    places = (places - places.mean()) / (np.median(lengths[lengths > 0]) if lengths.any() else 1)
    return {
        "id": network.id,
        "name": network.name,
        "bus": buses.id.tolist(),
        "bus_name": buses.name,
        "kv": buses.base_kv.tolist(),
        "x": places.real.round(3).tolist(),
        "y": (-places.imag).round(3).tolist(),
        "from": branches.from_bus.tolist(),
        "to": branches.to_bus.tolist(),
        "circuit": branches.circuit,
        "is_transformer": branches.is_transformer.tolist(),
        "rating_mva": (branches.rate_a * network.base_mva).round(2).tolist(),
        "interfaces": {
            f"interface.{one.name}": [branch for branch, _, _ in one.flows] for one in interfaces
        },
        "gen_bus": network.generators.bus.tolist(),
    }


def live_view(network: Network, result: PowerFlowResult) -> View:
    view = _state_view(_flow(network, result), confirmed(result), result)
    count = result.violation_count - len(result.unconfirmed) - result.known_count
    return view | {"violation_count": count, "known_count": result.known_count}


def outage_view(result: PowerFlowResult, question: Question, criteria: Criteria) -> View:
    network = held(result.model)
    criteria = criteria_at(criteria, result)
    listed = {} if isinstance(criteria.outages, str) else {one.id: one for one in criteria.outages}
    base = _flow(network, result)
    outage = listed.get(question.id) or Outage.of(network, question.id.split("+"))
    flow = solve_outage(base, outage, criteria)
    [found] = assess(base, replace(criteria, outages=(outage,))).ranked()
    return _state_view(flow, found.violations, result)


def what_if_view(result: PowerFlowResult, question: Question, criteria: Criteria) -> View:
    network = held(result.model)
    criteria = criteria_at(criteria, result)
    base, buses = _flow(network, result), network.buses.positions(np.array(question.bus, np.int64))
    if (buses < 0).any() or len(buses) != len(question.p_mw):
        raise InputError("each load needs a bus of the model, and its MW")
    if len(set(question.bus)) < len(buses):
        raise InputError("a bus is given two loads")
    if question.id:
        raise InputError("a what-if has no id; list the elements to take out in `open`")
    grid = LiveGrid.at(base.topology, base.point).after(Outage.of(network, question.open))
    grid = grid.with_metered_loads(buses, np.array(question.p_mw) / network.base_mva)
    flow = solve_with_controls(
        network, grid.point, q_limits=criteria.q_limits, controls=criteria.controls
    )
    view = _state_view(flow, flow.violations(criteria), result)
    if question.outages:
        found = assess(flow, criteria)
        view |= {
            "checked": len(found.outages),
            "insecure": found.insecure,
            "contingencies": found.ranked(20),
        }
    return view


def swing_view(
    result: PowerFlowResult, question: Question, dynamic: DynamicCriteria | None
) -> SwingCurves:
    faults = tuple(
        fault for fault in (dynamic.faults if dynamic else ()) if fault.id == question.id
    )
    if not (dynamic and faults):
        raise InputError(f"there is no fault {question.id!r}")
    flow = _flow(held(result.model), result)
    return swing_curves(assess_stability(flow, replace(dynamic, faults=faults)), 0)


def _flow(network: Network, result: PowerFlowResult) -> PowerFlow:
    return PowerFlow.at(network, point_of(network, result))


def _state_view(flow: PowerFlow, violations: list[Violation], live: PowerFlowResult) -> View:
    known_count = sum(violation.known for violation in violations)
    ratings = live.ratings
    base, count = flow.network.base_mva, len(flow.network.branches)
    mva = np.where(flow.topology.in_service, flow.monitored[:count] * base, -1)
    load_mw = flow.load.real * flow.topology.energised * base
    return {
        "converged": True,
        "demand_mw": float(load_mw.sum()),
        "vm_pu": flow.point.vm.round(4).tolist(),
        "load_mw": load_mw.round(1).tolist(),
        "gen_mw": (flow.point.gen_p * base).round(1).tolist(),
        "mva": mva.round(1).tolist(),  # -1 if it is out of service
        "p_mw": (flow.flows[0].real * base).round(1).tolist(),
        "losses_mw": flow.losses_mw,
        "violations": violations[:MOST_LISTED],
        "violation_count": len(violations) - known_count,
        "known_count": known_count,
        "rating_mva": dict(zip(ratings.branch, ratings.normal_mva, strict=True)) if ratings else {},
    }
