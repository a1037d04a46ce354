"""From a user's own file: finding its format, `check`, `convert`, `--output` and the live loop."""

import csv
import json
from dataclasses import replace

import numpy as np
import openpyxl
import pytest

import grids
import opsbus
import oracle
from detailed import detailed, solved
from grids import LOAD, PV, SLACK, bus, gen, line
from live import hosted, program
from opsbus.cli.main import app
from opsbus.formats.text import MAX_FILE_BYTES
from pwf_text import pwf_text
from raw_text import raw_text
from test_cli import run
from test_controls import feeder, nearest_in_band, vm_at

FORMULA = "=1+1"


def demo_text(writer):
    network = opsbus.read_case("demo30")
    names = (FORMULA, "SÃO JOÃO", *(f"B{k}" for k in range(28)))
    return writer(replace(network, buses=replace(network.buses, name=names)))


def saved(folder, text, name="grid.txt", encoding="utf-8"):
    path = folder / name
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    return path


def invoke(*arguments):
    app([*map(str, arguments)], standalone_mode=False)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(("writer", "kind"), [(raw_text, "RAW"), (pwf_text, "PWF")])
def test_the_format_is_found_from_the_content(tmp_path, writer, kind, encoding, caplog):
    network = opsbus.read_case(saved(tmp_path, demo_text(writer), "misnamed.m", encoding))
    assert kind in network.file_format
    assert network.buses.name[:2] == (FORMULA, "SÃO JOÃO")
    assert ("not UTF-8" in caplog.text) == (encoding == "latin-1" and kind == "RAW")


def test_every_public_case_is_recognised(data):
    patterns = {"psse/*/*.raw": "RAW", "anarede/*/*.pwf": "PWF", "cdf/*cdf.txt": "CDF"}
    found = [(path, kind) for pattern, kind in patterns.items() for path in data.glob(pattern)]
    assert len(found) > 50
    for path, kind in found:
        assert kind in opsbus.check(path).contents.format, path


def test_a_file_of_no_known_format_or_too_large_is_refused(tmp_path):
    with pytest.raises(opsbus.InputError, match="not a MATPOWER, PSS/E RAW, ANAREDE PWF or IEEE"):
        opsbus.read_case(saved(tmp_path, "Dear colleague,\nthe case is attached.\n"))
    with (tmp_path / "huge.raw").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(opsbus.InputError, match="larger than the limit of 256 MiB"):
        opsbus.read_case(tmp_path / "huge.raw")


def test_check_measures_the_distance_from_the_stored_voltages(tmp_path):
    case = detailed()
    for number, voltage in solved(case)[0].items():
        case.buses[number].vm, case.buses[number].va = abs(voltage), np.angle(voltage)
    assert opsbus.check(case.network()).vm_distance_pu < 1e-8
    case.buses[8].vm += 0.03
    case.buses[9].vm += 0.1  # a star point does not count
    case.buses[2].va += np.radians(2)
    report = opsbus.check(case.network())
    assert (report.vm_distance_pu, report.va_distance_deg) == pytest.approx((0.03, 2), abs=1e-6)
    assert report.furthest[0].id == 8
    assert opsbus.check(detailed().network()).vm_distance_pu is None


def test_check_names_suspicious_data(tmp_path):
    buses = [bus(1, SLACK), bus(2, PV, 10), bus(3, LOAD, 1, kv=69), bus(4, PV)]
    gens = [gen(1), gen(2, 80, p_range=(0, 50)), gen(2, vm=1.02), gen(2, 99, vm=1.4, on=0)]
    lines = [line(1, 2, r=-0.01), line(2, 3), line(1, 4, 25, rates=(90, 80, 0))]
    report = opsbus.check(grids.write(tmp_path, buses, gens, lines))
    found = {" ".join(item.text.split()[:2]): item.elements for item in report.suspicious}
    assert found == {
        "negative resistance": ["branch.1"],
        "a line,": ["branch.2"],
        "impedance above": ["branch.3"],
        "emergency rating": ["branch.3"],
        "active output": ["gen.2"],
        "another unit": ["gen.2"],
        "a voltage-controlled": ["bus.4"],
    }
    assert opsbus.check(detailed().network()).suspicious == []


def test_check_still_summarises_a_case_that_does_not_solve(tmp_path):
    path = grids.write(tmp_path, [bus(1, SLACK), bus(2, LOAD, 900)], [gen(1)], [line(1, 2)])
    done = run("check", path, "--json")
    report = json.loads(done.stdout)
    assert (done.returncode, report["converged"], report["vm_distance_pu"]) == (1, False, None)
    assert report["contents"]["load_mw"] == 900
    assert "diverged" in done.stderr


def test_a_converted_case_solves_alike_in_pypower_and_takes_its_supplement(tmp_path, capsys):
    source = saved(tmp_path, raw_text(detailed().network()))
    costs = saved(tmp_path, "bus;unit;cost_per_mwh\n6;2;24,5\n", "costs.csv")
    invoke("check", source)
    assert "3 remotely regulating" in capsys.readouterr().out
    invoke("convert", source, tmp_path / "out.m", "--supplement", costs)
    case, plain = oracle.load(tmp_path / "out.m"), detailed()
    plain.buses[4].link = 0  # the test's writer has no links
    expected = list(solved(plain)[0].values())
    assert oracle.phasors(oracle.power_flow(case)) == pytest.approx(expected, abs=1e-7)
    assert np.polyval(case["gencost"][3, 4 : 4 + int(case["gencost"][3, 3])], 10) == 245
    with pytest.raises(opsbus.InputError, match="is the case itself"):
        invoke("convert", tmp_path / "out.m", tmp_path / "out.m")


@pytest.mark.parametrize(
    ("study", "main"),
    [("pf", "buses"), ("opf", "buses"), ("n1", "contingencies"), ("redispatch", "setpoints")],
)
def test_output_holds_what_json_holds(tmp_path, study, main, capfd):
    network = opsbus.modified(opsbus.read_case("demo30"), trip=["branch.6"])
    case = tmp_path / "case.m"
    opsbus.write_case(replace(network, buses=replace(network.buses, name=(FORMULA,) * 30)), case)
    for suffix in ("xlsx", "csv"):
        invoke(study, case, "--json", "--output", tmp_path / f"out.{suffix}")
    rows = json.loads(capfd.readouterr().out.splitlines()[-1])[main]
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    header, *cells = book.worksheets[0].values
    assert (book.sheetnames[0], book.sheetnames[-1]) == (main, "summary")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        texts = list(csv.DictReader(file))
    for row, values, text in zip(rows, cells, texts, strict=True):
        for name in (name for name, value in row.items() if isinstance(value, float)):
            assert values[header.index(name)] == pytest.approx(row[name])
            assert float(text[name]) == pytest.approx(row[name])
    assert not [c for sheet in book for row in sheet.rows for c in row if c.data_type == "f"]
    if main == "buses":
        assert (cells[0][header.index("name")], texts[0]["name"]) == (FORMULA, "'" + FORMULA)


def test_a_wrong_output_name_is_refused_before_the_study(tmp_path):
    with pytest.raises(opsbus.InputError, match=r"must end in \.csv or \.xlsx"):
        invoke("n1", "no such case", "--output", tmp_path / "out.ods")


@pytest.mark.parametrize(
    ("flag", "name", "cause"),
    [
        ("--write-case", "grid.txt", "must end in .m"),
        ("--output", "r.generators.csv", "could replace the input"),
        ("--output", "r.csv", "could replace the input r.generators.csv"),
    ],
)
def test_an_input_is_never_overwritten(tmp_path, flag, name, cause):
    case = saved(tmp_path, demo_text(raw_text))
    table = saved(tmp_path, "gen,cost_per_mwh\n1,20\n", "r.generators.csv")
    before = case.read_bytes(), table.read_bytes()
    done = run("opf", case, flag, tmp_path / name, f"--supplement={table}")
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
    assert (case.read_bytes(), table.read_bytes()) == before


def test_a_table_without_rows_keeps_its_columns(tmp_path):
    network = opsbus.read_case("demo30")
    opsbus.write_report(network, opsbus.contingencies(network), tmp_path / "r.csv")
    header = (tmp_path / "r.contingencies_violations.csv").read_text("utf-8-sig")
    assert header == "contingency,kind,element,description,value,limit,existing,known,known_value\n"


def test_a_cdf_bus_line_that_is_cut_short_is_refused(tmp_path, data):
    lines = (data / "cdf" / "ieee14cdf.txt").read_text().split("\n")
    lines[5] = lines[5][:45]
    with pytest.raises(opsbus.InputError, match="line 6: the bus's line is cut short"):
        opsbus.read_case(saved(tmp_path, "\n".join(lines)))


def test_the_buses_of_a_three_winding_transformer_lead_to_its_windings():
    with pytest.raises(opsbus.InputError, match=r"windings branch\.10, branch\.11, branch\.12"):
        detailed().network().branch_between("2-8")


def test_a_con_file_is_an_outage_list(tmp_path):
    listed = saved(tmp_path, "CONTINGENCY 'two'\n OPEN BRANCH FROM BUS 2 TO BUS 6\nEND\nEND\n")
    (ours,) = opsbus.contingencies("demo30", listed).contingencies
    base = oracle.power_flow(oracle.load(grids.DEMO))
    theirs = oracle.power_flow(oracle.after_outage(base, "branch.6"), q_limits=True)
    assert (ours.id, ours.max_loading_pct) == ("two", pytest.approx(oracle.max_loading_pct(theirs)))


@pytest.mark.parametrize("writer", [raw_text, pwf_text])
async def test_the_live_loop_cures_a_trip_on_a_file_without_costs(tmp_path, writer):
    path = saved(tmp_path, demo_text(writer), encoding="latin-1")
    async with program("demo", path, "--once") as demo:
        assert await demo.ended() == 0
    assert "verified" in demo.output
    assert "$/h" not in demo.output


async def test_up_holds_remote_voltages_and_runs_the_outages(tmp_path):
    case = detailed()
    case.buses[4].link = 0
    async with hosted("up", saved(tmp_path, raw_text(case.network()))) as client:
        sent = await client.send("generation", gen=[2], p_mw=[30.0], vm_pu=[1.02])
        flow = await client.next("powerflow", source_time=sent)
        outages = await client.next("contingency", source_time=sent)
    for unit in case.units[1:4]:
        unit.vm = 1.02
    assert flow["vm_pu"] == pytest.approx(np.abs(list(solved(case)[0].values())), abs=1e-7)
    assert outages["checked"] == 12 + 5


async def test_up_moves_taps_with_controls(tmp_path):
    case = feeder()
    fixed = "0,0,1.1,0.9,1.1,0.9,33"
    text = raw_text(case.network()).replace(", ", ",")
    assert fixed in text
    path = saved(tmp_path, text.replace(fixed, "1,3,1.1,0.9,1.02,1.0,21"))
    async with hosted("up", path, "--controls") as client:
        flow = await client.solved("load", bus=[3], p_mw=[95.0], q_mvar=[45.0])
    case.buses[3].constant_power = 0.95 + 0.45j
    ratio = nearest_in_band(case)
    assert flow["tap_ratio"] == pytest.approx([ratio, ratio])
    assert flow["vm_pu"][2] == pytest.approx(vm_at(case, ratio), abs=1e-7)
