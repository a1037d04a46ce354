import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

import grids
import opsbus
import oracle
from grids import SLACK, bus, gen, line, price
from opsbus.bus.model import Model, pack, unpack
from opsbus.bus.schemas import schema_files
from opsbus.grid.outages import Criteria, Outage
from opsbus.grid.points import Accuracy, PointTable
from opsbus.runtime.settings import load_settings
from opsbus_services.simulator.scenario import read_scenario


def run(*arguments, **variables):
    command = [sys.executable, "-m", "opsbus", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)
    assert "Traceback" not in done.stderr
    return done


GRID_FIELDS = {
    "buses": {"id", "vm_pu", "va_deg"},
    "generators": {"id", "bus", "p_mw", "q_mvar"},
    "branches": {
        "id",
        "from_bus",
        "to_bus",
        "p_from_mw",
        "q_from_mvar",
        "p_to_mw",
        "q_to_mvar",
        "loading_pct",
    },
}
OUTAGE_FIELDS = {
    "id",
    "outcome",
    "islanded",
    "lost_load_mw",
    "vm_min_pu",
    "vm_max_pu",
    "max_loading_pct",
    "violations",
}


@pytest.mark.parametrize(
    ("study", "values", "tables"),
    [
        ("pf", {"iterations", "losses_mw", "violations"}, GRID_FIELDS),
        ("opf", {"objective", "iterations"}, GRID_FIELDS | {"buses": {"id", "price_p", "price_q"}}),
        ("n1", {"secure"}, {"contingencies": OUTAGE_FIELDS}),
        (
            "redispatch",
            {"secure", "cost", "cost_of_security"},
            {
                "setpoints": {"id", "bus", "p_mw", "vm_pu", "delta_mw"},
                "uncovered": {"id", "reason"},
            },
        ),
    ],
)
def test_the_promised_fields(study, values, tables):
    done = run(study, "ieee30_market", "--json")
    report = json.loads(done.stdout)
    assert (done.returncode, report["converged"], report["solve_s"] > 0) == (0, True, True)
    assert values <= set(report)
    for name, fields in tables.items():
        assert fields <= set(report[name][0])


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["pf", "wscc9"], r"5 +0\.9956 +-3\.99"),  # Anderson and Fouad's published solution
        (["pf", "brazil107"], "Buses, furthest from 1 pu"),
        (["opf", "wscc9"], r"costs 3,466\.\d\d \$/h"),
        (["n1", "demo30"], "demo30 is secure.\n47 outages"),
        (["redispatch", "ieee30_market"], r"Still uncovered(.|\n)*branch\.36 \(28 to 27\)"),
    ],
)
def test_tables(arguments, expected):
    assert re.search(expected, run(*arguments).stdout)


@pytest.mark.parametrize("study", ["pf", "n1", "opf", "redispatch"])
def test_no_answer_shows_no_values_and_writes_no_case(tmp_path, study):
    path = grids.write(
        tmp_path, [bus(1, SLACK), bus(2, p=499)], [gen(1)], [line(1, 2, 0.5)], [price(9)]
    )
    writing = ["--write-case", tmp_path / "out.m"] if study in ("opf", "redispatch") else []
    done = run(study, path, "--json", *writing)
    report, explaining = json.loads(done.stdout), {"short_buses", "closest_point", "conflicts"}
    assert (done.returncode, report["converged"], set(report) - explaining) == (
        1,
        False,
        {"converged", "solve_s", "reason"},
    )
    assert not (tmp_path / "out.m").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["pf", "nowhere.m"], "nowhere.m: no such file"),
        (["pf", grids.ROOT], "directory"),
        (["pf", grids.ROOT / "pyproject.toml"], "pyproject.toml: this is not a MATPOWER"),
        (["n1", "demo30", "--outages", "mesh"], "not one of all, branches, meshed"),
        (["opf", "demo30", "--write-case", "/no/such/folder.m"], "cannot write"),
        (["up", "demo30", "--grid", "a.b"], "--grid"),
        (["run", "powerflow"], "--nats"),
        (["watch", "alarms"], "there is no output 'alarms'"),
    ],
)
def test_bad_input_exits_with_two(arguments, cause):
    done = run(*arguments)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr


def test_names_stay_text(tmp_path):
    path = grids.write(tmp_path, [bus(1, SLACK), bus(2, p=5)], [gen(1)], [line(1, 2)])
    path.write_text(path.read_text() + "mpc.bus_name = {'[/red]:smile:'; '\x1b[2Jb'};")
    printed = run("pf", path).stdout
    assert "[/red]:smile:" in printed
    assert "\x1b" not in printed


def test_a_written_optimum_is_a_solution_for_pypower(tmp_path):
    report = json.loads(run("opf", "demo30", "--json", "--write-case", tmp_path / "out.m").stdout)
    solved = oracle.power_flow(oracle.load(tmp_path / "out.m"))
    np.testing.assert_allclose(
        oracle.voltages(solved), [b["vm_pu"] for b in report["buses"]], atol=1e-7
    )


def test_only_the_first_run_compiles_and_it_says_so(tmp_path):
    first, second = (run("pf", "wscc9", NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert "compiling" in first.stderr
    assert (second.returncode, second.stderr) == (0, "")


def test_flags_come_before_variables_and_variables_before_the_file(tmp_path, monkeypatch):
    (tmp_path / "a.toml").write_text(
        'grid = "file"\nport = 1\nhttp-port = 2\n', encoding="utf-8-sig"
    )
    monkeypatch.setenv("OPSBUS_GRID", "variable")
    monkeypatch.setenv("OPSBUS_PORT", "3")
    settings = load_settings(tmp_path / "a.toml", grid="flag", port=None)
    assert (settings.grid, settings.port, settings.http_port) == ("flag", 3, 2)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("stale = 5", "did you mean 'stale_s'"),
        ("stale_s = -1", "a.toml, stale_s: -1"),
        ("port =", "line 1"),
    ],
)
def test_bad_settings(tmp_path, content, cause):
    (tmp_path / "a.toml").write_text(content + "\n")
    with pytest.raises(opsbus.InputError, match=cause):
        load_settings(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ('trip = "gen.7"', "event 1: there is no gen.7"),
        ("trips = 1", "trips"),
        ('stuck = "bus.99.*"', "no meter"),
    ],
)
def test_bad_scenarios(tmp_path, entry, cause):
    (tmp_path / "a.toml").write_text(f"[[event]]\nat_s = 1\n{entry}\n")
    with pytest.raises(opsbus.InputError, match=cause):
        read_scenario(tmp_path / "a.toml", PointTable.usual(opsbus.read_case("demo30"), Accuracy()))


def test_the_schemas_are_current():
    on_disk = {path.name: path.read_text() for path in (grids.ROOT / "schemas").glob("*.json")}
    assert on_disk == schema_files(), "run: uv run python -m opsbus.bus.schemas schemas"


def test_a_model_crosses_the_bus_whole(tmp_path):
    for network in (opsbus.read_case(grids.awkward(tmp_path)), opsbus.read_case("brazil107")):
        criteria = Criteria((Outage.of(network, ["branch.1", "gen.2"]),), q_limits=False)
        arrived = unpack(pack(Model(network, criteria)))
        assert (arrived.network.id, arrived.criteria) == (network.id, criteria)
    with pytest.raises(opsbus.InputError, match="format 99"):
        unpack(pack(Model(network, criteria, format=99)))


def test_a_model_stored_in_format_1_opens_with_its_id():
    stored = unpack((grids.ROOT / "tests" / "stored" / "model_format_1.msgpack").read_bytes())
    network = opsbus.read_case("wscc9")
    assert stored.network.id == network.id == "2aac44d11c38"  # as recordings of it say
    assert opsbus.power_flow(stored.network).buses == opsbus.power_flow(network).buses


def test_the_manuals_python_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = re.search(
        r"```python\n(import opsbus.*?)```", (grids.ROOT / "docs/python.md").read_text(), re.DOTALL
    )[1]
    exec(example, {})
    assert opsbus.contingencies(tmp_path / "secure.m").secure
