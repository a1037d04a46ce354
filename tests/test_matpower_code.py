"""MATPOWER files with code, DC lines, names, and of version 1."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import grids
import opsbus
import oracle
from grids import PV, SLACK, bus, gen, line
from opsbus.formats.matpower_reader import is_matpower, read_matpower

TWO_BUSES = grids.text([bus(1, SLACK), bus(2, p=50, q=10)], [gen(1)], [line(1, 2)])
NEXT_LINE = TWO_BUSES.count("\n") + 1
FEEDER = grids.text(
    [bus(1, SLACK, kv=10), bus(2, p=2000, kv=10)], [gen(1)], [line(1, 2, 0, r=4)]
).replace("baseMVA = 100", "baseMVA = 10")
CONVERSIONS = """
[~, ~, ~, ~, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
volts = mpc.bus(1, BASE_KV) * 1e3;  % it's in kV
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (volts^2 / (mpc.baseMVA * 1e6));
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


def read(text):
    return read_matpower(grids.ROOT / "case.m", text)


def solved(tmp_path, text):
    (tmp_path / "case.m").write_text(text)
    return opsbus.power_flow(opsbus.read_case(tmp_path / "case.m"))


def test_ohms_and_kilowatts_are_converted(tmp_path):
    # 2 MW through 4 ohms from 10 kV: V² - 10 V + 8 = 0.
    kv = 5 + math.sqrt(17)
    result = solved(tmp_path, FEEDER + CONVERSIONS)
    assert result.losses_mw == pytest.approx((10 - kv) ** 2 / 4, abs=1e-6)


def test_a_power_factor_is_applied():
    code = "define_constants\npf = 0.8; mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));\n"
    point = read(TWO_BUSES + code + "mpc.bus(:, PD) = mpc.bus(:, PD) * pf;").point
    assert (point.load_p[1], point.load_q[1]) == pytest.approx((0.4, 0.3))


def test_a_file_that_has_lost_its_conversions_is_refused():
    text = FEEDER.replace("branch = [", "branch = [ % in ohms here, converted to p.u. below")
    assert read(text + CONVERSIONS).branches.r[0] == pytest.approx(0.4)
    with pytest.raises(opsbus.InputError, match=r"line 11: .*no code does so"):
        read(text)


@pytest.mark.parametrize(
    ("cells", "p", "q"),
    [
        ("50/4 12/sqrt(9)", 12.5, 4),
        ("5 -2", 5, -2),
        ("5 - 2 1", 3, 1),
        ("5-2, - 1", 3, -1),
        ("8 / 2 (1 -3)", 4, -2),
        ("-2^2 2^-1", -4, 0.5),
        ("2^3^2 2^-1^2", 64, 0.25),
        ("8/4/2 1+2*3", 1, 7),
        ("6./2 mpc.baseMVA", 3, 100),
    ],
)
def test_expressions_in_a_table_follow_matlabs_rules(cells, p, q):
    point = read(TWO_BUSES.replace("\t50\t10\t", f"\t{cells}\t")).point
    assert (100 * point.load_p[1], 100 * point.load_q[1]) == pytest.approx((p, q))


@pytest.mark.parametrize(
    ("code", "load"),
    [
        ("mpc.bus(end, 3) = 7;", 7),
        ("mpc.bus(:, 3:4) = 2 * mpc.bus(:, 3:4);", 100),
        ("mpc.bus(:, 3) = [0 9]' / 3;", 3),
        ("mpc.bus(mpc.bus(:, 2) == 1, 3) = 8;", 8),
        ("k = find(mpc.bus(:, 3) > 0 & ~isinf(mpc.bus(:, 4))); mpc.bus(k, 3) = 6;", 6),
        ("old = mpc.bus; mpc.bus(2, 3) = 1; mpc.bus(2, 3) = old(2, 3) + 1;", 51),
        ("if 0\n for k = 1:2, f(x(end)); end\n mpc.bus(2, 3) = 1;\nend", 50),
        ("if 0, x = 1; elseif 1, x = 2; else x = 3; end\nmpc.bus(2, 3) = x;", 2),
        ("if 0\nx = 1;\nelse\nx = 3;\nend\nmpc.bus(2, 3) = x;", 3),
        ("return\nmpc.bus(2, 3) = 1;", 50),
    ],
)
def test_code_changes_the_tables(code, load):
    assert read(TWO_BUSES + code).point.load_p[1] == pytest.approx(load / 100)


def test_index_functions_return_their_values_in_matpowers_order():
    names = ", ".join(f"c{k}" for k in range(1, 20))
    code = f"[{names}] = idx_brch; mpc.branch(:, c19) = 30;"  # the 19th is ANGMAX, column 13
    assert read(TWO_BUSES + code).branches.angle_max[0] == pytest.approx(math.pi / 6)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("mpc = scale_load(2, mpc);", "only the fields of mpc"),
        ("mpc.bus = scale(mpc.bus);", "scale is not defined"),
        ("for k = 1:2, mpc.bus(k, 3) = 0; end", "cannot read 'for k"),
        ("mcp.gencost = [2 0 0 1 5];", "only the fields of mpc"),
        ("mpc.bus(:, PD) = 0;", "PD is not defined"),
        ("mpc.bus(3, 3) = 0;", "from 1 to 2"),
        ("mpc.bus(2, :) = [];", "differ in size"),
        ("mpc.bus(:, 3) = mpc.bus(:, 3) / mpc.bus(:, 10);", "matrix algebra"),
        ("mpc.baseMVA = 100 200;", "unexpected '200"),
        ("if 1", "no `end`"),
        ("if 0", "ends before"),
        ("function mpc = other", "one function"),
        ("x = 1:1e12;", "too many numbers"),
        ("x = " + "(" * 5000, "nested too deeply"),
        ("x = mpc.bus" + "(mpc.bus" * 5000, "nested too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_other_code_is_refused_by_line(code, cause):
    with pytest.raises(opsbus.InputError, match=rf"case\.m, line {NEXT_LINE}: .*{cause}"):
        read(TWO_BUSES + code)


def test_a_base_voltage_of_zero_stays_in_per_unit(tmp_path):
    result = solved(tmp_path, TWO_BUSES.replace("\t230\t", "\t0\t"))
    expected = oracle.voltages(oracle.power_flow(oracle.load(tmp_path / "case.m")))
    np.testing.assert_allclose([b.vm_pu for b in result.buses], expected, atol=1e-7)


def test_ohms_cannot_be_converted_without_a_base_voltage():
    with pytest.raises(opsbus.InputError, match="line 12: branch r = inf is not a finite"):
        read(FEEDER.replace("\t10\t", "\t0\t") + CONVERSIONS)


def test_a_branch_without_impedance_is_announced(tmp_path):
    text = TWO_BUSES.replace("\t0.1\t", "\t0\t")
    assert "line 12: a branch without impedance" in read(text).notices[0]
    assert solved(tmp_path, text).buses[1].vm_pu == pytest.approx(1, abs=1e-5)


def test_a_slack_without_a_running_unit_is_replaced(tmp_path):
    buses = [bus(1, SLACK, p=30), bus(2, PV, p=20)]
    result = solved(tmp_path, grids.text(buses, [gen(1, on=0), gen(2)], [line(1, 2)]))
    assert [unit.p_mw for unit in result.generators] == pytest.approx([0, 50], abs=1e-5)


def test_units_on_the_slack_share_its_output(tmp_path):
    text = grids.text([bus(1, SLACK), bus(2, p=50)], [gen(1), gen(1)], [line(1, 2)])
    outputs = [unit.p_mw for unit in solved(tmp_path, text).generators]
    assert outputs == pytest.approx([25, 25], abs=1e-5)


def test_dc_lines_are_fixed_injections():
    limits = "1 1 0 99 -Inf Inf -Inf Inf"
    links = f"mpc.dcline = [1 2 1 40 0 -5 7 {limits} 1 0.05\n2 1 0 30 30 1 1 {limits} 0 0];"
    network = read(TWO_BUSES + links)
    np.testing.assert_allclose(network.buses.link_p, [-0.40, 0.37])  # 1 + 0.05 · 40 MW are lost
    np.testing.assert_allclose(network.buses.link_q, [-0.05, 0.07])
    assert f"line {NEXT_LINE}: DC lines are fixed injections" in network.notices[0]
    assert "Pt is replaced" in network.notices[1]


@pytest.mark.parametrize(
    "names",
    [
        "= {'North', 'South 2'};",
        "= {'North' 'South 2'}'; % it's a column",
        "= ['North  '; 'South 2'];",
        '= ["North"; "South 2"];',
        "= {'North' 230 'x'\n'South 2' 230 'y'};",
        "{1} = 'North'; mpc.bus_name{2} = 'South 2';",
    ],
)
def test_bus_names(names):
    assert read(f"{TWO_BUSES}mpc.bus_name {names}").buses.name == ("North", "South 2")


def test_a_units_name_is_not_taken_for_its_machine_id():
    network = read(TWO_BUSES + "mpc.gen_name = {'Hydro A'}; mpc.branch_name = {'Tie'};")
    assert (network.generators.name, network.branches.name) == ((), ("Tie",))


def test_the_results_in_a_version_1_case_are_not_taken_for_limits():
    branch, unit = [*line(1, 2)[:11], 50, 12, -50, -10], [*gen(1)[:10], 0, 3, 0, 0]
    text = grids.text([bus(1, SLACK), bus(2, p=50, q=10)], [unit], [branch])
    text = text.replace("mpc = small\nmpc.version = '2';", "[baseMVA, bus, gen, branch] = old")
    assert is_matpower(text.replace("mpc.", ""))
    assert read(text.replace("mpc.", "")).id == read(TWO_BUSES).id


def test_other_formats_are_not_taken_for_matpower():
    assert is_matpower(TWO_BUSES.partition("\n")[2])
    assert not is_matpower("0, 100.0, 33 / converted from mpc.bus = [\nfunction test\n")


@given(st.data())
def test_damaged_code_gives_a_case_or_a_located_error(data):
    text = FEEDER + CONVERSIONS + "if mpc.bus(end, 3) > 1, mpc.bus_name = {'a', 'b'}'; end\n"
    for _ in range(10):
        start = data.draw(st.integers(len(FEEDER) - 40, len(text)))
        patch = data.draw(st.text("019.e:;,()[]{}'^*/-=~ \nx", max_size=3))
        try:
            read(text[:start] + patch + text[start + data.draw(st.integers(0, 9)) :])
        except opsbus.InputError as error:
            assert "case.m, line " in str(error)
