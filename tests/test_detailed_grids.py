"""Remote control, voltage-dependent loads, links, line-end shunts and star points."""

from dataclasses import replace

import numpy as np
import pytest

import opsbus
import oracle
from detailed import detailed, empty, load_at, solved, without_buses
from opsbus.analysis.contingency import batches
from opsbus.analysis.contingency.aftermath import find_aftermath
from opsbus.analysis.contingency.alone import solve_alone
from opsbus.analysis.estimation.readings import true_readings
from opsbus.analysis.estimation.solve import estimate
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.redispatch.sensitivities import Adjoint
from opsbus.bus.columns import point_of, power_flow_columns
from opsbus.bus.inputs import Load, State
from opsbus.bus.model import Model, pack, unpack
from opsbus.bus.outputs import PowerFlowResult
from opsbus.formats.builder import Branch, Bus, Unit
from opsbus.grid.costs import Cost
from opsbus.grid.live import LiveGrid
from opsbus.grid.outages import Criteria, list_outages
from opsbus.grid.points import Accuracy, Points
from opsbus_services.powerflow.updates import apply_load, apply_state


def voltages(report):
    live = (bus for bus in report.buses if bus.energised)
    return {bus.id: bus.vm_pu * np.exp(1j * np.radians(bus.va_deg)) for bus in live}


def flow_of(case):
    network = case.network()
    return solve_power_flow(network, network.point, q_limits=True)


def with_costs(network):
    costs = tuple(Cost((0.02, 20.0 + 3 * k, 0.0)) for k in range(len(network.generators)))
    return replace(network, generators=replace(network.generators, p_cost=costs))


def test_the_power_flow_agrees_with_a_dense_solver():
    case = detailed()
    report, (expected, q) = opsbus.power_flow(case.network()), solved(case)
    assert voltages(report) == pytest.approx(expected, abs=1e-8)
    at_5, first, second = (unit.q_mvar / 100 for unit in report.generators[1:4])
    assert (at_5, first + second) == pytest.approx((q[5], 3 * q[5]), abs=1e-7)
    assert report.iterations <= 5  # so the Jacobian is exact


@pytest.mark.parametrize("limited", [[5], [5, 6]])
def test_a_remote_regulator_stops_at_its_limit(limited):
    case, pinned = detailed(), detailed()
    for unit, twin in zip(case.units, pinned.units, strict=True):
        if unit.bus in limited:
            unit.q_max = twin.q = 0.02
            pinned.buses[unit.bus].kind = 1
    found = voltages(opsbus.power_flow(case.network()))
    assert found == pytest.approx(solved(pinned)[0], abs=1e-8)
    assert (abs(found[3]) < 1.009) == (len(limited) == 2)


def test_a_remote_regulator_leaves_its_limit_when_less_is_asked_of_it():
    case = detailed()
    case.units[1].q = case.units[1].q_max = 0.5
    case.units[2].q = 1.5  # so both buses start at the same level
    case.buses[3].vm = 0.98
    assert voltages(opsbus.power_flow(case.network())) == pytest.approx(solved(case)[0], abs=1e-8)


def test_a_unit_that_cannot_reach_its_remote_bus_ends_at_its_limit():
    case = empty()
    case.add_bus(Bus(0, 1, 3))
    case.add_bus(Bus(0, 2, 2, remote_bus=3))
    case.add_bus(Bus(0, 3, constant_power=0.5 + 0.3j))
    case.units += [Unit(0, 1), Unit(0, 2, p=0.2, q_min=-0.4, q_max=0.4)]
    case.branches += [Branch(0, 2, 1, 0.1j), Branch(0, 1, 3, 0.1j)]  # the slack is in between
    report = opsbus.power_flow(case.network())
    case.buses[2].kind, case.units[1].q = 1, 0.4
    assert voltages(report) == pytest.approx(solved(case)[0], abs=1e-8)


def test_a_unit_cut_off_from_its_remote_bus_keeps_its_own_voltage():
    case = detailed()
    case.buses[7].remote_bus = 8
    before = solved(case)[0]
    after = opsbus.contingencies(case.network(), ["branch.12"]).contingencies[0]

    left = without_buses(case, 8)
    left.buses[7].remote_bus, left.units[4].vm = None, abs(before[7])
    lost = load_at(case.buses[8], abs(before[8])).real
    anchored(left, case)
    for unit in left.units:
        unit.p -= lost * unit.p_max / sum(unit.p_max for unit in left.units)
    vm = np.abs(list(solved(left)[0].values()))
    assert (after.vm_min_pu, after.vm_max_pu) == pytest.approx((vm.min(), vm.max()), abs=1e-8)
    assert after.lost_load_mw == pytest.approx(100 * lost)


def anchored(case, before):
    """Start the units from the outputs that they had before an outage."""
    q = solved(before)[1]
    for unit in case.units:
        unit.q = q[unit.bus] / sum(other.bus == unit.bus for other in before.units)


def test_branch_outages_agree_with_the_dense_solver():
    report = opsbus.contingencies(detailed().network(), "meshed")
    assert report.checked == 9
    for outage in report.contingencies:
        case = detailed()
        case.branches[int(outage.id.partition(".")[2]) - 1].closed = False
        vm = np.abs(list(solved(case)[0].values()))
        assert (outage.vm_min_pu, outage.vm_max_pu) == pytest.approx((vm.min(), vm.max()), abs=1e-8)


@pytest.mark.parametrize("q_max", [2, 0.2, 0.12])
def test_every_outage_is_the_same_in_lanes_and_alone(q_max, monkeypatch):
    case = detailed()
    for unit in case.units[1:]:
        unit.q_max = q_max
    case.units[3].vm = 1.012  # it decides the group's voltage until it is lost
    base, alone = flow_of(case), []

    def counting(base, aftermath, **rules):
        alone.append(aftermath)
        return solve_alone(base, aftermath, **rules)

    monkeypatch.setattr(batches, "solve_alone", counting)
    found = {outage.id: outage for outage in opsbus.contingencies(base.network).contingencies}
    for outage in list_outages(base.topology, "all"):
        ours = found[outage.id]
        try:
            flow = solve_alone(base, find_aftermath(base, outage), q_limits=True)
        except opsbus.NoSolutionError:
            assert (ours.id, ours.outcome) == ("gen.1", "diverged")  # the only one with ample Mvar
            continue
        vm = flow.point.vm[flow.topology.energised]
        assert (ours.vm_min_pu, ours.vm_max_pu) == pytest.approx((vm.min(), vm.max()), abs=1e-7)
    assert len(alone) <= 2  # each makes a slack of a unit that held a remote voltage


def test_a_three_winding_transformer_is_also_lost_as_a_whole():
    case = detailed()
    case.branches.append(Branch(0, 8, 3, 0.2j))
    report = opsbus.contingencies(case.network(), "branches")
    whole = next(c for c in report.contingencies if c.id == "branch.10+branch.11+branch.12")
    vm = np.abs(list(solved(without_buses(case, 9))[0].values()))
    assert (whole.vm_min_pu, whole.vm_max_pu) == pytest.approx((vm.min(), vm.max()), abs=1e-8)
    assert not whole.islanded


def test_slopes_by_a_remote_set_point_equal_finite_differences():
    flow = flow_of(detailed())
    adjoint = Adjoint(flow, q_limits=True)
    slopes = adjoint.slopes(adjoint.monitored(len(flow.network.branches) + 1)[0].terms)
    ends = []
    for vm in (1.0099, 1.0101):
        case = detailed()
        for unit in case.units[1:4]:
            unit.vm = vm
        ends.append(abs(solved(case)[0][2]))
    assert slopes.vm[2].real == pytest.approx((ends[1] - ends[0]) / 2e-4, rel=1e-5)


def followed(case, report):
    for unit, row in zip(case.units, report.generators, strict=True):
        unit.p, unit.q, unit.vm = row.p_mw / 100, row.q_mvar / 100, row.vm_pu
    return case


def test_an_optimum_is_a_solution_and_leaves_a_held_unit_alone():
    network = with_costs(detailed().network())
    held = replace(network.generators, is_held=np.arange(5) == 4)
    report = opsbus.opf(replace(network, generators=held))
    assert voltages(report) == pytest.approx(solved(followed(detailed(), report))[0], abs=1e-6)
    assert report.generators[4].p_mw == pytest.approx(40)
    assert opsbus.opf(network).generators[4].p_mw < 1


@pytest.mark.parametrize("objective", ["moves", "cost"])
def test_redispatch_cures_an_overload_without_the_held_unit(objective):
    case = detailed()
    case.branches[1].rate_a = 0.45
    network = case.network() if objective == "moves" else with_costs(case.network())
    network = replace(network, generators=replace(network.generators, is_held=np.arange(5) == 2))
    assert not opsbus.contingencies(network, ["branch.1"]).secure
    report = opsbus.redispatch(network, objective, ["branch.1"])
    assert report.secure
    assert report.generators[2].p_mw == pytest.approx(30)
    followed(case, report).branches[0].closed = False
    v = solved(case)[0]
    series = (v[1] - v[3]) / case.branches[1].impedance
    assert max(abs(v[1] * (series + 0.025j * v[1])), abs(v[3] * (0.025j * v[3] - series))) < 0.4505


def test_a_written_case_has_the_same_solution_in_pypower(tmp_path, caplog):
    opsbus.write_case(detailed().network(), tmp_path / "plain.m")
    theirs = oracle.phasors(oracle.power_flow(oracle.load(tmp_path / "plain.m")))
    assert theirs == pytest.approx(list(solved(detailed())[0].values()), abs=1e-7)
    for change in ("remote voltage", "constant current", "DC links", "branch ends"):
        assert change in caplog.text
        assert change in (tmp_path / "plain.m").read_text()


def test_a_state_without_star_points_gives_back_the_loads_and_set_points():
    base = flow_of(detailed())
    changed = detailed()
    changed.buses[4].constant_power += 0.2
    changed.units[4].vm = 1.02
    expected = solved(changed)[0]
    given = np.array([expected[number] for number in range(1, 9)])
    state = State(
        time=1, bus=[*range(1, 9)], vm_pu=list(abs(given)), va_deg=list(np.angle(given, deg=True))
    )
    point = apply_state(LiveGrid.at(base.topology, base.point), state).point
    assert point.load_p == pytest.approx(changed.network().point.load_p, abs=1e-8)
    assert point.gen_vm == pytest.approx([1.02, 1.01, 1.01, 1.01, 1.02])
    again = solve_power_flow(base.network, point, q_limits=True).point.voltage
    assert again == pytest.approx(list(expected.values()), abs=1e-8)


def test_a_metered_load_holds_at_the_present_voltage_and_spares_the_link():
    base = flow_of(detailed())
    message = Load(time=1, bus=[3, 4], p_mw=[90, 70], q_mvar=[40, 25])
    point = apply_load(LiveGrid.at(base.topology, base.point), message).point
    flow = solve_power_flow(base.network, point, q_limits=True)  # both voltages are held
    assert flow.injections[2:4] == pytest.approx([-0.9 - 0.4j, -0.45 - 0.37j], abs=1e-7)

    published = PowerFlowResult(converged=True, **power_flow_columns(flow))
    assert published.load_p_mw[2:4] == pytest.approx([90, 70])
    assert point_of(base.network, published).load_q == pytest.approx(point.load_q)


def test_an_estimate_gives_back_the_loads_and_set_points():
    flow = flow_of(detailed())
    network, points = flow.network, Points(flow.network)
    readings, sigma = true_readings(points, flow), points.usual_sigma(Accuracy())
    found = estimate(network, network.point, readings, sigma).point
    assert found.voltage == pytest.approx(list(solved(detailed())[0].values()), abs=1e-7)
    for name in ("load_p", "load_q", "gen_vm"):
        assert getattr(found, name) == pytest.approx(getattr(network.point, name), abs=1e-6)


def test_the_model_on_the_bus_keeps_the_detail():
    network = detailed().network()
    back = unpack(pack(Model(network, Criteria()))).network
    assert back.id == network.id
    assert voltages(opsbus.power_flow(back)) == pytest.approx(solved(detailed())[0], abs=1e-8)
