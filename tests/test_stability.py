"""The stability study, its correction and redispatch, against a classical model of its own."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ext2int, makeYbus
from scipy.integrate import solve_ivp

import grids
import opsbus
import oracle
from grids import SLACK, bus, gen, line
from live import eventually, hosted, program
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.stability.correction_table import step_under
from opsbus.bus.outputs import ContingencyResult, Heartbeat, PowerFlowResult, StabilityResult
from opsbus.cli.stability import factors
from opsbus.grid.findings import Violation
from opsbus.runtime.dynamic_criteria import load_dynamic_criteria
from opsbus.runtime.settings import Settings
from opsbus_services.alarms.picture import Picture
from test_cli import run

WSCC9, MACHINES = grids.EXAMPLES / "wscc9.m", "wscc9_machines"
X, H, SPEED = np.array([0.0608, 0.1198, 0.1813]), np.array([23.64, 6.4, 3.01]), 120 * np.pi
LINES = (4, 5), (4, 6), (5, 7), (6, 9), (7, 8), (8, 9)
FAULTS = [(at,) for at in range(1, 10)] + [(at, *ends) for ends in LINES for at in ends]


def fault_table(folder, clearing_s, faults=FAULTS):
    rows = [",".join(map(str, [*(*fault, "", "")[:3], clearing_s])) for fault in faults]
    path = folder / "faults.csv"
    path.write_text("\n".join(["fault_bus,tripped_from,tripped_to,clearing_s", *rows]))
    return path


def swing(solved, fault, clearing_s):
    """The widest angle between rotors in 3 s, and the speeds at clearing, on a reduced network."""
    case, v = ext2int(solved), oracle.phasors(solved)
    emf = v[:3] + 1j * X * np.conj((case["gen"][:, 1] + 1j * case["gen"][:, 2]) / 100 / v[:3])
    shunts = (case["bus"][:, 2] - 1j * case["bus"][:, 3]) / 100 / abs(v) ** 2
    shunts[:3] += 1 / (1j * X)

    def rates(branches, at_fault):
        y = makeYbus(100, case["bus"], branches)[0].toarray() + np.diag(shunts)
        y[fault[0] - 1, fault[0] - 1] += at_fault
        z = np.linalg.inv(y)[:3, :3] / (1j * X)

        def of(_, state):
            e = abs(emf) * np.exp(1j * state[:3])
            power = (e * np.conj((e - z @ e) / (1j * X))).real
            return np.append(state[3:], (case["gen"][:, 1] / 100 - power) * SPEED / (2 * H))

        return of

    kept = [{*(ends + 1)} != {*fault[1:]} for ends in case["branch"][:, :2]]
    state, exact = np.append(np.angle(emf), [0, 0, 0]), {"rtol": 1e-8, "atol": 1e-8}
    state = solve_ivp(rates(case["branch"], -1e4j), (0, clearing_s), state, **exact).y[:, -1]
    times = np.linspace(clearing_s, 3, 1500)
    after = solve_ivp(rates(case["branch"][kept], 0), times[[0, -1]], state, t_eval=times, **exact)
    return np.degrees(np.ptp(after.y[:3], axis=0).max()), state[3:]


def solved_at(network, report, folder):
    opsbus.write_case(opsbus.with_solution(network, report), folder / "after.m")
    return oracle.power_flow(oracle.load(folder / "after.m"))


def test_verdicts_come_from_simulation_and_margins_only_rank(tmp_path):
    report = opsbus.stability("wscc9", MACHINES, fault_table(tmp_path, 0.255))
    base = oracle.power_flow(oracle.load(WSCC9))
    for fault, found in zip(FAULTS, report.faults, strict=True):
        widest = swing(base, fault, 0.255)[0]
        assert (found.fault_bus, found.stable) == (fault[0], widest < 180)
        assert widest > 180 or found.max_angle_deg == pytest.approx(widest, abs=0.5)
    unstable = [fault for fault in report.faults if not fault.stable]
    by_margin = sorted(report.faults, key=lambda fault: fault.energy_margin)
    assert any(fault.energy_margin > 0 for fault in unstable)  # the screen alone would clear it
    assert all(not fault.stable for fault in by_margin[:5])


def test_the_margin_of_one_machine_is_the_equal_area_criterions(tmp_path):
    case = grids.write(
        tmp_path, [bus(1, SLACK), bus(2, 2)], [gen(1), gen(2, 80)], [line(1, 2, 0.3)]
    )
    (tmp_path / "machines.csv").write_text("bus,xd_prime_pu,h_s\n1,1e-6,0\n2,0.2,5\n")
    report = opsbus.stability(case, tmp_path / "machines.csv", fault_table(tmp_path, 0.16, [(2,)]))
    v = np.exp(1j * np.arcsin(0.8 * 0.3))
    emf = v + 0.2 * (v - 1) / 0.3
    start, peak, inertia = np.angle(emf), abs(emf) / 0.5, 10 / SPEED
    cleared = start + 0.8 * 0.16**2 / (2 * inertia)
    end = np.pi - start
    braking = peak * (np.cos(cleared) - np.cos(end)) - 0.8 * (end - cleared)
    assert report.faults[0].energy_margin == pytest.approx(
        braking - 0.8 * (cleared - start), rel=0.02
    )


def test_a_pool_gives_the_same_answer():
    alone, pooled = (
        opsbus.stability("wscc9", MACHINES, clearing_s=0.25, workers=n) for n in (1, 2)
    )
    assert len(alone.faults) == 9 + 12
    assert alone.faults == pooled.faults


def test_caps_follow_the_swing_equation(tmp_path):
    report = opsbus.stability("wscc9", MACHINES, fault_table(tmp_path, 0.2, [(7, 5, 7)]), fc=[0.1])
    speeds = swing(oracle.power_flow(oracle.load(WSCC9)), (7, 5, 7), 0.2)[1]
    change_mw = -100 * 2 * H / SPEED * (speeds - H @ speeds / H.sum()) / 0.2
    caps = {cap.id: cap.p_max_mw for cap in report.corrections[0].caps}
    assert caps == pytest.approx({2: 163 + change_mw[1] / 10, 3: 85 + change_mw[2] / 10}, abs=0.01)


@pytest.mark.parametrize(
    ("caps", "losses_mw", "cost"),
    [
        ((163, 85), 4.44, 3466.64),
        ((153.64, 84.04), 4.03, 3513.00),
        ((144.27, 83.08), 3.67, 3560.18),
        ((134.91, 82.12), 3.36, 3608.10),
        ((125.54, 81.16), None, None),
    ],
)
def test_the_published_dispatches_under_caps(caps, losses_mw, cost):
    network = opsbus.read_case("wscc9")
    flow = solve_power_flow(network, network.point, q_limits=True)
    dynamic = load_dynamic_criteria(network, MACHINES)
    step = step_under(flow, dynamic, 0, np.array([np.inf, *caps]) / 100)
    assert step.feasible == bool(cost)
    if cost:
        assert step.cost == pytest.approx(cost, abs=0.1)
        assert step.losses_mw == pytest.approx(losses_mw, abs=0.01)
    else:  # 316.7 MW of capacity, for 315 MW of load and about 3 MW of losses
        assert step.shed_mw == pytest.approx(315 + 3.1 - 110 - sum(caps), abs=0.2)


def test_factors_are_shares_or_per_cent():
    assert (
        factors(["0,5,10"])
        == factors(["0%", "5%,10%"])
        == factors(["0 0.05 0.1"])
        == [0, 0.05, 0.1]
    )


@pytest.mark.parametrize(("objective", "outages"), [("moves", "all"), ("cost", [])])
def test_redispatch_makes_every_fault_stable_and_moves_little(tmp_path, objective, outages):
    network, faults = opsbus.read_case("wscc9"), fault_table(tmp_path, 0.18)
    report = opsbus.redispatch(network, objective, outages, dynamics=MACHINES, faults=faults)
    after = solved_at(network, report, tmp_path)
    assert report.unstable_before == 1
    assert all(swing(after, fault, 0.18)[0] < 180 for fault in FAULTS)
    assert (after["gen"][:, 1] <= np.array([110, 163, 85]) + 0.01).all()
    assert report.cost_of_n1 + report.cost_of_stability == pytest.approx(report.cost_of_security)
    assert report.cost_of_stability > 0
    assert not report.shedding

    # Half of the cut, taken from the unit that does most good, is not enough.
    cut = 163 + 85 - after["gen"][1:, 1].sum()
    after["gen"][1:, 1] = 163 - cut / 2, 85
    assert swing(oracle.power_flow(after), (7, 5, 7), 0.18)[0] > 180


def test_one_recommendation_meets_the_outages_and_the_faults(tmp_path):
    tripped = opsbus.modified(opsbus.read_case("demo30"), load_mw={7: 74})
    files = {"dynamics": "demo30_machines", "faults": "demo30_faults"}
    report = opsbus.redispatch(tripped, **files)
    assert report.insecure_before
    assert report.unstable_before
    assert report.secure
    opsbus.write_case(opsbus.with_solution(tripped, report), tmp_path / "after.m")
    outages = [f"branch.{k}" for k in range(1, 42)] + [f"gen.{k}" for k in range(1, 7)]
    assert oracle.insecure(tmp_path / "after.m", outages, q_limits=True) == set()
    assert opsbus.stability(tmp_path / "after.m", *files.values()).stable


def test_load_is_shed_only_when_the_other_units_lack_room(tmp_path):
    network, faults = opsbus.read_case("wscc9"), fault_table(tmp_path, 0.3, [(7, 5, 7)])
    report = opsbus.redispatch(network, outages=[], dynamics=MACHINES, faults=faults)
    after = solved_at(network, report, tmp_path)
    assert swing(after, (7, 5, 7), 0.3)[0] < 180
    assert after["gen"][0, 1] == pytest.approx(110, abs=0.05)
    assert sum(cut.p_mw for cut in report.shedding) == pytest.approx(315 - after["bus"][:, 2].sum())
    assert report.shedding
    assert (report.secure, report.cost_of_security) == (False, None)

    roomy = replace(
        network, generators=replace(network.generators, p_max=np.array([3, 1.63, 0.85]))
    )
    report = opsbus.redispatch(roomy, outages=[], dynamics=MACHINES, faults=faults)
    assert (report.secure, report.shedding) == (True, [])


def test_a_fault_that_no_unit_may_cure_is_named(tmp_path):
    (tmp_path / "held.csv").write_text("gen,may_move\n2,no\n3,no\n")
    network = opsbus.read_case("wscc9", tmp_path / "held.csv")
    faults = fault_table(tmp_path, 0.3, [(7, 5, 7)])
    report = opsbus.redispatch(network, outages=[], dynamics=MACHINES, faults=faults)
    assert (report.secure, report.setpoints) == (False, [])
    assert [left.id for left in report.uncovered] == ["bus.7+branch.5"]


def test_the_command_prints_plots_and_writes(tmp_path):
    name = "</script><b>=x"
    (tmp_path / "f.csv").write_text(f"name,fault_bus,clearing_s\n{name},7,0.3\n,5,0.1\n")
    files = "--plot", tmp_path / "swing.html", "--curves", 1, "--output", tmp_path / "out.csv"
    given = "stability", "wscc9", "--dynamics", MACHINES, "--faults", tmp_path / "f.csv"
    done = run(*given, "--cct", "--json", *files)
    faults = json.loads(done.stdout)["faults"]
    assert [(f["fault_bus"], f["clearing_s"], f["stable"]) for f in faults] == [
        (7, 0.3, False),
        (5, 0.1, True),
    ]
    assert [f["cct_s"] for f in faults] == pytest.approx([0.230, 0.403], abs=0.003)
    page = (tmp_path / "swing.html").read_text()
    assert name not in page
    assert not re.search(r"<script[^>]* src=", page)
    assert "gen.2_deg" in (tmp_path / "out.curves.csv").read_text()
    assert "Correcting the worst fault" in run(*given, "--fc", "0,5%").stdout


@pytest.mark.parametrize(
    ("violated", "dead", "secure", "faults", "state"),
    [
        (False, False, True, {"stable": True}, "normal"),
        (False, False, True, None, "unknown"),
        (False, False, True, {"failed": 1}, "unknown"),
        (False, False, True, {"stable": True, "switching": "other"}, "unknown"),
        (False, False, True, {"unstable": 1}, "alert"),
        (False, False, False, {"stable": True}, "alert"),
        (True, False, True, {"stable": True}, "emergency"),
        (True, True, True, {"stable": True}, "extreme"),
        (False, True, True, {"stable": True}, "restorative"),
    ],
)
def test_the_operating_state(violated, dead, secure, faults, state):
    picture, now = Picture(opsbus.read_case("wscc9"), Settings(), 100, has_dynamics=True), 101
    fresh = {"converged": True, "received": now}
    vm = [0.0 if dead and number == 5 else 1.0 for number in range(1, 10)]
    loads = (100 * picture.network.point.load_p).tolist()
    violations = [Violation("voltage", "bus.6", 0.9, 0.95)] * violated
    picture.take(PowerFlowResult(vm_pu=vm, load_p_mw=loads, violations=violations, **fresh), now)
    picture.take(ContingencyResult(secure=secure, **fresh), now)
    picture.take(Heartbeat(service="stability"), now)
    if faults:
        picture.take(StabilityResult(**fresh, **faults), now)
    assert picture.status(now).operating_state == state


async def test_a_live_fault_raises_an_alarm_and_gets_advice(tmp_path):
    files = "--dynamics", MACHINES, "--faults", fault_table(tmp_path, 0.18)
    async with hosted("up", "wscc9", *files, "--outages", "meshed", band_widening_pu=0.2) as client:
        light = await client.solved("generation", "stability", gen=[2], p_mw=[130.0])
        assert (light["stable"], light["checked"]) == (True, 21)
        await client.next("status", operating_state="normal")
        heavy = await client.solved("generation", "stability", gen=[2, 3], p_mw=[163.0, 85.0])
        assert (heavy["unstable"], heavy["faults"][0]["id"]) == (1, "bus.7+branch.5")
        alarm = await client.next("alarm", kind="unstable", state="active")
        advice = await client.next("setpoint", status="recommended")
        assert advice["secure"]
        assert "lose synchronism" in advice["reasons"][0]

        case = oracle.load(WSCC9)
        for unit in advice["setpoints"]:
            case["gen"][unit["id"] - 1, 1] = unit["p_mw"]
        assert swing(oracle.power_flow(case), (7, 5, 7), 0.18)[0] < 180
        await client.send("generation", gen=[2, 3], p_mw=case["gen"][1:, 1].tolist())
        await client.next("alarm", id=alarm["id"], state="cleared")
        await client.next("setpoint", id=advice["id"], status="withdrawn")
        await eventually(lambda: client.all("status")[-1]["operating_state"] == "normal")


async def test_the_stability_demo():
    async with program("demo", "--stability", "--once") as demo:
        assert await demo.ended() == 0
    story = "ride through all", "loads go to", "lose synchronism", "accepted", "cleared +unstable"
    assert re.search(".*".join(story), demo.output, re.DOTALL)
