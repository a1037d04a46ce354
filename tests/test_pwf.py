import math
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import grids
import opsbus
import oracle
from opsbus.errors import InputError
from opsbus.formats.anarede.converter import Bridge, CapacitorBridge
from opsbus.formats.anarede.pwf import is_pwf, read_pwf
from opsbus.formats.matpower_reader import read_matpower
from opsbus.formats.text import read_text
from opsbus.grid.network import BusKind
from pwf_text import block, bus, deck, line, pwf_text, row

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PATH = Path("small.pwf")
BUSES = block("DBAR", bus(1, T=2, V=1020), bus(2, Pl=50.0, Ql=20.0), bus(3, Pl=30.0, r=7))
LINES = block("DLIN", line(1, 2), line(2, 3))
LINK = """\
DELO
   1    500. 1000.                      N L
99999
DCBA
  10   1+RET            500.                                              1
  20    +INV            490.                                              1
  30    0NEUR             0.                                              1
  40    0NEUI             0.                                              1
99999
DCLI
  10      20 1      10.
99999
DCNV
   1       1   10   30 R 2 1000.   18.  210.  300.
   2       3   20   40 I 2 1000.   18.  210.  300.
99999
DCCV
   1     P  500.               15.
   2   F P  490.               18.
99999
"""


def read(*blocks):
    return read_pwf(PATH, deck(*blocks))


def small(*blocks):
    return read(BUSES, LINES, *blocks)


def noted(network, words):
    return any(words in notice for notice in network.notices)


def voltages(network, q_limits=False):
    return np.array([b.vm_pu for b in opsbus.power_flow(network, q_limits=q_limits).buses])


def test_fields_defaults_and_implied_points():
    buses = [
        "(Num)OETGb(   nome   )Gl( V)( A)( Pg)( Qg)( Qn)( Qm)(Bc  )( Pl)( Ql)( Sh)Are(Vf)",
        "   10 L2 AUSINA--GER01 B1025-12.  150 -7.5 -300  400         12  3.5  -25 441000",
        " 9999 L",
    ]
    lines = [
        "(De )d O d(Pa )NcEP ( R% )( X% )(Mvar)(Tap)(Tmn)(Tmx)(Phs)(Bc  )(Cn)(Ce)Ns",
        "   10      9999 2      125  1250 12500  975  900 1100 -350 -9999 200 24021",
        " 9999        10       .1E1    5.                                9999",
    ]
    groups = block("DGBT", " A  13.8"), block("DGLT", " B   .95  1.05")
    network = read(
        block("DCTE", "BASE    50."), block("DBAR", *buses), block("DLIN", *lines), *groups
    )
    b, br, g, point = network.buses, network.branches, network.generators, network.point
    assert (network.base_mva, network.file_format, network.notices) == (50, "ANAREDE PWF", ())
    assert (b.id.tolist(), b.name, b.area.tolist()) == ([10, 9999], ("USINA--GER01", ""), [44, 1])
    assert [*point.vm, *np.degrees(point.va)] == approx([1.025, 1, -12, 0])
    assert [*b.base_kv, *b.vm_min, *b.vm_max] == approx([13.8, 0, 0.95, 0.8, 1.05, 1.2])
    assert [*point.gen_p, *point.gen_q, *g.q_min, *g.q_max] == approx([3, -0.15, -6, 8])
    assert [point.load_p[0], point.load_q[0], b.shunt_b[0]] == approx([0.24, 0.07, -0.5])
    assert [*br.r, *br.x, *br.b] == approx([0.0125, 0.01, 0.125, 0.05, 0.25, 0])
    assert [*point.tap_ratio, *np.degrees(br.shift)] == approx([0.975, 1, 3.5, 0])
    assert [*br.rate_a, *br.rate_b] == approx([4, 0, 4.8, 0])
    assert (br.circuit, br.is_transformer.tolist()) == (("2", "1"), [True, False])
    assert network.tap_changers[0] == approx((0, 1, 0.99, 1.01, 0.9, 1.1, 0.01))


def test_a_flow_with_tap_shift_and_reactors_agrees_with_pypower(tmp_path):
    lines = line(1, 2, R=1.0, Mvar=8.0), line(2, 3, Tap=0.95, Phs=4.0), line(1, 3, X=20.0)
    network = read(BUSES, block("DLIN", *lines), block("DSHL", row("DSHL", De=2, Pa=1, Shde=-9.0)))
    twin = grids.write(
        tmp_path,
        [grids.bus(1, grids.SLACK), grids.bus(2, 1, 50, 20, bs=-9), grids.bus(3, 1, 30)],
        [grids.gen(1, vm=1.02)],
        [
            grids.line(1, 2, r=0.01, b=0.08),
            grids.line(2, 3, ratio=0.95, shift=-4),
            grids.line(1, 3, 0.2),
        ],
    )
    solved, buses = oracle.power_flow(oracle.load(twin)), opsbus.power_flow(network).buses
    assert [b.vm_pu for b in buses] == approx(solved["bus"][:, oracle.VM])
    assert [b.va_deg for b in buses] == approx(solved["bus"][:, oracle.VA], abs=1e-5)
    assert (network.branches.from_b[0], network.branches.to_b[0]) == (0, -0.09)


@pytest.mark.parametrize(("add", "eliminate", "modify"), ["AEM", "012", "aem"])
def test_the_operation_column(add, eliminate, modify):
    network = small(
        block("DBAR", bus(4, O=add, Pl=5.0), bus(2, O=modify, Pl=70.0), bus(3, O=eliminate)),
        block("DLIN", line(2, 4, O=add), line(2, 1, 25.0, O=modify), line(1, 4)),
        block("DLIN", line(4, 1, O=eliminate, c=1)),
    )
    assert network.buses.id.tolist() == [1, 2, 4]
    assert [*network.point.load_p, network.point.load_q[1]] == approx([0, 0.7, 0.05, 0.2])
    assert network.branches.from_bus.tolist() == [0, 1]
    assert network.branches.x == approx([0.25, 0.1])
    assert not network.notices


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        (block("DBAR", bus(4, Pl="1O.5")), r"Pl \(columns 59-63\) is '1O.5', not a number"),
        (block("DBAR", bus(4, Pl="1 2.")), "not a number"),
        (block("DBAR", bus(4, Pl="nan")), "not a number"),
        (block("DBAR", bus(4, Pl="12,5")), "not a comma"),
        (block("DBAR", bus(4, O="X")), "not one of A, E, M"),
        (block("DBAR", bus(4, V=1)), "reads as 0.001 pu"),
        (block("DBAR", bus(2)), "already defined on line 5"),
        (block("DBAR", bus(4, O="M")), "no bus 4 to modify"),
        (block("DBAR", "    4\tL"), "tab"),
        (block("DLIN", line(1, 9)), "no bus 9"),
        (block("DLIN", line(1, 3, O="M")), "no circuit 1-3-1 to modify"),
        (block("DLIN", line(2, 1, O="M", Tap=1.1)), "order of its first record"),
        (block("DLIN", line(1, 3, Tap=1)), "three decimals"),
        (block("DCTE", "BASE 1OO."), "not a mnemonic and a number"),
        (block("DCTE", "BASE 0."), "not positive"),
        ("DGER\n", "FIM comes before the 99999"),
        ("\n" + line(1, 3) + "\n", "in no block"),
    ],
)
def test_faults_are_located(extra, cause):
    with pytest.raises(InputError, match=rf"small.pwf, line 13: .*{cause}"):
        small(extra)


def test_a_file_cut_short():
    text = deck(BUSES, LINES)
    with pytest.raises(InputError, match="line 10: the file ends before the 99999"):
        read_pwf(PATH, text[: text.rindex("99999")])
    assert noted(read_pwf(PATH, text.removesuffix("FIM\n")), "without FIM")


def test_comments_order_and_terminators_change_nothing():
    loose = "( opening\n" + LINES.replace("99999", "(a comment\n\n9999") + "DCMT\nDBAR\n99999\n"
    network = read(
        loose, BUSES.replace("DBAR", "DBAR IMPR"), block("DMTE", "AREA 1"), "EXLF NEWT\n"
    )
    assert (network.id, network.notices) == (small().id, ())
    assert is_pwf(deck(BUSES))
    assert not is_pwf(grids.DEMO.read_text())


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (block("DANC", "AREA 1   10."), "DANC is not read"),
        (block("DVSC", "   1"), "VSC links carry no power"),
        ("ULOG\n2\ncase.sav\nARQV REST\n01\n", "saved case"),
        ("ULOG\n1\nmore.pwf\n", "ULOG 1 names is not read"),
        ("EXIC\n", "EXIC is not run"),
        (block("DSHL", row("DSHL", De=1, Pa=3, Shde=-9.0)), "circuit that does not exist"),
        (block("DGER", row("DGER", Num=9, Pmx=5.0)), "bus that does not exist"),
        (block("DGER", "    1       0.1234.56"), "between the fields"),
        (block("DLIN", line(1, 3, "5  ")), "stops short"),
        (block("DLIN", line(2, 1, c=1)), "both are kept"),
    ],
)
def test_what_could_matter_is_noted(extra, words):
    assert noted(small(extra), words)


def test_older_layouts():
    lines = block("DLIN", line(1, 2, Cn=1050, Ce=1200))
    expected = read(block("DBAR", bus(1, T=2, V=1020), bus(2, Pl=50.0, Ql=-120.0, r=3)), lines).id
    narrow = block(
        "DBAR",
        "    1  2                1020                                             11000",
        "    2                   1000                               50.-120.      31000",
    ) + block("DLIN", "    1         2              10.                               10501200")
    assert read(narrow).id == expected
    four_digits = block(
        "DBAR",
        "(No) O TB(   nome   )G( V)( A)( Pg)( Qg)( Qn)( Qm)(Bc)( Pl)( Ql)( Sh)(A(Vf)",
        "   1   2              1020",
        "   2                  1000                              50.-120.      31000",
    ) + block(
        "DLIN",
        "(De) O  (Pa)NcEP ( R% )( X% )(Mvar)(Tap)(Tmn)(Tmx)(Phs)(Bc)(Cn)(Ce)Ns",
        "   1       2              10.                              10501200",
    )
    assert read(four_digits.replace("99999", "9999")).id == expected


def test_encodings_give_one_model(tmp_path):
    text = deck(block("DBAR", bus(1, T=2, name="SÃO JOÃO", V=985, A=8.4, r=1, Vf=1000)))
    in_bytes = text.replace("JOÃO  ", "JOÃO")
    for raw in (text.replace("\n", "\r\n").encode("latin-1"), text.encode(), in_bytes.encode()):
        (path := tmp_path / "case.pwf").write_bytes(raw)
        network = read_pwf(path, read_text(path))
        assert (network.buses.name, network.id) == (("SÃO JOÃO",), read_pwf(PATH, text).id)


def test_states_and_open_ends():
    lines = line(1, 2), line(2, 3, E="D"), line(1, 3, 20.0, Mvar=50.0, p="D", E="D")
    reactor = block("DSHL", row("DSHL", De=1, Pa=3, Shpa=-5.0))
    network = read(BUSES, block("DBAR", bus(4, E="D", T=1, Pg=9.0)), block("DLIN", *lines), reactor)
    assert network.point.branch_closed.tolist() == [True, False, False]
    assert (network.buses.kind[3], network.point.gen_online[1]) == (BusKind.ISOLATED, False)
    # Half the charging at the bus; the other half and the reactor behind the line's reactance.
    assert network.buses.shunt_b[0] == approx(0.25 + 1 / (1 / 0.2 - 0.2))


def test_series_capacitors_follow_the_lines():
    rows = [
        row("DCSC", De=1, Pa=3, Xv=-2.0, C="X", Vsp=-3.0, Cn=500),
        row("DCSC", De=1, Pa=3, Xv=-2.0, C="P", Vsp=80.0),
        row("DCSC", De=1, Pa=3, Xv=-2.0, B="L"),
    ]
    network = read(block("DCSC", *rows), BUSES, LINES)
    assert network.branches.x == approx([0.1, 0.1, -0.03, -0.02, 1e-5])
    assert (network.branches.circuit[2:], network.branches.rate_a[2]) == (("1", "2", "3"), 5)
    assert noted(network, "not its flow")


def test_banks():
    groups = [
        row("FBAN", G=10, U=2, N=1, Sht=-30.0),
        row("FBAN", G=20, U=2, N=0, Sht=10.0),
        row("FBAN", G=30, E="D", U=1, N=1, Sht=99.0),
        "FBAN",
    ]
    stepped = row("DBSH", De=2, C="D", Vn="0950", Vx=1050, Bc=3, Qini=-30.0)
    continuous, on_line = row("DBSH", De=3, Qini=4.0), row("DBSH", De=2, Pa=1, c=1, C="F", Ext=1)
    network = small(block("DBSH", stepped, *groups, continuous, *groups, on_line, *groups))
    assert network.buses.shunt_b == approx([0, -0.3, 0.04])
    assert (network.branches.from_b[0], network.notices) == (-0.3, ())
    first, second = network.switched_shunts
    assert first == (1, 2, 0.95, 1.05, -0.6, 0.2, -0.3, (-0.6, -0.3, 0, 0.1, 0.2))
    assert second == (2, 2, 0.8, 1.2, -0.6, 0.2, 0.04, ())


def test_dctr_gives_a_taps_band():
    lines = block("DLIN", line(1, 2, Tap=1.0, Tmn=0.9, Tmx=1.1, Bc=-2), line(2, 3))
    network = read(BUSES, lines, block("DCTR", row("DCTR", De=2, Pa=1, c=1, Vn=980, Vx=1030)))
    assert network.tap_changers[0] == approx((0, 1, 0.98, 1.03, 0.9, 1.1, 0.2 / 32))


def test_units_their_order_and_their_limits():
    more = bus(4, T=1, Qn=-9.0, Qm=9.0), bus(5, Pg=20.0, Qg=3.0), bus(6, T=1, Pg=60.0)
    network = small(
        block("DCER", row("DCER", Num=5, Qn=-50.0, Qm=80.0)),
        block("DGEI", row("DGEI", Num=6, G=10, U=4, N=3, Pg=20.0, Qn=-5.0, Qm=8.0)),
        block("DBAR", *more),
        block("DGER", row("DGER", Num=6, Pmn=10.0, Pmx=90.0)),
    )
    units = network.generators
    assert (network.buses.id[units.bus].tolist(), units.name[3:]) == (
        [1, 4, 5, 6, 5],
        ("10", "SVC"),
    )
    assert network.point.gen_p == approx([0, 0, 0.2, 0.6, 0])
    assert units.p_max == approx([math.inf, 0, math.inf, 0.9, 0])
    assert units.q_min == approx([-math.inf, -0.09, 0.03, -0.15, -0.5])
    assert units.q_max == approx([math.inf, 0.09, 0.03, 0.24, 0.8])
    assert network.buses.kind[4] == BusKind.VOLTAGE_CONTROLLED


@pytest.mark.parametrize(("mode", "held"), [("P", 1.01), ("I", (1 + math.sqrt(1.04)) / 2)])
def test_an_svc_holds_the_voltage_on_its_slope(mode, held):
    svc = row("DCER", Num=3, Kb=2, Incl=2.0, Qg=-50.0, Qn=-90.0, Qm=90.0, C=mode)
    network = small(block("DCER", svc))
    assert voltages(network)[1] == approx(held)
    assert noted(network, "slope is left out")


def test_remote_control_needs_crem():
    plant = bus(3, O="M", T=1, V=1040, Qn=-99.0, Qm=99.0, Bc=2)
    changes = block("DBAR", plant), block("DGER", row("DGER", Num=3, FpR=40.0))
    network = small(*changes, block("DOPC", "QLIM L CREM L"))
    assert (voltages(network)[1], network.buses.q_share[2]) == approx((1, 0.4))
    assert voltages(small(*changes, "EXLF NEWT CREM\n"))[1] == approx(1)
    local = small(*changes, block("DOPC", "CREM D"))
    assert voltages(local)[2] == approx(1.04)
    assert noted(local, "without the CREM option")


def test_a_plant_without_a_range_holds_no_voltage_under_qlim():
    plant = block("DBAR", bus(3, O="M", T=1, V=1040))
    assert voltages(small(plant), q_limits=True)[2] == approx(1.04)
    assert voltages(small(plant, block("DOPC", "QLIM L"))) == approx(voltages(small()))


def test_loads():
    network = small(
        block("DBAR", bus(2, O="M", Vf=1250)),
        block("DCAR", "BARR     1 A BARR     3 X AREA     7                 20  50   0 100"),
        block("DCAI", row("DCAI", Num=3, U=3, N=2, P=5.0, Q=1.0, A=100)),
        block("DINJ", row("DINJ", Num=1, P=4.0, Q=-2.0, Sh=6.0)),
    )
    buses = network.buses
    assert buses.current_p == approx([0, 0.1 / 1.25, 0.1])
    assert buses.admittance_p == approx([0, 0.25 / 1.25**2, 0])
    assert buses.admittance_q == approx([0, 0.2 / 1.25**2, 0])
    assert network.point.load_p == approx([-0.04, 0.15 + 0.08 + 0.16, 0.4])
    assert (network.point.load_q[0], buses.shunt_b[0]) == approx((0.02, 0.06))


@pytest.mark.parametrize("order", ["P  500.", "C 1000."])
def test_a_dc_link_is_a_pair_of_injections(order):
    network = small(LINK.replace("P  500.", order))
    assert network.buses.link_p == approx([-5, 0, 4.9])  # 1 kA through 10 ohms
    for position, kv, degrees in ((0, 500, 15), (2, 490, 18)):
        # The current rises as cos α - cos θ, and Q / P is its mean sine over its mean cosine.
        alpha, drop = math.radians(degrees), 2 * 3 / math.pi * 0.18 * 210**2 / 300
        angles = np.arccos(math.cos(alpha) * np.linspace(1, (kv - drop) / (kv + drop), 10**4))
        ratio = np.sin(angles).mean() / np.cos(angles).mean()
        assert -network.buses.link_q[position] == approx(kv / 100 * ratio, rel=1e-4)
    assert noted(network, "fixed injection")
    assert not small(LINK.replace("N L", "N D")).buses.link_p.any()


def test_a_capacitor_commutated_bridge_against_its_circuit():
    x, xc, current, peak, delay = 1.0, 2.0, 2.0, 55.0, 0.3
    swing = math.pi / 3 * xc * current

    def commutate(outgoing_charge):
        def rates(angle, state):
            i, incoming, outgoing = state[:3]
            rise = (peak * math.sin(angle) - incoming + outgoing) / (2 * x)
            return rise, xc * i, xc * (current - i), rise * math.cos(angle), rise * math.sin(angle)

        def done(_, state):
            return state[0] - current

        done.terminal = True
        start = 0, -swing, outgoing_charge, 0, 0
        return solve_ivp(rates, (delay, 1.5), start, events=done, rtol=1e-9, atol=1e-9).y[:, -1]

    settled = commutate(brentq(lambda charge: commutate(charge)[2] - swing, 0, swing))
    p, q = 3 * peak / math.pi * settled[3:]
    bridge = CapacitorBridge(Bridge(p / current, current, x), xc)
    assert bridge.reactive(delay, is_margin=False) == approx(q, rel=1e-3)


def test_a_written_case_reads_back():
    original = read_matpower(grids.DEMO)
    assert voltages(read_pwf(PATH, pwf_text(original))) == approx(voltages(original), abs=1e-3)


tenths = st.integers(-999, 9999).map(lambda n: n / 10)


@given(st.dictionaries(st.integers(2, 99998), st.tuples(tenths, tenths, tenths), min_size=1))
def test_any_values_survive_a_round_trip(values):
    buses = [bus(n, Pl=p, Sh=b) for n, (p, b, _) in values.items()]
    lines = [line(1, n, x or 1.0, Tap=0.95, Phs=x) for n, (*_, x) in values.items() if x < 99]
    first = read(block("DBAR", bus(1, T=2), *buses), block("DLIN", *lines))
    assert first.point.load_p[1:] == approx([p / 100 for p, *_ in values.values()])
    second = read_pwf(PATH, pwf_text(first))
    for table, name in (("point", "load_p"), ("buses", "shunt_b"), ("branches", "shift")):
        assert getattr(getattr(second, table), name) == approx(getattr(getattr(first, table), name))
    assert second.branches.x == approx(first.branches.x)


EVERY_BLOCK = deck(
    block("DOPC", "QLIM L CREM L"),
    block("DCTE", "BASE   100. ZMIN   .001 TSTP     33"),
    BUSES,
    block("DBAR", bus(4, T=1, Pg=9.0, Qn=-5.0, Qm=5.0, Bc=3, Vf=1000)),
    block("DLIN", line(1, 2), line(2, 3, p="D"), line(3, 4, Tap=1.0, Tmn=0.9, Tmx=1.1, s=19)),
    block("DCSC", row("DCSC", De=1, Pa=3, Xv=-2.0)),
    block("DSHL", row("DSHL", De=1, Pa=2, Shde=-9.0)),
    block("DBSH", row("DBSH", De=2, C="D"), row("FBAN", G=1, U=2, N=1, Sht=9.0), "FBAN"),
    block("DCER", row("DCER", Num=2, Incl=2.0, Qg=5.0, Qn=-9.0, Qm=9.0)),
    block("DGEI", row("DGEI", Num=4, N=2, Pg=4.5, Qn=-1.0, Qm=1.0)),
    block("DGER", row("DGER", Num=4, Pmn=1.0, Pmx=20.0, FpR=50.0)),
    block("DCAR", "BARR     1 A BARR     3                              20  50"),
    LINK.replace("300.\n", "300.              558. 60\n", 1),
)
damage = st.tuples(
    st.integers(0, len(EVERY_BLOCK)),
    st.integers(0, 3),
    st.sampled_from([*"0123456789-. \n\tDEM(é", "", "0.", "9E9", "1E-9", "99999"]),
)


@settings(max_examples=300)
@given(st.lists(damage, max_size=3), st.none() | st.integers(0, len(EVERY_BLOCK)))
def test_damage_gives_a_network_or_a_located_error(edits, length):
    text = EVERY_BLOCK
    for at, removed, inserted in edits:
        text = text[:at] + inserted + text[at + removed :]
    try:
        read_pwf(PATH, text[:length])
    except InputError as error:
        assert edits or length is not None
        assert re.match(r"small.pwf(, line \d+: |: the file has no buses)", str(error))


def public(data, pattern, edit=lambda text: text):
    (path,) = data.glob(f"anarede/*/{pattern}.pwf")
    return read_pwf(path, edit(read_text(path)))


def distance(network, q_limits):
    vm = voltages(network, q_limits)
    return abs(vm - network.point.vm)[vm > 0]


def test_every_small_public_file_is_read(data):
    for path in data.glob("anarede/*/*.pwf"):
        text = read_text(path)
        assert is_pwf(text)
        assert len(text) > 10**6 or len(read_pwf(path, text).buses)


@pytest.mark.parametrize("q_limits", [False, True])
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("9bus", 0.001),
        ("9barras2", 0.001),
        # A bus under a tap changer stores its set-point, which ANAREDE meets within 0.005 pu.
        ("d_16barras_Med", 0.005),
        ("d_16barras_Pes", 0.005),
        ("d_33barras", 0.005),
        ("d_65barras", 0.005),
        ("107barras_s_se", 0.016),  # at two condensers that hold other buses
        ("LENA_*", 0.012),
    ],
)
def test_public_cases_solve_to_their_stored_voltages(data, name, most, q_limits):
    assert distance(public(data, name), q_limits).max() < most


def test_the_dc_links_of_the_equivalent_draw_what_anarede_found(data):
    assert distance(public(data, "LENA_*"), q_limits=False).max() < 0.001


def test_the_107_bus_case_lacks_only_its_svc(data):
    svc = block("DCER", row("DCER", Num=4530, Qn=-60.0, Qm=60.0))
    network = public(data, "d_107barras", lambda text: text.replace("DGLT", svc + "DGLT"))
    gaps = distance(network, q_limits=True)
    assert gaps.max() < 0.005
    assert np.delete(gaps, [tap.watched_bus for tap in network.tap_changers]).max() < 0.002
    assert distance(public(data, "d_107barras"), q_limits=True).max() < 0.03


def test_the_brazilian_grid(data):
    network = public(data, "LEN_A_*")
    assert (len(network.buses), len(network.branches)) == (7282, 10823)
    for q_limits in (False, True):
        assert opsbus.power_flow(network, q_limits=q_limits).converged
    # Five AC lines were put beside the DC links after the voltages had been stored.
    solved = public(data, "LEN_A_*", lambda text: re.sub(r"(?m)^.{16}1 {11}\.781\n", "", text))
    assert np.percentile(distance(solved, q_limits=True), 85) < 0.001
