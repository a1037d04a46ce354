"""A default never takes the place of a column that is not read."""

from dataclasses import replace

import numpy as np
import pytest

import opsbus
from opsbus.errors import InputError, NoSolutionError
from opsbus.formats.dynamic_data import read_dynamics
from opsbus.formats.fault_table import read_faults
from opsbus.formats.load_profile import read_load_profile
from opsbus.formats.market_tables import read_capability
from opsbus.formats.point_table import load_point_table, read_measurements
from opsbus.formats.shunt_table import with_shunts
from opsbus.formats.tap_table import with_taps
from opsbus.formats.voltage_targets import read_targets
from opsbus.grid.points import Accuracy, PointTable

NETWORK = opsbus.read_case("wscc9")
USUAL = PointTable.usual(NETWORK, Accuracy())
# Anderson and Fouad's power flow of the nine-bus system.
SCAN = {
    **{"bus.1.vm": 1.04, "gen.1.p": 71.6, "gen.2.p": 163, "gen.2.q": 6.7, "gen.3.p": 85},
    **{"gen.3.q": -10.9, "bus.5.p": -125, "bus.5.q": -50, "bus.6.p": -90, "bus.6.q": -30},
    **{"bus.8.p": -100, "bus.8.q": -35, "branch.7-8.p_from": 76.4, "branch.7-5.p_from": 86.6},
    "branch.9-6.p_from": 60.8,
}


def measurements(path):
    values, sigma, *_ = read_measurements(path, USUAL, Accuracy())
    read = np.flatnonzero(np.isfinite(values))
    return [(USUAL.points.names[k], values[k], sigma[k]) for k in read]


def points(path):
    table = load_point_table(path, NETWORK, Accuracy())
    return table.scale.tolist(), table.sigma.tolist()


# Each reader, and the header and row that it needs.
READERS = {
    "faults": (lambda path: read_faults(path, NETWORK, 0.1).faults, "fault_bus", "7"),
    "machines": (lambda path: read_dynamics(path, NETWORK)[0], "bus,xd_prime_pu,h_s", "2,0.2,5"),
    "scan": (measurements, "point,value", "bus.5.p,-125"),
    "points": (points, "tag,point", "A,bus.5.p"),
    "profile": (lambda path: read_load_profile(path, NETWORK).load_p.tolist(), "hour,pu", "1,0.8"),
    "curves": (
        lambda path: read_capability(path, NETWORK),
        "bus,xd_pu,i_max_pu,e_max_pu,delta_max_deg",
        "2,1,2,2,80",
    ),
    "taps": (
        lambda path: with_taps(NETWORK, path).tap_changers,
        "branch,tap_min,tap_max",
        "1,0.9,1.1",
    ),
    "shunts": (
        lambda path: with_shunts(NETWORK, path).switched_shunts,
        "bus,q_min_mvar,q_max_mvar,step_mvar",
        "5,0,20,10",
    ),
    "targets": (lambda path: read_targets(path, NETWORK).tolist(), "area,target_pu", "1,1.02"),
}


@pytest.fixture
def write(tmp_path):
    def written(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return written


@pytest.fixture
def read(write):
    def with_columns(kind, headings="", cells=""):
        reader, header, row = READERS[kind]
        return reader(write(f"{header},{headings}\n{row},{cells}\n"))

    return with_columns


@pytest.mark.parametrize(
    ("kind", "written", "meant"),
    [
        ("faults", ("clearing_ms", "250"), ("clearing_s", "0.25")),
        ("faults", ("Clearing time (ms)", "250"), ("clearing_s", "0.25")),
        ("faults", ("cycles", "15"), ("clearing_s", "0.25")),
        ("faults", ("clearing_time", "0.25"), ("clearing_s", "0.25")),
        ("faults", ("clearing_time", "250 ms"), ("clearing_s", "0.25")),
        ("faults", ("clearing_s,clearing_ms", ",250"), ("clearing_s", "0.25")),
        ("faults", ("From Bus,To Bus", "7,5"), ("tripped_from,tripped_to", "7,5")),
        ("faults", ("tripped_line", "7-5"), ("tripped_from,tripped_to", "7,5")),
        ("machines", ("MBASE,D", "250,2"), ("mva,d_pu", "250,2")),
        ("scan", ("Std dev,unit,quality", "3,MW,Good"), ("sigma", "3")),
        ("points", ("multiplier,polarity", "2,-1"), ("scale,sign", "2,-1")),
        ("curves", ("Vnom (pu)", "1.05"), ("v_nominal_pu", "1.05")),
        ("taps", ("Step size", "0.02"), ("tap_step", "0.02")),
        ("targets", ("Bus number", "5"), ("bus", "5")),
    ],
)
def test_a_plain_heading_is_read(read, kind, written, meant):
    assert read(kind, *written) == read(kind, *meant) != read(kind)


@pytest.mark.parametrize(
    ("kind", "heading", "cell", "default"),
    [
        ("faults", "relay delay", "0.25", "clearing_s of 0.1 s"),
        ("faults", "Abschaltzeit", "250", "clearing_s of 0.1 s"),
        ("faults", "line", "North", "trips nothing"),
        ("faults", "Leitung", "7-5", "trips nothing"),
        ("faults", "generator", "2", "trips no unit"),
        ("faults", "fault_ohm", "5", "fault_x_pu"),
        ("machines", "rating_kva", "250000", "mva"),
        ("machines", "xt_pu", "0.15", "step-up"),
        ("scan", "variance", "4", "sigma"),
        ("scan", "Zustand", "bad", "quality"),
        ("scan", "multiplier", "1000", "factor of 1"),
        ("points", "divisor", "10", "scale of 1"),
        ("points", "offset", "4", "as it is sent"),
        ("profile", "load_mvar", "40", "power factor"),
        ("curves", "mbase", "250", "MVA base"),
        ("taps", "positions", "33", "tap_step"),
        ("shunts", "v_min", "1.01", "band"),
        ("targets", "node", "5", "area"),
    ],
)
def test_an_unread_column_and_its_default_are_both_named(read, kind, heading, cell, default):
    with pytest.raises(InputError, match=f"line 2: the column '{heading}' is not read.*{default}"):
        read(kind, heading, cell)
    assert read(kind, f"note {heading}", cell) == read(kind)


@pytest.mark.parametrize("kind", READERS)
def test_columns_for_people_pass(read, kind):
    headings = "Owner,Bus name,Description,Notes,Last updated"
    assert read(kind, headings, "12,North,tripped in 2019,0.5,2024-01-05") == read(kind)


def test_a_column_that_displaces_no_default_passes(read):
    given = "clearing_s,tripped", "0.2,7-5"
    more = "clearing_s,tripped,kv,line,relay delay", "0.2,7-5,230,North,0.05"
    assert read("faults", *more) == read("faults", *given)
    assert read("faults", "cct_s,lost_at_s,level_ka", "0.23,1.2,31") == read("faults")
    assert read("points", "offset,kv", "0,230") == read("points")


@pytest.mark.parametrize(
    ("kind", "headings", "cells", "cause"),
    [
        ("faults", "clearing_time", "250", "clearing_time is 250, .* clearing_ms"),
        ("faults", "clearing_s,cycles", "0.1,15", "disagree"),
        ("scan", "unit", "kW", "'kW', but bus.5.p is read in mw"),
        ("scan", "status", "0", "does not say whether"),
        ("scan", "quality", "bad", "no value that can be used"),
    ],
)
def test_a_doubtful_value_is_refused(read, kind, headings, cells, cause):
    with pytest.raises(InputError, match=cause):
        read(kind, headings, cells)


@pytest.mark.parametrize("kind", READERS)
def test_a_table_without_rows_is_refused(write, kind):
    reader, header, _ = READERS[kind]
    with pytest.raises(InputError, match="no rows"):
        reader(write(f"{header}\n"))


def test_cycles_are_of_the_grids_frequency(write):
    table = read_faults(write("fault_bus,cycles\n7,5"), replace(NETWORK, frequency_hz=50), 0.3)
    assert table.faults[0].clearing_s == 0.1


@pytest.mark.parametrize(
    ("header", "row", "stable"),
    [
        ("tripped_from,tripped_to,clearing_ms", "7,5,250", False),
        ("tripped_from,tripped_to,clearing_ms", "7,5,83", True),
        ("from_bus,to_bus,clearing_s", "7,5,0.2", False),
        ("from_bus,to_bus,clearing_s", ",,0.2", True),
    ],
)
def test_the_verdict_follows_the_table(write, header, row, stable):
    """The textbook's critical clearing time for this fault and trip is about 0.16 s."""
    faults = write(f"fault_bus,{header}\n7,{row}\n")
    assert opsbus.stability(NETWORK, "wscc9_machines", faults).stable == stable


@pytest.mark.parametrize(("heading", "good", "bad"), [("quality", "good", "bad"), ("valid", 1, 0)])
def test_a_value_that_is_marked_bad_is_not_used(write, heading, good, bad):
    def estimated(changed):
        rows = {point: f"{value},{good}" for point, value in SCAN.items()} | changed
        lines = [f"point,value,{heading}", *map(",".join, rows.items())]
        return opsbus.estimate(NETWORK, write("\n".join(lines)))

    assert estimated({}).buses[1].vm_pu == pytest.approx(1.025, abs=0.002)
    with pytest.raises(NoSolutionError, match="unobservable"):
        estimated({"gen.2.q": f"0,{bad}"})
    report = estimated({"gen.2.q": f"0,{bad}", "bus.3.vm": f"1.025,{good}"})
    assert report.buses[1].vm_pu == pytest.approx(1.025, abs=0.002)
    assert any("gen.2.q is marked bad" in notice for notice in report.notices)
