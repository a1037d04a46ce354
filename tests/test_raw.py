"""The RAW reader, against derivations, PYPOWER and the public files' reference answers."""

import cmath
import math
import random
import re
from contextlib import suppress
from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import grids
import opsbus
import oracle
from opsbus.errors import InputError
from opsbus.formats.cases import read_case
from opsbus.formats.psse.fields import split_fields, unquoted
from opsbus.formats.psse.raw import is_raw, read_raw
from opsbus.formats.text import read_text
from opsbus.grid.admittance import branch_admittances
from raw_text import THREE_BUSES, raw, raw_text, read, record, small

LINES = ["1,2,'1',0.01,0.1", "2,3,'1',0.01,0.1"]
WINDINGS = ["1,2,3,'T',,,,,,,'BANK',{}", "0,0.1,,0,0.3,,0,0.2,,1.02,-5", "1.05", "1", "1,0,30"]
LCC = ["'DC',1,10,{},500,0,{}", "1,2,20,15,0,8,230,1,1", "2,2,18,18,0,8,115,2,1"]
VSC = ["'V',1,2", "1,1,2,100,1,500,1", "2,2,{},50,{},300,0,0,0,0,1,40,-40"]
MULTI_TERMINAL = [
    "'M',3,3,2,{},3",
    *(f"{bus},2,18,18,0,0,230,1,1,,,,{{}}" for bus in (1, 2, 3)),
    *("1,1", "2,2", "3,3", "1,3,'1',1,10", "2,3,'1',1,20"),
]
SUBSTATION = [
    *("1,'YARD'", "1,'A',2,1", "2,'B',2,1", "0 / END OF SUBSTATION NODE DATA"),
    *("1,2,'1','TIE',2,{}", "0", "2,1,'B',1,'1'", "2,2,'B',3,'1'", "0"),
]


def filled(lines, *values):
    return "\n".join(lines).format(*values).split("\n")


def told(network, words):
    return any(words in notice for notice in network.notices)


def voltages(network):
    buses = opsbus.power_flow(network, q_limits=False).buses
    return {bus.id: cmath.rect(bus.vm_pu, math.radians(bus.va_deg)) for bus in buses}


def links_mva(network):
    return 100 * (network.buses.link_p + 1j * network.buses.link_q)


def assert_same(found, expected):
    for table in ("buses", "generators", "branches", "point"):
        for column in fields(getattr(expected, table)):
            ours, theirs = (getattr(getattr(n, table), column.name) for n in (found, expected))
            assert ours == (theirs if isinstance(theirs, tuple) else approx(theirs)), column.name


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("1 , 'A B' 2.5,,\t4 / it's a comment", ["1", "A B", "2.5", "", "4"]),
        (",,3/x", ["", "", "3"]),
        ("1,'A/B, C',\"D'E\"", ["1", "A/B, C", "D'E"]),
        ("1 'O'HARE' 2 'X'", ["1", "O'HARE", "2", "X"]),
        ("1,'JAMES'   ',2,'  '", ["1", "JAMES'", "2", ""]),
        ("1 'JAMES' BAY' 2 'X'", ["1", "JAMES' BAY", "2", "X"]),
        ("1,'PETS' 2',3", ["1", "PETS' 2", "3"]),
        ("1,'6'' PIPE',O'NEIL", ["1", "6' PIPE", "O'NEIL"]),
    ],
)
def test_fields(line, expected):
    assert list(map(unquoted, split_fields(line)[0])) == expected


def test_a_loosely_written_file_solves_as_its_matpower_twin(tmp_path):
    text = """0 100.0, 33 / mixed
    a title, with 'a quote / and a slash
    0
    1 'O'HARE', 230. 3 ,,,, 1.02
    / a comment

    2,"A/B",230.0 / all else by default
    0
    2,,,,,5.0D1 2d+1
    0
    0
    1,,,,,,1.02
    0
    1,-2,,.01 .1,2E-2
    0
    0"""
    buses = [grids.bus(1, grids.SLACK), grids.bus(2, p=50, q=20)]
    twin = grids.write(tmp_path, buses, [grids.gen(1, vm=1.02)], [grids.line(1, 2, r=0.01, b=0.02)])
    network = read(text)
    assert is_raw(text) and network.buses.name == ("O'HARE", "A/B")
    assert [*voltages(network).values()] == approx(
        oracle.phasors(oracle.power_flow(oracle.load(twin)))
    )
    assert network.generators.q_max == approx([99.99]) and told(network, "may be cut short")


@pytest.mark.parametrize("version", [32, 33, 34, 35])
def test_a_written_case_solves_as_pypower_does(tmp_path, version):
    path = grids.awkward(tmp_path)
    network = read(raw_text(read_case(path), version))
    expected = oracle.phasors(oracle.power_flow(oracle.load(path)))
    assert [*voltages(network).values()] == approx(expected, abs=1e-7)
    assert network.file_format == f"PSS/E RAW v{version}"


@given(st.integers(0, 999), st.sampled_from([33, 34, 35]), st.text("AZ 9/,é", max_size=12))
def test_what_is_written_is_read_back(seed, version, name):
    draw = random.Random(seed)

    def some(count, low=0.0, high=1.0):
        return [draw.uniform(low, high) for _ in range(count)]

    network = small(
        bus=[record(k, name, *some(1), k, 2, 3, 1, *some(2), 1.2, 0.8) for k in (3, 1, 2)],
        load=[record(1, "1", 1, 1, 1, *some(6, -9, 9))],
        fixed_shunt=[record(2, "1", 1, *some(2, -9, 9))],
        generator=[record(2, "G", *some(2), 9, -9, 1.01, 1, *some(3), 0, 0, 1, 1, 40, 9, 2)],
        branch=[record(1, 2, "A", *some(10), seed % 2)],
        transformer=[record(3, 2, 0, "T", 1, 1, 1, *some(2)), *(record(*some(2)),) * 3],
    )
    assert_same(read(raw_text(network, version)), network)


def test_version_30_has_shunts_on_its_buses_and_no_version_field():
    buses = "1,'A',230.0,3,0.0,0.0,1,1,1.0,0.0,1\n2,'B',230.0,1,2.0,30.0,4,5,0.98,-3.0,1"
    shunt = "2,1,1.05,0.95,0,100.0,' ',10.0,2,10.0"
    network = read(f"0,100.0\n\n\n{buses}\n0\n0\n1\n0\n1,2,,0,0.1\n0\n0\n0\n0\n0\n{shunt}\nQ")
    assert network.file_format.endswith("v30") and network.buses.area[1] == 4
    assert (network.buses.shunt_b[1], network.point.vm[1]) == approx((0.4, 0.98))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (raw(36), "line 2: PSS/E RAW version 36"),
        ("0 100.0 / PSS/E-26.2\n\n\n", "version 26"),
        ("0 100.0\n\n\n1 3 0. 0. 0. 0. 1 1.0 0. 'OLD' 230. 1", "before version 29"),
        ('{"network": {"caseid": {}}}', "RAWX"),
        ("1" + raw()[1:], "changes to another case"),
        (raw(34, **THREE_BUSES, branch=["1,2,'1',0,0.1,0,250.0"]), "line 15: version 34 has"),
        *(
            (raw(**THREE_BUSES, load=[f"2,'1',1,1,1,{bad}"]), "line 8: PL is")
            for bad in ("nan", "inf", "1_0", "1O", "1e99", "'5'", "1.2.3")
        ),
        (raw(**THREE_BUSES, load=["7,'1'"]), "line 8: there is no bus 7"),
        (raw(**THREE_BUSES, branch=["1,2,'1',0.1"]), "X is missing"),
        (raw(bus=["1,'OPEN,230.0"]), "line 4: a quote"),
        (raw(bus=["1,TWO WORDS,230.0"]), "line 4: "),
        (re.sub("0 / END OF LOAD.*\n", "", raw(**THREE_BUSES, load=["2"])), "is missing"),
    ],
)
def test_refusals(text, cause):
    assert is_raw(text)
    with pytest.raises(InputError, match=cause):
        read(text)


def test_other_formats_are_not_taken_for_raw():
    others = grids.DEMO.read_text(), "TITU\n1 2", " 08/19/93 UW ARCHIVE   100.0", "1/1/99 X", ""
    assert not any(map(is_raw, others))


@pytest.mark.parametrize(
    ("version", "node_first", "base_load"), [(34, "", ""), (34, "0,", ""), (35, "0,", "0,")]
)
def test_node_numbers_wherever_they_are(version, node_first, base_load):
    owners, blocks = "1,1.0," * 4, "1,2,10.0" if version == 35 else "2,10.0"
    shunt = "2,'A'" if version == 35 else "2"
    network = small(
        version,
        generator=[
            f"3,'1',40,0,9,-9,1.0,2,{node_first}55.0,0.01,0.2,0,0,1.0,1,70.0,50,5,"
            f"{base_load}{owners}2,0.8"
        ],
        transformer=["1,2", "0,0.1", f"1,0,0,{'7,' * 12}1,2,{node_first}1.2,0.8,1.03,1.01,5", "1"],
        switched_shunt=[f"{shunt},1,0,1,1.04,0.96,3,{node_first}100.0,' ',10.0,{blocks}"],
    )
    units = network.generators
    assert (units.base_mva[0], units.source_x[0], units.p_max[0]) == approx((55, 0.2, 0.5))
    assert (units.q_min[0], units.q_max[0], network.buses.q_share[2]) == approx((-0.3, 0.3, 0.7))
    assert network.tap_changers[0] == approx((0, 1, 1.01, 1.03, 0.8, 1.2, 0.1))
    assert network.switched_shunts[0] == (1, 2, 0.96, 1.04, 0, 0.2, 0.1, (0, 0.1, 0.2))
    assert not network.notices


def test_order_names_ratings_and_switches():
    network = small(
        35,
        branch=[f"1,2,' A',0,0.1,0,'TIE ',10,20,30,{'99,' * 9}0.1,0.2,0.3,0.4,0", "3,3,'1',0,0.1"],
        switch=[f"2,3,'@1',,40,{'0,' * 11}2"],
        transformer=[*filled(WINDINGS, 1), "1,2", "0,0.1", "", ""],
        area=["1,0,0,0,'WEST '"],
    )
    branches = network.branches
    assert network.buses.id[branches.to_bus].tolist() == [2, 4, 3, 5, 5, 5, 2]
    assert network.point.branch_closed.tolist() == [False, False, *[True] * 5]
    assert (branches.circuit[:3], branches.name[0]) == (("A", "1", "@1"), "TIE")
    assert (branches.rate_a[0], branches.rate_b[0], branches.rate_c[0]) == (0.1, 0.2, 0.3)
    assert (branches.from_b[0], branches.to_g[0], branches.x[2]) == (0.2, 0.3, 1e-4)
    assert network.area_names == ((1, "WEST"),) and told(network, "to itself")


def test_a_section_that_is_left_out_is_found_from_the_comments():
    text = raw(34, **THREE_BUSES, transformer=["1,2", "0,0.1", "1", "1"])
    assert_same(read(re.sub("BEGIN SYSTEM SW.*\n.*, ", "", text)), read(text))


def test_loads_and_shunts():
    network = small(
        34,
        load=["2,'1',1,1,1,50,20,8,4,2,-1,1,1,0,10,5,1", "2,'2',0,1,1,99", "3,,,,,7,,,,,,,,,5,5,0"],
        fixed_shunt=["2,'1',1,1,30", "2,'2',0,9,9"],
        switched_shunt=["2,0,0,1,,,,,' ',5", "3,1,0,0,,,,,' ',5,1,5"],
    )
    assert network.point.load_p + 1j * network.point.load_q == approx([0, 0.5 + 0.2j, 0.07])
    assert (network.buses.current_q[1], network.buses.admittance_q[1]) == (0.04, 0.01)
    assert network.buses.shunt_b == approx([0, 0.35, 0]) and not network.switched_shunts


@pytest.mark.parametrize(
    ("any_order", "blocks", "expected"),
    [
        (0, "1,-10,2,5,1,30", [-10, 0, 5, 10, 40]),
        (1, "1,-10,1,5,1,30", [-10, -5, 0, 5, 20, 25, 30, 35]),
        (1, ",".join(f"9,1e{k}" for k in range(-3, 5)), 73),
    ],
)
def test_switched_shunt_settings(any_order, blocks, expected):
    (shunt,) = small(switched_shunt=[f"2,1,{any_order},1,1.1,0.9,,,' ',0,{blocks}"]).switched_shunts
    mvar = [100 * setting for setting in shunt.settings]
    assert len(mvar) == expected if isinstance(expected, int) else mvar == approx(expected)


@pytest.mark.parametrize("cm", [1, 2])
@pytest.mark.parametrize("cz", [1, 2, 3])
@pytest.mark.parametrize("cw", [1, 2, 3])
def test_one_transformer_in_every_unit(cw, cz, cm):
    """50 MVA, 220/110 kV, tapped to 231/121 kV, on 230 and 115 kV buses; worked in ohms."""
    z, y = 0.006 + 0.08j, 0.003 - 0.004j  # on its own bases
    y_system = y * 50 / 220**2 * 230**2 / 100
    taps = {1: (231 / 230, 121 / 115), 2: (231, 121), 3: (1.05, 1.1)}[cw]
    impedance = {1: (0.012, 0.16), 2: (z.real, z.imag), 3: (300e3, abs(z))}[cz]
    magnetising = {1: (y_system.real, y_system.imag), 2: (150e3, 0.005)}[cm]
    tap_range = taps[0] * 1.1, taps[0] * 0.9
    network = small(
        transformer=[
            record(1, 2, 0, "1", cw, cz, cm, *magnetising),
            record(*impedance, 50),
            record(taps[0], 220, 30, 0, 0, 0, 1, -2, *tap_range, 1.02, 1, 21),
            record(taps[1], 110),
        ]
    )
    siemens, turns = 50 / 121**2 / z, cmath.rect(231 / 121, math.pi / 6)
    expected = [
        siemens / abs(turns) ** 2 * 230**2 / 100 + y_system,
        -siemens / turns.conjugate() * 230 * 115 / 100,
        -siemens / turns * 230 * 115 / 100,
        siemens * 115**2 / 100,
    ]
    point = network.point
    found = branch_admittances(network.branches, point.tap_ratio, point.branch_closed)
    assert np.ravel(found) == approx(expected)
    assert network.tap_changers[0][4:] == approx(231 / 242 * np.array([0.9, 1.1, 0.01]))


@pytest.mark.parametrize(("cw", "windings"), [(1, ("1.05,220", "1")), (3, ("1.05,220", "1,0"))])
def test_base_kv_of_zero_stays_in_per_unit(cw, windings):
    transformer = [f"1,2,0,'1',{cw},2,2,0,0", "0,0.05,50", *windings]
    network = small(bus=["1,'',0.0,3", "2"], transformer=transformer)
    assert voltages(network)[2] == approx(1 / 1.05) and network.branches.x == approx([0.1])


def test_a_winding_in_kv_needs_a_base():
    with pytest.raises(InputError, match="no base kV"):
        small(bus=["1", "2"], transformer=["1,2,0,'1',2", "0,0.05", "230", "115"])


@pytest.mark.parametrize(
    ("status", "closed"),
    [(0, [0, 0, 0]), (1, [1, 1, 1]), (2, [1, 0, 1]), (3, [1, 1, 0]), (4, [0, 1, 1])],
)
def test_three_windings(status, closed):
    network = small(transformer=filled(WINDINGS, status))
    assert network.point.branch_closed.tolist() == closed
    assert network.branches.x == approx([0, 0.1, 0.2])
    assert network.buses.is_star.tolist() == [0, 0, 0, 1] and network.point.vm[3] == 1.02
    if status == 1:
        found = voltages(network)
        assert (found[2], found[3]) == approx((1 / 1.05, cmath.rect(1 / 1.05, math.pi / 6)))


@pytest.mark.parametrize(
    ("version", "winding", "table", "factor"),
    [
        (33, "1.05,0,0,0,0,0,0,0,,,,,,7", ["7,0.9,0.8,1.1,1.2"], 1.1),
        (33, "1,0,-45,0,0,0,-3,0,,,,,,7", ["7,-30,1.5,0,1,30,1.5,0,0"], 1.5),
        (35, f"1.05,{'0,' * 17},,,,,7", ["7,0.9,1,0,1,1,0", "1.1,1.2,0.2,0,0,0"], 1.1 + 0.1j),
    ],
)
def test_impedance_correction(version, winding, table, factor):
    network = small(version, transformer=["1,2", "0,0.1", winding, "1"], correction=table)
    assert network.branches.r + 1j * network.branches.x == approx([0.1j * factor])
    assert told(network, "corrected at its present tap")


def test_remote_control_is_shared_by_rmpct():
    network = small(
        bus=["1,,,3", "2", "3,,,2", "4,,,2", "5,,,2"],
        generator=[
            "1,'1',,,,,,2",
            "3,'1',0,10,,,1.02,2,,,,,,,1,75",
            "4,'1',0,30,,,1.02,2,,,,,,,1,25",
            "5,'1',0,0,,,1.01,1",
        ],
        branch=[f"2,{bus},'1',0,0.1" for bus in (1, 3, 4, 5)],
    )
    assert network.buses.remote_bus.tolist() == [-1, -1, 1, 1, -1]
    assert network.point.gen_q[1:3] == approx([0.3, 0.1])
    units = opsbus.power_flow(network, q_limits=False).generators
    assert abs(voltages(network)[2]) == approx(1.02) and units[1].q_mvar == approx(
        3 * units[2].q_mvar
    )


def test_a_unit_at_a_fixed_power_factor_holds_no_voltage():
    network = small(generator=["1", f"3,'W',40,{',' * 23}3,-0.8"], branch=LINES)
    assert opsbus.power_flow(network, q_limits=False).generators[1].q_mvar == approx(-30)


@pytest.mark.parametrize(("vm", "online"), [(1.0, False), (1.1, True)])
def test_the_stored_voltages_show_if_a_unit_on_a_load_bus_runs(vm, online):
    generators = [f"1,'1',0,{(1 - vm) * 1000}", "2,'1',0,110"]
    network = small(bus=["1,,,3", f"2,,,1,,,,{vm}"], generator=generators, branch=["1,2,,0,0.1"])
    assert network.point.gen_online[1] == online and told(network, "type 1")


@pytest.mark.parametrize(
    ("order", "compounding", "rectifier_kv"), [(510, 0, 510), (-500, 0, 510), (500, 10, 500)]
)
def test_two_terminal_dc(order, compounding, rectifier_kv):
    """Each schedule makes 1 kA. The power factor is close to Vd over the no-load voltage."""
    network = small(two_terminal=filled(LCC, order, compounding))
    rectifier, inverter, _ = links_mva(network)
    assert (rectifier.real, inverter.real) == approx((-rectifier_kv, rectifier_kv - 10))
    for link, angle in ((rectifier, 20), (inverter, 18)):
        no_load_kv = (abs(link.real) + 2 * 8 * 3 / math.pi) / math.cos(math.radians(angle))
        assert link.imag == approx(-math.sqrt(no_load_kv**2 - link.real**2), rel=0.02)
    assert told(network, "fixed injection")


@pytest.mark.parametrize(("mode", "orders"), [(1, (510, -245, 500)), (2, (1000, -500, 500))])
def test_multi_terminal_dc(mode, orders):
    """1 kA enters through 10 ohms, and 0.5 kA leaves through 20, from a bus held at 500 kV."""
    links = links_mva(small(multi_terminal=filled(MULTI_TERMINAL, mode, *orders)))
    assert links.real == approx([-510, 245, 250], abs=1e-3)
    assert links.imag == approx(-abs(links.real) * math.tan(math.radians(18)))


def test_a_vsc_that_cannot_carry_its_schedule_is_reported():
    network = small(vsc=["'V',1,1", "1,1,2,1", "2,2,2,5"])
    assert links_mva(network) == approx([-5, 5, 0]) and told(network, "cannot carry")


def test_vsc_at_a_power_factor():
    ka = min(np.roots([2, -100, 50.3]))
    expected = [-100 * ka - 0.5 - ka, 50 + 37.5j, 0]
    assert links_mva(small(vsc=filled(VSC, 2, 0.8))) == approx(expected)


@pytest.mark.parametrize(("stored_q", "mvar", "words"), [(-20, 20.4, "balances"), (0, 0, "as 0")])
def test_a_statcom_takes_its_output_from_a_stored_solution(stored_q, mvar, words):
    network = small(
        bus=["1,,,3", "2,,,1,,,,1.02"],
        generator=[f"1,'1',0,{stored_q}"],
        branch=["1,2,,0,0.1"],
        facts=["'S',2,0,1,0,0,1.02"],
    )
    assert links_mva(network) == approx([0, 1j * mvar]) and told(network, words)


@pytest.mark.parametrize("closed", [0, 1])
def test_switches_that_split_a_bus_are_reported(closed):
    network = small(35, branch=LINES, substation=filled(SUBSTATION, closed))
    assert told(network, "TOPOLOGY MAY BE WRONG") != closed


EVERYTHING = raw(
    35,
    **THREE_BUSES | {"generator": ["1,'1'", "3,'1',20,5,30,-30,1.01,2,0,50.0"]},
    load=["2,'1',1,1,1,50,20,1,1,1,1"],
    fixed_shunt=["2,'1',1,0,10"],
    branch=LINES,
    switch=["1,3,'@1'"],
    transformer=[
        *filled(WINDINGS, 1),
        *("1,2,0,'1',2,3,2,1e4,0.01", "1e5,0.1,50"),
        *(f"230,220,{'0,' * 13}1,2,0,240.0,220.0,1.1,0.9,9,1", "115,110"),
    ],
    area=["1,1,50,10,'WEST'"],
    two_terminal=filled(LCC, 100, 5),
    vsc=filled(VSC, 1, 1),
    correction=["1,0.9,1,0,1.1,1.2,0,0,0,0"],
    multi_terminal=filled(MULTI_TERMINAL, 1, 50, -20, 500),
    zone=["1,'ALL'"],
    facts=["'UPFC',1,2,1,30,5"],
    switched_shunt=["2,'1',1,1,1,1.05,0.95,0,0,100,' ',5,1,2,5"],
    gne=["'G','MODEL',1,2,0,1,0", "0", "0"],
    induction=["2,'1',1,1,2,1,1,1,1,1,5,115,2,4"],
    substation=filled(SUBSTATION, 1),
)


def test_what_is_approximated_is_told():
    network = read(EVERYTHING)
    for words in ("interchange", "two-terminal", "VSC", "multi-terminal", "FACTS", "GNE", "induc"):
        assert told(network, words)
    assert network.point.load_p[1] == approx(0.56)


def test_a_file_cut_short_is_never_silently_a_smaller_grid():
    whole, network_ends = read(EVERYTHING), EVERYTHING.index("0 / END OF TRANSFORMER")
    line_ends = [match.end() for match in re.finditer("\n", EVERYTHING)]
    for end in {*line_ends, *range(0, len(EVERYTHING), 7)}:
        try:
            network = read(EVERYTHING[:end])
        except InputError as error:
            assert re.match(r"small.raw, line \d+: ", str(error))
            continue
        assert end > network_ends
        assert told(network, "may be cut short") or network.id == whole.id


def test_a_q_may_come_early_or_not_at_all():
    text = raw(**THREE_BUSES, branch=LINES)
    for ending in (text[: text.index("0 / END OF BRANCH")] + "Q", text.removesuffix("Q\n")):
        assert_same(read(ending), read(text))
        assert not read(ending).notices
    assert told(read(text + "1,2,'2',0,0.1"), "follows the Q")


def test_damage_gives_a_network_or_a_located_error():
    pieces, draw = re.split("([,\n])", EVERYTHING), random.Random(0)
    junk = "", "0", "-1", "2", "3", "1e-300", "9e11", "-9e11", "1e-11", "x", "'", "/", "\n", "Q"
    for _ in range(500):
        damaged = pieces.copy()
        for _ in range(draw.randint(1, 3)):
            damaged[draw.randrange(len(pieces))] = draw.choice(junk)
        try:
            read("".join(damaged))
        except InputError as error:
            assert re.match(r"small.raw, line \d+: ", str(error))


@pytest.mark.parametrize("piece", ["'", "' ", " ", "'a' ", ",", "a'", "1"])
def test_a_long_line_does_not_hang(piece):
    with suppress(InputError):
        read(raw(bus=["1," + piece * 50_000 + "x'"]))


def test_public_files(data):
    expected = {data / row["raw"]: row for row in grids.rows(data / "expected/raw/index.csv")}
    for path in sorted((data / "psse").glob("*/*.raw")):
        text = read_text(path)
        assert is_raw(text)
        found = voltages(read_raw(path, text))
        for row in grids.rows(data / expected[path]["expected"]) if path in expected else ():
            voltage = found[int(row["bus"])]
            assert abs(voltage) == approx(float(row["vm"]), abs=2e-4), path
            turn = voltage * cmath.rect(1, -math.radians(float(row["va"])))
            assert abs(math.degrees(cmath.phase(turn))) < 0.02, path


def test_varying_loads_and_remote_control_give_the_stored_voltages(data):
    """The file's loads of constant power were added after it was solved."""
    path = data / "psse/gridpack/wecc240.raw"
    network = read_raw(path, read_text(path))
    point, added = network.point, np.isin(network.buses.id, [1002, 1003, 1004, 1101])
    point = replace(point, load_p=point.load_p - 5 * added, load_q=point.load_q - added)
    solved = opsbus.power_flow(replace(network, point=point))
    assert [bus.vm_pu for bus in solved.buses] == approx(point.vm, abs=2e-4)
