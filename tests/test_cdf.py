import math
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import grids
import opsbus
import oracle
from opsbus.errors import InputError
from opsbus.formats.cdf import is_cdf, read_cdf
from opsbus.formats.text import read_text

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PATH = Path("small.txt")


def bus(number, name, kind, vm=1.0, load=(0, 0), gen=(0, 0), *, held=0, limits=(0, 0), b=0, at=0):
    """In the published columns."""
    return (
        f"{number:4} {name:12} {1:2}{2:3} {kind:2} {vm:6.4f}{0:7.2f}{load[0]:9.2f}{load[1]:10.2f}"
        f"{gen[0]:8.2f}{gen[1]:8.2f} {138:7.2f} {held:6.4f}{limits[1]:8.2f}{limits[0]:8.2f}"
        f"{0:8.4f}{b:8.4f} {at:4}"
    )


def branch(start, end, kind=0, x=0.1, ratio=0, shift=0, *, watched=0, taps=(0, 0, 0), band=(0, 0)):
    return (
        f"{start:4} {end:4} {1:2}{1:3} 1 {kind}{0.01:10.6f}{x:11.6f}{0.02:9.5f} {90:5} {100:5} "
        f"{110:5} {watched:4} 0  {ratio:6.4f} {shift:7.2f}{taps[0]:7.5f}{taps[1]:7.5f} "
        f"{taps[2]:6.4f} {band[0]:7.4f}{band[1]:7.4f}"
    )


def cdf(buses, branches):
    title = " 01/02/24 SOMEONE              50.0   2024 S A test"
    area = " 1    1 North 1         0.0  999.99  NORTH   Northern area"
    parts = [title, "BUS DATA FOLLOWS   99 ITEMS", *buses, "-999", "BRANCH DATA FOLLOWS", *branches]
    return "\n".join([*parts, "-999", "INTERCHANGE DATA FOLLOWS", area, "-9", "END OF DATA", ""])


BUSES = [
    bus(1, "North 1", 3, 1.03, held=1.04),
    bus(20, "Mill 2 132", 2, 1.01, gen=(20, 0), held=1.02, limits=(-30, 40)),
    bus(300, "7", 0, load=(45, 15), b=0.1),
    bus(4000, "East", 1, load=(10, 2), gen=(0, 4), limits=(0.95, 1.06)),
]
BRANCHES = [
    branch(1, 20),
    branch(1, 20),
    branch(20, 300, 2, ratio=0.97, watched=300, taps=(0.9, 1.1, 0.01), band=(0.99, 1.01)),
    branch(1, 300, 4, ratio=1, shift=-5),
    branch(300, 4000),
]
SMALL = cdf(BUSES, BRANCHES)


def test_fields():
    network = read_cdf(PATH, SMALL)
    buses, units, branches = network.buses, network.generators, network.branches
    assert (network.base_mva, network.area_names) == (50, ((1, "Northern area"),))
    assert buses.name == ("North 1", "Mill 2 132", "7", "East")
    assert (buses.kind.tolist(), buses.vm_min[3], buses.vm_max[3]) == ([3, 2, 1, 1], 0.95, 1.06)
    assert [*units.q_min, *units.q_max] == approx([-math.inf, -0.6, 0.08, math.inf, 0.8, 0.08])
    assert units.p_max.tolist() == [math.inf, math.inf, 0]
    assert (branches.rate_a[0], branches.rate_b[0], branches.rate_c[0]) == (1.8, 2, 2.2)
    assert network.branch_between("1-20-2") == 1
    assert network.tap_changers == ((2, 2, 0.99, 1.01, 0.9, 1.1, 0.01),)
    assert is_cdf(SMALL)
    assert not is_cdf(grids.DEMO.read_text())


def test_the_flow_agrees_with_pypower(tmp_path):
    def line(start, end, **tap):
        return grids.line(start, end, r=0.01, b=0.02, **tap)

    buses = [
        grids.bus(1, 3),
        grids.bus(2, 2),
        grids.bus(3, 1, 45, 15, bs=5),
        grids.bus(4, 1, 10, -2),
    ]
    lines = [
        line(1, 2),
        line(1, 2),
        line(2, 3, ratio=0.97),
        line(1, 3, ratio=1, shift=-5),
        line(3, 4),
    ]
    gens = [grids.gen(1, vm=1.04), grids.gen(2, 20, vm=1.02)]
    solved = oracle.power_flow(
        oracle.load(grids.write(tmp_path, buses, gens, lines)) | {"baseMVA": 50}
    )
    ours = opsbus.power_flow(read_cdf(PATH, SMALL), q_limits=False).buses
    assert [b.vm_pu for b in ours] == approx(solved["bus"][:, oracle.VM])
    assert [b.va_deg for b in ours] == approx(solved["bus"][:, oracle.VA], abs=1e-5)


def test_the_desired_voltage_is_the_remote_buss():
    plant = bus(20, "Mill", 2, held=1.05, limits=(-99, 99), at=300)
    network = read_cdf(PATH, cdf([BUSES[0], plant, *BUSES[2:]], BRANCHES))
    assert opsbus.power_flow(network, q_limits=False).buses[2].vm_pu == approx(1.05)


def apart(line):
    return line.replace("0.900001.10000", " 0.9    1.1   ").replace(
        "0.000000.00000", " 0.0    0.0   "
    )


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda line: " ".join(apart(line).split()),
        lambda line: "\t".join(apart(line).split()),
        lambda line: "    ".join(apart(line).split()),
        lambda line: apart(line).lstrip(),
        lambda line: " " + apart(line),
        lambda line: line[:40] + "     " + apart(line)[40:],
        lambda line: line + "   17",
        lambda line: re.sub(r"(?<= )0(\.0+)?(?= )", lambda zero: " " * len(zero[0]), line),
    ],
)
def test_other_spacings_give_the_same_model(rewrite):
    network = read_cdf(PATH, cdf(map(rewrite, BUSES), map(rewrite, BRANCHES)))
    assert network.id == read_cdf(PATH, SMALL).id


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("45.00", "4S.00", "line 5: '4S.00' is not a number"),
        ("45.00", "45,00", "line 5: .*not a comma"),
        ("45.00", "4 .00", "line 5: this is not a bus"),
        (" 300 4000", " 300 4001", "line 13: there is no bus 4001"),
        ("  2  1 1.0", "  2  7 1.0", "line 6: the bus type is 7"),
        ("-999\nBRANCH", "BRANCH", "line 7: no -999 closes the bus data"),
        ("50.0 ", "0.00 ", "line 1: the MVA base"),
    ],
)
def test_faults_are_located(old, new, message):
    with pytest.raises(InputError, match=message):
        read_cdf(PATH, SMALL.replace(old, new, 1))


def test_a_file_cut_before_its_last_branch_is_refused():
    for length in range(0, SMALL.rindex("-999"), 7):
        with pytest.raises(InputError, match=r"line \d+: "):
            read_cdf(PATH, SMALL[:length])


hundredths = st.integers(-99999, 999999).map(lambda n: n / 100)


@given(st.lists(st.tuples(hundredths, hundredths, st.text("AB 12.", max_size=12)), min_size=1))
def test_any_values_read_back(values):
    lines = [bus(k, name, 2, 1, (p, q), (q, p), held=1) for k, (p, q, name) in enumerate(values, 1)]
    network = read_cdf(PATH, cdf(lines, []))
    p, q, names = zip(*values, strict=True)
    point = network.point
    assert 50 * np.r_[point.load_p, point.load_q, point.gen_p, point.gen_q] == approx(p + q + q + p)
    assert "".join(network.buses.name) == "".join(name.strip() for name in names)


damage = st.tuples(
    st.integers(0, len(SMALL)),
    st.integers(0, 3),
    st.sampled_from([*"0123456789-. \n\tEé", "", "9E99", "1E-99", "-999"]),
)


@settings(max_examples=200)
@given(st.lists(damage, min_size=1, max_size=3))
def test_damage_gives_a_network_or_a_located_error(edits):
    text = SMALL
    for at, removed, inserted in edits:
        text = text[:at] + inserted + text[at + removed :]
    try:
        read_cdf(PATH, text)
    except InputError as error:
        assert re.match(r"small.txt, line \d+: ", str(error))


@pytest.mark.parametrize("q_limits", [False, True])
@pytest.mark.parametrize(("size", "twin"), [(14, "case14"), (30, "case_ieee30"), (118, "case118")])
def test_the_archive_agrees_with_matpower(data, size, twin, q_limits):
    path = data / "cdf" / f"ieee{size}cdf.txt"
    network = read_cdf(path, read_text(path))
    ours = opsbus.power_flow(network, q_limits=q_limits).buses
    expected = grids.rows(data / "expected" / "pf" / f"{twin}{'_qlim' * q_limits}.csv")
    assert [b.vm_pu for b in ours] == approx([float(row["vm"]) for row in expected], abs=1e-6)
    assert [b.va_deg for b in ours] == approx([float(row["va"]) for row in expected], abs=1e-4)
    assert not network.notices
