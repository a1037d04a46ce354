"""Point tables, measurements, profiles and historians' exports."""

import json

import msgpack
import numpy as np
import openpyxl
import pytest

import grids
import opsbus
import oracle
from opsbus.formats.point_table import load_point_table
from opsbus.formats.recording import Entry, Header, append, read_entries
from opsbus.formats.table_writer import write_tables
from opsbus.formats.tables import read_table
from opsbus.grid.points import Accuracy, PointTable
from test_cli import run

TABLE = "tag,point,scale,sign,sigma\nNORTH kV,bus.1.vm,0.0075,1,0.002\nL46,branch.6-4.p_from,,-1,\n"


def point_table(path):
    return load_point_table(path, opsbus.read_case("demo30"), Accuracy())


def summary(table):
    return (
        table.tags,
        [table.points.names[s] for s in table.slots],
        table.scale.tolist(),
        table.sigma.tolist(),
    )


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.replace(",", ";").replace(";0.", ";0,").replace("\n", "\r\n").encode("utf-8-sig"),
        TABLE.replace(",", "\t").encode("utf-16"),
        ("Points, north area\n\n" + TABLE.replace("tag,point", " Tag , POINT") + ",,,,\n").encode(),
    ],
)
def test_a_point_table_as_people_save_it(tmp_path, content):
    (tmp_path / "points.csv").write_bytes(content)
    # Branch 7 runs from 4 to 6, so a flow from bus 6 is at its to end. Its rating is 42 MVA.
    expected = ["NORTH kV", "L46"], ["bus.1.vm", "branch.7.p_to"], [0.0075, -1], [0.002, 0.42]
    assert summary(point_table(tmp_path / "points.csv")) == expected


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("X,bus.31.vm,1,1,1", "no point 'bus.31.vm'"),
        ("L46,bus.2.vm,1,1,1", "the tag L46 is on line 3 too"),
        ("X,bus.2.vm,1,2,1", "sign must be"),
        ("X,bus.2.vm,1,1,0", "sigma must be"),
        ("X,bus.2.vm,one,1,1", "scale 'one' is not a number"),
        ("X,bus.2.vm,0,5,1,1", "6 cells"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, cause):
    (tmp_path / "points.csv").write_text(TABLE + row)
    with pytest.raises(opsbus.InputError, match=rf"points\.csv, line 4: .*{cause}"):
        point_table(tmp_path / "points.csv")


@pytest.mark.parametrize("name", ["points.csv", "points.xlsx"])
def test_the_starting_table_reads_back(tmp_path, name):
    assert run("points", "demo30", "--output", tmp_path / name).returncode == 0
    table, usual = (
        point_table(tmp_path / name),
        PointTable.usual(opsbus.read_case("demo30"), Accuracy()),
    )
    assert summary(table) == summary(usual)
    assert table.command_address.tolist() == usual.command_address.tolist()


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_text_that_looks_like_a_formula_stays_text(tmp_path, name):
    write_tables(tmp_path / name, {"t": (["tag", "x"], [["=1+1", -2.5]])})
    (row,) = read_table(tmp_path / name, "tag")
    assert (row.text("tag"), row.number("x")) == ("=1+1", -2.5)
    if name.endswith("xlsx"):
        assert openpyxl.load_workbook(tmp_path / name).active["A2"].data_type == "s"
    else:
        assert "\n'=1+1," in (tmp_path / name).read_text()


def test_the_estimate_command(tmp_path):
    solved = oracle.power_flow(oracle.load(grids.DEMO), q_limits=True)
    readings = oracle.readings(solved, to_ends=True)
    readings |= {
        "NORTH kV": readings.pop("bus.1.vm") / 0.0075,
        "L46": -readings.pop("branch.7.p_to"),
    }
    readings |= {"bus.7.p": 5.0, "bus.9.vm": ""}
    (tmp_path / "points.csv").write_text(TABLE)
    scan = ["point", "value", "sigma"], [(*pair, None) for pair in readings.items()]
    write_tables(tmp_path / "scan.xlsx", {"scan": scan})
    arguments = "estimate", "demo30", tmp_path / "scan.xlsx", "--points", tmp_path / "points.csv"
    done = run(*arguments, "--json")
    report = json.loads(done.stdout)
    assert (report["bad_points"], report["unobservable"]) == (["bus.7.p"], [])
    np.testing.assert_allclose(
        [b["vm_pu"] for b in report["buses"]], oracle.voltages(solved), atol=1e-6
    )
    assert "bus.9.vm cannot be '', so it is dropped" in done.stderr
    assert "Bad points, left out" in run(*arguments).stdout


def test_an_unobservable_grid_exits_with_one_and_names_the_buses(tmp_path):
    (tmp_path / "scan.csv").write_text("point,value,sigma\nbus.1.vm,1.04,0.01\n")
    done = run("estimate", "wscc9", tmp_path / "scan.csv", "--json")
    report = json.loads(done.stdout)
    assert (done.returncode, report["converged"], "buses" in report) == (1, False, False)
    assert report["unobservable"] == list(range(2, 10))


WIDE = "Timestamp,bus.1.vm,CB 1\n2020-07-20 00:00:02,Bad Input,open\n2020-07-20T00:00:00Z,1.02,\n"
LONG = "time;tag;value;quality\n1595203200;bus.1.vm;1,02;good\n"
LONG += "1595203202;bus.1.vm;0;bad\n1595203202;CB 1;0;\n"
AMERICAN = "time,bus.1.vm,CB 1\n7/20/2020 12:00:00 AM,1.02,\n7/20/2020 12:00:02 AM,#N/A,0\n"
GERMAN = "time;bus.1.vm;CB 1;Remarks\n20.07.2020 00:00;1,02;;ok\n20.07.2020 00:00:02;Bad;off\n"


@pytest.mark.parametrize("content", [WIDE, LONG, AMERICAN, GERMAN])
def test_a_historians_export(tmp_path, content):
    (tmp_path / "export.csv").write_text(content)
    assert [msgpack.unpackb(entry.data) for entry in read_entries(tmp_path / "export.csv")[1]] == [
        {"time": 1595203200, "points": ["bus.1.vm"], "values": [1.02]},
        {"time": 1595203202, "points": ["bus.1.vm", "CB 1"], "values": [None, 0]},
    ]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("01/02/2024 10:00,1", "day or month"),
        ("46103.58333,1", "day number"),
        ("5,(6.5)", "not a number"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, row, cause):
    (tmp_path / "export.csv").write_text(f"time,bus.1.p\n{row}\n")
    with pytest.raises(opsbus.InputError, match=f"line 2: .*{cause}"):
        read_entries(tmp_path / "export.csv")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time,tag,reading\n5,A,1", "line 1: .*none called value"),
        ("time,tag,value\n5,,1", "no tag"),
    ],
)
def test_a_long_export_needs_its_tags_and_values(tmp_path, content, cause):
    (tmp_path / "export.csv").write_text(content)
    with pytest.raises(opsbus.InputError, match=cause):
        read_entries(tmp_path / "export.csv")


def test_a_recording_that_was_cut_short_keeps_the_rest(tmp_path, caplog):
    with (tmp_path / "a.rec").open("wb") as file:
        for record in (Header("m"), Entry(1, "load", b"one"), Entry(2, "load", b"two")):
            append(file, record)
        file.truncate(file.tell() - 2)
    assert [entry.data for entry in read_entries(tmp_path / "a.rec")[1]] == [b"one"]
    assert "cut short" in caplog.text


def test_a_recording_of_format_one_opens(tmp_path):
    records = {"model": "m", "format": 1}, {"received": 1.5, "topic": "load", "data": b"x"}
    packed = [len(record).to_bytes(4, "big") + record for record in map(msgpack.packb, records)]
    (tmp_path / "a.rec").write_bytes(b"opsbus recording\n" + b"".join(packed))
    header, entries = read_entries(tmp_path / "a.rec")
    assert (header.model, list(entries)) == ("m", [Entry(1.5, "load", b"x")])
