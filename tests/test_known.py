"""Known violations: writing them, reading them back, and what happens when one grows."""

import csv
import subprocess
import sys

import pytest

import grids
import live
import opsbus
import oracle
from opsbus.errors import InputError

HEADER = "kind,element,outage,value,note\n"


def twin_lines(folder, load_mw=100, x=0.05, p_max=500):
    """Two lines of 45 MVA feed a load. Each is overloaded now, and doubly without the other."""
    buses = [grids.bus(1, grids.SLACK), grids.bus(2, p=load_mw, q=20, band=(0.99, 1.1))]
    lines = [grids.line(1, 2, x, rates=grids.rated(45))] * 2
    return grids.write(folder, buses, [grids.gen(1, p_range=(0, p_max))], lines)


def rows_of(path):
    with path.open(encoding="utf-8-sig") as file:
        return {(row["kind"], row["element"], row["outage"]): row for row in csv.DictReader(file)}


def test_the_table_has_each_violation_with_headroom(tmp_path):
    case = twin_lines(tmp_path)
    table = tmp_path / "known.csv"
    assert not opsbus.contingencies(case, "branches", write_known=table).secure
    base = oracle.power_flow(oracle.load(case))
    after = oracle.power_flow(oracle.after_outage(base, "branch.1"))
    expected = {("voltage", "bus.2", "any"): oracle.voltages(after)[1] - 0.003}
    for branch in "branch.1", "branch.2":
        expected["overload", branch, ""] = 1.03 * oracle.flows_mva(base)[0]
        expected["overload", branch, "any"] = 1.03 * oracle.flows_mva(after)[1]
    rows = rows_of(table)
    assert {key: float(row["value"]) for key, row in rows.items()} == pytest.approx(expected, 2e-4)
    assert {row["note"] for row in rows.values()} == {""}


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_reading_it_back_makes_the_grid_secure_and_hides_nothing(tmp_path, suffix):
    """With overloads, voltages, a short reserve, lost load and outages that diverge."""
    case = twin_lines(tmp_path, x=0.6, p_max=90)
    outages = ["branch.1", "branch.1+branch.2"]
    table = tmp_path / f"known{suffix}"
    before = opsbus.contingencies(case, outages, write_known=table)
    after = opsbus.contingencies(case, outages, known=table)
    assert (before.secure, after.secure, after.insecure) == (False, True, 0)
    listed = [*after.violations, *(v for c in after.contingencies for v in c.violations)]
    assert len(listed) == len(before.violations) + sum(
        len(c.violations) for c in before.contingencies
    )
    assert {"overload", "voltage", "reserve", "lost_load"} <= {one.kind for one in listed}
    assert all(one.known for one in listed)
    assert [c.known for c in after.contingencies if c.outcome == "diverged"] == [True]
    assert after.caveats[0] == f"{after.known_count} violations are known"


def test_one_that_grows_past_its_value_counts_and_its_note_survives(tmp_path):
    table = tmp_path / "known.csv"
    opsbus.contingencies(twin_lines(tmp_path), "branches", write_known=table)
    assert opsbus.contingencies(twin_lines(tmp_path, 102), "branches", known=table).secure
    text = table.read_text(encoding="utf-8")
    value = rows_of(table)["overload", "branch.1", ""]["value"]
    text = text.replace(f"branch.1,,{value},", f"branch.1,,{value},rebuilt in May")
    table.write_text(text + "voltage,bus.1,,1.2,in summer\n", encoding="utf-8")
    grown = twin_lines(tmp_path, 105)
    report = opsbus.contingencies(grown, "branches", known=table, write_known=table)
    assert (report.secure, report.insecure) == (False, 2)
    assert {(one.known, one.known_value) for one in report.violations} == {(False, float(value))}
    rows = rows_of(table)
    assert rows["overload", "branch.1", ""]["note"] == "rebuilt in May"
    assert rows["voltage", "bus.1", ""]["note"] == "in summer"
    assert len(rows) == 6
    assert opsbus.contingencies(grown, "branches", known=table).secure


def test_a_known_shortage_does_not_cover_the_loss_of_more_capacity(tmp_path):
    table = tmp_path / "known.csv"
    table.write_text("kind,element,outage,value,limit\nreserve,bus.1,,103,90\n")
    for p_max, is_known in (90, True), (60, False):
        report = opsbus.contingencies(twin_lines(tmp_path, p_max=p_max), "branches", known=table)
        assert [one.known for one in report.violations if one.kind == "reserve"] == [is_known]


def test_a_clean_grid_has_an_empty_table(tmp_path):
    table = tmp_path / "known.csv"
    opsbus.contingencies("demo30", write_known=table)
    assert not rows_of(table)
    report = opsbus.contingencies("demo30", known=table)
    assert (report.secure, report.known_count) == (True, 0)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("overload,branch.1,branch.2,50", "cannot be known for one outage alone"),
        ("overload,branch.99,,50", "there is no branch.99"),
        ("overload,bus.1,,50", "not a branch"),
        ("voltage,bus.1,,141", "per unit"),
        ("voltage,bus.1,,", "value"),
        ("interface,interface.north,,50", "--monitor"),
        ("diverged,,any,", "the id of one outage"),
        ("overload,branch.1,,NaN", "not a finite number"),
        ("thermal,branch.1,,50", "not a kind"),
    ],
)
def test_bad_rows_are_refused(tmp_path, row, cause):
    (tmp_path / "known.csv").write_text(HEADER + row)
    with pytest.raises(InputError, match=f"known.csv, line 2: .*{cause}"):
        opsbus.contingencies("demo30", known=tmp_path / "known.csv")


def test_the_command_says_how_many_are_known_and_spares_other_inputs(tmp_path):
    def n1(*flags):
        command = [sys.executable, "-m", "opsbus", "n1", "small.m", "--outages", "branches", *flags]
        return subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=False)

    twin_lines(tmp_path)
    assert "not secure" in n1("--write-known", "k.csv").stdout
    again = n1("--known", "k.csv", "--write-known", "k.csv")
    assert "is secure, but 5 violations are known" in again.stdout
    assert "could replace the input" in n1("--monitor", "k.csv", "--write-known", "k.csv").stderr


async def test_live_known_violations_are_quiet_until_they_grow(tmp_path):
    case = twin_lines(tmp_path)
    table = tmp_path / "known.csv"
    opsbus.contingencies(case, "branches", write_known=table)
    services = "run", "powerflow", "contingency", "alarms", "--case", case, "--known", table
    async with live.hosted(*services, embedded=True, outages="branches") as grid:
        verdict = await grid.solved("load", "contingency", bus=[2], p_mw=[101])
        assert (verdict["secure"], verdict["known_count"]) == (True, 5)
        status = await grid.next("status", operating_state="normal")
        assert "5 violations are known" in status["caveats"]
        await grid.host.prints("would survive all .*apart from 5 known violations")
        assert not [alarm for alarm in grid.all("alarm") if alarm["kind"] != "stale"]
        await grid.send("load", bus=[2], p_mw=[110])
        await grid.next("alarm", id="overload.branch.1", severity="critical")
        await grid.next("status", operating_state="emergency")


async def test_up_suggests_the_command_once(tmp_path):
    buses = [grids.bus(1, grids.SLACK), grids.bus(2, p=100)]
    lines = [grids.line(1, 2, rates=grids.rated(5))] * 12
    case = grids.write(tmp_path, buses, [grids.gen(1)], lines)
    async with live.hosted("up", case, "--outages", "branches", "--max-actions", 3) as grid:
        for mw in 100, 101:
            await grid.solved("load", "contingency", bus=[2], p_mw=[mw])
        await grid.host.prints("start again with --known known.csv")
    command = f"opsbus n1 {case} --outages branches --write-known known.csv"
    assert grid.host.output.count(command) == 1
