"""Whatever in a file could change a verdict is used, is refused, or gives a caveat."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.io import savemat

import grids
import opsbus
import oracle
import test_pwf
from detailed import detailed
from grids import LOAD, PV, SLACK
from opsbus.bus.model import Model, pack, unpack
from opsbus.formats.cases import read_outage_list
from opsbus.formats.table_writer import write_tables
from opsbus.grid.outages import Criteria, Outage
from pwf_text import block, line, row
from raw_text import THREE_BUSES, raw, read, small
from test_raw import assert_same

STORED = grids.ROOT / "tests" / "stored"
CASES = STORED / "cases"
BANDED = [f"{bus},1,1,1,1,0,1.05,0.95" for bus in THREE_BUSES["bus"]]
BUSES = [grids.bus(1, SLACK), grids.bus(2, PV, 50), grids.bus(3, LOAD, 10, kv=115)]
UNITS = [grids.gen(1), grids.gen(2, 20, p_range=(5, 80))]
LINES = [grids.line(1, 2, rates=(100, 0, 0)), grids.line(2, 3, ratio=1)]


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="table.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return saved


@pytest.fixture
def plain(saved):
    return saved(grids.text(BUSES, UNITS, LINES), "plain.m")


def machine(baslod=0, wmod=0, wpf=1.0, q=0):
    return f"3,'1',40,{q},30,-30,1,0,0,50,0,0.2,0,0,1,1,100,50,0,{baslod},1,1,,,,,,,{wmod},{wpf}"


@pytest.mark.parametrize(
    ("flags", "expected"),
    [("0, 0", [0, 0]), ("0, 1", [1, 0]), ("1, 0", [0, 1]), ("-1, 2.0", [1, 0]), (",", [0, 0])],
)
def test_the_header_says_which_ratings_are_currents(flags, expected):
    records = {"branch": ["1,2,'1',0,0.1"], "transformer": ["2,3,0", "0,0.1", "1", "1"]}
    text = raw(**THREE_BUSES | records).replace("33, 0, 1,", f"33, {flags},")
    assert read(text).branches.rating_is_current.tolist() == expected


def test_raw_emergency_bands():
    buses = small(bus=[BANDED[0] + ",1.1,0.9", BANDED[1] + ",1.05,0.92", BANDED[2]]).buses
    assert buses.emergency_vm_min.tolist() == [0.9, 0.92, 0]
    assert buses.emergency_vm_max.tolist() == [1.1, 0, 0]


@pytest.mark.parametrize(
    ("fields", "rise_fall_weather"),
    [
        ({}, (0, 0, 0)),
        ({"baslod": 1}, (1, 0, 0)),
        ({"baslod": 2}, (1, 1, 0)),
        ({"baslod": 3}, (0, 1, 0)),
        *(({"wmod": mode}, (0, 0, 1)) for mode in (1, 2, 3)),
        ({"wmod": 4}, (1, 1, 0)),
    ],
)
def test_how_a_raw_machine_answers_a_loss(fields, rise_fall_weather):
    units = small(35, generator=["1,'1'", machine(**fields)]).generators
    found = units.blocks_rise[1], units.blocks_fall[1], units.follows_weather[1]
    assert found == rise_fall_weather


def test_the_sample_files_fill_their_columns():
    assert opsbus.read_case(CASES / "current.raw").branches.rating_is_current.all()
    assert opsbus.read_case(CASES / "baslod.raw").generators.blocks_rise.tolist() == [0, 1, 0]
    assert opsbus.read_case(CASES / "wind.raw").generators.follows_weather.tolist() == [0, 1, 0]
    assert opsbus.read_case(CASES / "xt.raw").generators.step_up_x.tolist() == [0, 0.15]


def test_an_infeed_holds_no_voltage():
    text = (CASES / "wmod4.raw").read_text()
    report = opsbus.power_flow(read(text))
    # V⁴ + (2·(RP + XQ) - 1)·V² + |Z|²·|S|² = 0, for a load at the end of one line
    squared = max(np.roots([1, 2 * (0.01 * 0.9 + 0.125 * 0.4) - 1, (0.01**2 + 0.125**2) * 0.97]))
    assert (report.buses[1].vm_pu, report.generators[1].q_mvar) == approx((squared**0.5, 0))
    assert opsbus.power_flow(read(text.replace(",4,1.0", ",1,1.0"))).buses[1].vm_pu == approx(1)


@pytest.mark.parametrize(("fields", "mvar"), [({"wpf": 0.8}, 30), ({"q": -7}, -7)])
def test_an_infeeds_mvar(fields, mvar):
    units = small(35, generator=["1,'1'", machine(wmod=4, **fields)]).generators
    assert (units.q_min[1], units.q_max[1]) == approx((mvar / 100, mvar / 100))


@pytest.mark.parametrize(
    ("records", "words"),
    [
        ({"bus": [*BANDED[:2], "3"]}, "no voltage limits for 1 bus, so 0.9 to 1.1 pu"),
        ({"facts": ["'S',2,0,1"]}, "1 FACTS device"),
        ({"vsc": ["'V',1,1", "1,1,2,100", "2,2,2,5"]}, "1 DC link"),
        ({"induction": ["2,'1',1,,,,,,,,,,2,5"]}, "1 induction machine"),
        ({"multi_section": ["1,3,'&1',1,2"]}, "1 multi-section line"),
        ({"transformer": ["2,3,0", "0,0.1", "1,0,5,0,0,0,3", "1"]}, "flow control of 1 branch"),
    ],
)
def test_raw_caveats(records, words):
    assert small(bus=BANDED).caveats == ()
    (caveat,) = small(**{"bus": BANDED} | records).caveats
    assert words in caveat


def pwf(*blocks, **emergency):
    return test_pwf.small(block("DGLT", row("DGLT", G=0, Vmn=0.95, Vmx=1.05, **emergency)), *blocks)


def test_pwf_emergency_bands_and_current_ratings():
    network = pwf(block("DOPC", "MFCT L"), Emn=0.9)
    assert (network.buses.emergency_vm_min[1], network.buses.emergency_vm_max[1]) == (0.9, 0)
    assert network.branches.rating_is_current.all()
    assert not pwf(block("DOPC", "MFCT D")).branches.rating_is_current.any()
    assert network.caveats == ()
    assert "3 buses, so 0.8 to 1.2 pu" in test_pwf.small().caveats[0]


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (block("DMOT", "    2") + block("DVSC", "   1"), "the file's DMOT and DVSC are not read"),
        (block("DLIN", line(1, 3, Cn=100.0, Cq=80.0)), "equipment rating"),
        (block("DCER", row("DCER", Num=3, Incl=2.0, Qn=-9.0, Qm=9.0)), "slope of 1 SVC"),
        (test_pwf.LINK, "1 DC link"),
        (
            block("DBAR", test_pwf.bus(4, Pg=9.0)) + block("DGER", row("DGER", Num=4, Fp=100.0)),
            "participation factors",
        ),
    ],
)
def test_pwf_caveats(more, words):
    (caveat,) = pwf(more).caveats
    assert words in caveat


def test_a_cdf_case_has_no_voltage_limits(data):
    (caveat,) = opsbus.read_case(data / "cdf" / "ieee14cdf.txt").caveats
    assert "no voltage limits for 14 buses" in caveat


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("mpc.if.map = [1 1];\nmpc.if.lims = [1 -9 9];", "mpc.if (interface limits) is not read"),
        ("mpc.dcline = [1 3 1 9 9 0 0 1 1 0 9 0 0 0 0 0 0];", "1 DC link"),
        ("mpc.gen(2, 11:16) = [0 80 -500 500 -9 9];", "capability curve is not applied to 1 unit"),
        ("mpc.branch(1, 12:13) = [-9 9];", "angle limits of 1 branch"),
        ("mpc.genfuel = {'coal'; 'wind'; 'ng'};", "genfuel (not one for each generator) is not"),
        ("mpc.gen(:, 21) = [1; 1];", "participation factors"),
        ("mpc.gen(:, 21) = [50; 8];", None),
        ("mpc.dcline = [1 3 0 9 9 0 0 1 1 0 9 0 0 0 0 0 0];", None),
        ("mpc.bus_coords = [1 2; 3 4; 5 6];\nmpc.author = 'me';", None),
    ],
)
def test_matpower_caveats(plain, saved, code, words):
    caveats = opsbus.read_case(saved(plain.read_text() + code, "more.m")).caveats
    assert [words in caveat for caveat in caveats] == ([True] if words else [])


@pytest.mark.parametrize(
    ("code", "follows"),
    [
        ("mpc.genfuel = {'coal'; 'wind'};", True),
        ("mpc.genfuel = {'ng'; 'Solar PV'};", True),
        ("mpc.gentype = {'ST'; 'W2'};", True),
        ("mpc.gentype = {'ST'; 'HY'};\nmpc.genfuel = {'wood'; 'hydro'};", False),
    ],
)
def test_matpower_wind_and_sun(plain, saved, code, follows):
    units = opsbus.read_case(saved(plain.read_text() + code, "more.m")).generators
    assert units.follows_weather.tolist() == [False, follows]


def test_pandapowers_placeholders_are_named_until_a_supplement_replaces_them(saved):
    def caveats(*tables):
        paths = [saved(table, f"{k}.csv") for k, table in enumerate(tables)]
        return opsbus.read_case(CASES / "pandapower_ratings.mat", paths).caveats

    ratings, bands = caveats()
    assert "ratings of 2 branches are pandapower's placeholders" in ratings
    assert "voltage limits of 2 buses are pandapower's placeholders" in bands
    assert "ratings of 1 branch are" in caveats("branch,rate_a\n1,40")[0]
    assert caveats("branch,rate_a\n1,40\n2,100", "bus,vmin,vmax\n1,0.9,1.1\n2,0.9,1.1") == ()


def test_100_mva_from_another_program_is_a_real_rating(plain, tmp_path):
    case = oracle.load(plain)
    savemat(tmp_path / "plain.mat", {"mpc": case})
    assert opsbus.read_case(tmp_path / "plain.mat").caveats == ()


def test_a_supplement_must_give_both_limits_to_remove_an_assumed_band(saved):
    def caveats(table):
        return opsbus.read_case(CASES / "current.raw", saved(table)).caveats

    assert "for 2 buses" in caveats("bus,vmin\n1,0.95\n2,0.95")[0]
    assert "for 1 bus," in caveats("bus,vmin,vmax\n1,0.95,1.05")[0]
    assert caveats("bus,vmin,vmax\n1,0.95,1.05\n2,0.9,1.1") == ()


@pytest.fixture
def rich(plain, saved):
    tables = [
        "gen,blocks_rise,blocks_fall,follows_weather,XT,RT,GTAP,may_move\n2,yes,y,1,0.1,0.01,1.02,no",
        "branch,rate_a_amps\n1,600",
        "bus,Vmin (kV),emergency_vm_min_pu,EVHI\n2,218.5,0.85,1.15",
    ]
    return opsbus.read_case(plain, [saved(table, f"{k}.csv") for k, table in enumerate(tables)])


def test_a_supplement_gives_the_columns_that_matpower_lacks(rich):
    units, buses = rich.generators, rich.buses
    for column in (units.blocks_rise, units.blocks_fall, units.follows_weather):
        assert column.tolist() == [False, True]
    assert (units.step_up_r[1], units.step_up_x[1], units.step_up_ratio[1]) == (0.01, 0.1, 1.02)
    assert rich.branches.rate_a[0] == approx(math.sqrt(3) * 230 * 0.6 / 100)
    assert rich.branches.rating_is_current.tolist() == [True, False]
    limits = buses.vm_min[1], buses.emergency_vm_min[1], buses.emergency_vm_max[1]
    assert limits == approx((0.95, 0.85, 1.15))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("gen,pmax,Pmin (pu)\n1,200,0.1", "'Pmin (pu)' is not read, and the case's p_min_mw"),
        ("gen,Max output\n1,200", "'Max output' is not read, and the case's p_max_mw"),
        ("branch,rate_a,Rate C (%)\n1,90,120", "'Rate C (%)' is not read, and the case's rate_c"),
        ("branch,Rating (A)\n1,600", "'Rating (A)' is not read, and the case's rate_a_mva"),
        ("branch,Summer MVA\n1,60", "'Summer MVA' is not read, and the case's rate_a_mva"),
        ("bus,vmax,V low\n1,1.05,0.95", "'V low' is not read, and the case's vm_min_pu"),
        ("branch,rate_a_amps\n2,600", "could be at 230 or at 115 kV"),
        ("bus,vm_max_kv\n3,241.5", "2.1 times the bus's base voltage"),
        ("bus,evlo\n3,1.2", "the band after an outage would be 1.2 to 1.1 pu"),
    ],
)
def test_the_cases_value_never_stays_in_place_of_a_supplements(plain, saved, table, cause):
    with pytest.raises(opsbus.InputError) as error:
        opsbus.read_case(plain, saved(table))
    assert cause in str(error.value)


def test_a_written_case_and_a_stored_model_keep_everything(rich, tmp_path):
    network = replace(rich, caveats=("the file's DMOT is not read",), frequency_hz=50.0)
    opsbus.write_case(network, tmp_path / "out.m")
    stored = unpack(pack(Model(network, Criteria()))).network
    for copy in (opsbus.read_case(tmp_path / "out.m"), stored):
        assert_same(copy, network)
        assert (copy.caveats, copy.frequency_hz, copy.notices) == (network.caveats, 50, ())
    assert oracle.load(tmp_path / "out.m")["gen"][1, 8:10].tolist() == [20, 20]


def test_a_written_case_says_what_it_could_not_keep(tmp_path):
    network = detailed().network()
    opsbus.write_case(network, tmp_path / "out.m")
    copy = opsbus.read_case(tmp_path / "out.m")
    assert "remote voltage control" in copy.caveats[-1]
    assert copy.buses.is_star.tolist() == network.buses.is_star.tolist()


def test_a_written_caveat_goes_when_the_file_is_mended(saved, tmp_path):
    opsbus.write_case(opsbus.read_case(CASES / "current.raw"), tmp_path / "out.m")
    assert "no voltage limits for 2 buses" in opsbus.read_case(tmp_path / "out.m").caveats[0]
    mended = (tmp_path / "out.m").read_text().replace("\t1.1\t0.9;", "\t1.05\t0.95;")
    assert opsbus.read_case(saved(mended, "mended.m")).caveats == ()


def test_a_field_of_ours_that_no_longer_fits_its_table_is_refused(plain, saved):
    with pytest.raises(opsbus.InputError, match="each of the 2 generators"):
        opsbus.read_case(saved(plain.read_text() + "mpc.opsbus_blocks_rise = [1];", "more.m"))


def test_a_model_stored_in_format_2_opens_whole():
    """The last release wrote it from the RAW file beside it, of which it read less."""
    stored = unpack((STORED / "model_format_2.msgpack").read_bytes())
    assert (stored.format, stored.network.id) == (2, "1a81fb3a6542")  # as its recordings say
    assert stored.criteria == Criteria((Outage("north", (0,), (1,)),), False, 0.02, True)
    network = opsbus.read_case(STORED / "model_format_2.raw")
    assert (stored.network.tap_changers, stored.network.frequency_hz) == (network.tap_changers, 50)
    assert "load its case again" in stored.network.caveats[0]
    assert stored.network.generators.step_up_ratio.tolist() == [1, 1]
    ours, theirs = (opsbus.power_flow(case).buses for case in (network, stored.network))
    assert [bus.vm_pu for bus in ours] == [bus.vm_pu for bus in theirs]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no outages"),
        ("# none yet\n", "no outages"),
        ("name,element\n", "no outages"),
        ("CONTINGENCY a\nEND\nEND\n", "no outages"),
        ("SINGLE TIE IN SYSTEM\nEND\n", "no outages"),
        ("from_bus,to_bus,enabled\n4,6,no\n", "no outages"),
        ("branch.1\n", "out of service already"),
        ("CONTINGENCY a\nOPEN LINE FROM BUS 1 TO BUS 2\nEND\nEND\n", "out of service already"),
        ("name,branch,branch 2\nboth,4,5\n", "'branch 2' is not read"),
        ("branch,action\n4,close\n", "not 'close'"),
    ],
)
def test_a_list_that_would_check_nothing_or_something_else_is_refused(saved, text, cause):
    network = opsbus.modified(opsbus.read_case("demo30"), trip=["branch.1"])
    with pytest.raises(opsbus.InputError, match=cause):
        opsbus.contingencies(network, saved(text))


def test_a_list_with_labels_and_a_row_that_is_switched_off(saved):
    table = "name,branch,line,km,action,enabled\na,4,North,12,trip,no\nb,5,East,9,open,yes\n"
    assert read_outage_list(saved(table), opsbus.read_case("demo30")) == (Outage("b", (4,)),)


def test_outages_on_a_sheet_without_a_header_are_not_passed_over(tmp_path):
    sheets = {"Lines": (["element"], [["branch.4"]]), "Units": (["gen.2"], [["gen.3"]])}
    write_tables(tmp_path / "list.xlsx", sheets)
    with pytest.raises(opsbus.InputError, match="sheet Units, line 1: this outage is on a sheet"):
        opsbus.contingencies("demo30", tmp_path / "list.xlsx")
