"""What is watched, and interfaces. Expected values come from PYPOWER, or from the case's rows."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_brch import PF, PT
from pypower.idx_bus import BUS_TYPE
from pypower.idx_gen import PG, VG

import grids
import opsbus
import oracle
from opsbus.analysis.contingency.batches import BatchSolver
from opsbus.bus.model import Model, pack, unpack
from opsbus.errors import InputError
from opsbus.formats.cases import read_outage_list
from opsbus.formats.monitoring import load_monitoring
from opsbus.grid.limits import element_name
from opsbus.grid.outages import Criteria
from opsbus.runtime.settings import load_settings
from raw_text import small

SUB = """/PSS(R)E 34
COM two parts
SUBSYSTEM 'West'
   AREA 1
END
SYSTEM LOW
   BUS 1
   JOIN 'G 1'
      AREAS 2 3
      KVRANGE 100 200
   END
END
SUBSYSTEM OURS
   OWNER 4
END
END
"""


@pytest.fixture
def chain(tmp_path):
    """Buses 1 to 5 in a ring: areas 1, 1, 2, 2, 3, at 345, 345, 345, 138 and 69 kV."""
    buses = [grids.bus(1, grids.SLACK, kv=345)]
    for number, area, kv in (2, 1, 345), (3, 2, 345), (4, 2, 138), (5, 3, 69):
        buses.append(grids.bus(number, p=20, kv=kv))
        buses[-1][6] = area
    lines = [grids.line(k, k % 5 + 1, 0.02, rates=grids.rated(200 * (k != 4))) for k in range(1, 6)]
    (tmp_path / "parts.sub").write_text(SUB)
    return opsbus.read_case(grids.write(tmp_path, buses, [grids.gen(1)], lines))


def written(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


def watched(network, **options):
    names = [element_name(network, k) for k in load_monitoring(network, **options).watched]
    return [[int(n.split(".")[1]) for n in names if n.startswith(k)] for k in ("branch", "bus")]


def test_areas_take_their_ties_and_the_options_intersect(chain, tmp_path):
    assert watched(chain, area=[2]) == [[2, 3, 4], [3, 4]]
    assert watched(chain, min_kv=345) == [[1, 2, 3, 5], [1, 2, 3]]
    assert watched(chain, area=[2], min_kv=345) == [[2, 3], [3]]
    table = written(tmp_path, "watch.csv", "element\nbranch.1\n4-3\nbus.4\n")
    assert watched(chain, monitor=table) == [[1, 3], [4]]
    assert watched(chain, monitor=table, area=[2]) == [[3], [4]]
    assert load_monitoring(chain, area=[1, 2, 3]).watched is None


def test_a_choice_that_cannot_be_made_is_refused(chain):
    with pytest.raises(InputError, match=r"no area 9 \(it has 1, 2, 3\)"):
        load_monitoring(chain, area=[9])
    with pytest.raises(InputError, match="nothing in service to watch"):
        load_monitoring(chain, min_kv=500)
    bare = replace(chain, buses=replace(chain.buses, base_kv=np.zeros(5)))
    with pytest.raises(InputError, match="no base kV"):
        load_monitoring(bare, min_kv=100)


def test_caveats_say_how_much_is_watched(chain):
    assert opsbus.contingencies(chain, "branches", area=[1]).caveats == [
        "only 3 of 5 branches and 2 of 5 buses are watched"
    ]
    caveats = opsbus.contingencies(chain, "branches", area=[2]).caveats
    assert "1 of 3 watched branches has no rating" in caveats


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("MONITOR BRANCHES IN SUBSYSTEM 'WEST'", [[1], []]),
        ("monitor ties from subsystem west", [[2, 5], []]),
        ("MONITOR TIES FROM AREA 1 TO AREA 2", [[2], []]),
        ("MONITOR LINES IN KV 345\nMONITOR VOLTAGE LIMIT SYSTEM LOW", [[1, 2], [1, 4]]),
        ("MONITOR ALL BRANCHES\nMONITOR VOLTAGE LIMIT BUS 3", [[1, 2, 3, 4, 5], [3]]),
        (
            "MONITOR BRANCHES\n 2 1\n 3,4,'1'\nEND\nMONITOR LINE FROM BUS 1 TO BUS 5",
            [[1, 3, 5], []],
        ),
    ],
)
def test_mon_files_choose_elements(chain, tmp_path, text, expected):
    assert watched(chain, monitor=written(tmp_path, "a.mon", text + "\nEND\n")) == expected


def test_mon_bands_replace_the_cases_and_deviation_is_a_caveat(chain, tmp_path):
    text = "MONITOR VOLTAGE RANGE AREA 2 1.01 1.2\nMONITOR VOLTAGE DEVIATION ALL BUSES .03 .06\nEND"
    report = opsbus.contingencies(chain, "branches", monitor=written(tmp_path, "a.mon", text))
    assert {(one.element, one.limit) for one in report.violations} == {
        ("bus.3", 1.01),
        ("bus.4", 1.01),
    }
    assert any("deviation" in caveat for caveat in report.caveats)


def test_con_files_take_the_sub_file_of_their_own_name(chain, tmp_path):
    con = written(tmp_path, "n1.con", "SINGLE TIE FROM SUBSYSTEM 'WEST'\nEND\n")
    assert [one.id for one in read_outage_list(con, chain)] == ["branch.2", "branch.5"]
    written(tmp_path, "other.sub", "END")
    with pytest.raises(InputError, match=r"the folder has 2; call it n1\.sub"):
        read_outage_list(con, chain)
    written(tmp_path, "N1.SUB", "SUBSYSTEM WEST BUSES 4 5 END\nEND")
    assert [one.id for one in read_outage_list(con, chain)] == ["branch.3", "branch.5"]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.mon", "MONITOR BRANCHES IN SUBSYSTEM OURS", r"parts.sub, line 14: .*'OWNER'"),
        ("a.mon", "MONITOR BRANCHES IN SUBSYSTEM EAST", "line 1: parts.sub has no subsystem"),
        ("a.mon", "MONITOR BRANCHES IN AREA 1 KV 345", "line 1: 'KV 345' is not supported"),
        ("a.mon", "MONITOR BRANCHES IN AREA 3\nEND", "names no branch"),
        ("a.mon", "MONITOR INTERFACE A RATING 5 MW\n1 2\n", "line 2: .*has no END"),
        ("a.mon", "MONITOR VOLTAGE RANGE ALL BUSES 95 105", "line 1: a band is two voltages"),
        ("a.csv", "element,interface,limit_mw\n1-2,a,inf", "line 2: .*not a finite number"),
        ("a.csv", "element\n3", "line 2: '3' could be a bus or a branch"),
        ("a.csv", "element,limit_mw\n1-2,50", "line 2: a limit needs the name"),
        ("a.csv", "element,rating_mva\n1-2,50", "line 2: the column 'rating_mva' is not read"),
        ("a.csv", "element,interface\n1-2,a", "line 2: .*has no limit_mw"),
        ("a.csv", "element,interface,limit_mw\n1-2,a,5\n2-3,a,6", "line 3: .*earlier row gives 5"),
        ("a.csv", "element,interface,limit_mw\n1-2,a,5\n2-1,a", "line 3: .*twice"),
    ],
)
def test_bad_files_are_refused_by_line(chain, tmp_path, name, text, cause):
    with pytest.raises(InputError, match=cause):
        load_monitoring(chain, monitor=written(tmp_path, name, text))


def test_tables_and_mon_files_define_the_same_interface_and_narrow_nothing(chain, tmp_path):
    files = {
        "a.csv": "element,interface,limit_mw,emergency_limit_mw\n2-3,out,50,70\n1-5,out\n",
        "b.csv": "From Bus;To Bus;Interface;Limit (MW);Emergency MW\n2;3;out;50;70\n1;5;out\n",
        "c.mon": "MONITOR INTERFACE out RATING 50 70 MW\n2 3 1\n1 5\nEND\nEND\n",
        "d.mon": "MONITOR INTERFACE 'out' RATING 50 70 MW\nMONITOR TIES FROM AREA 1\nEND\n",
    }
    for name, text in files.items():
        found = load_monitoring(chain, monitor=written(tmp_path, name, text))
        assert found.watched is None
        assert found.interfaces == (("out", ((1, 0, 1), (4, 1, 1)), -0.5, 0.5, -0.7, 0.7),)


def transfer_mw(solved):
    """From bus 4 to 6, from 6 to 2 with its sign turned, and from 5 to 7."""
    branch = solved["branch"]
    return branch[6, PF] - branch[5, PT] + branch[7, PF]


def corridor(folder, limit_mw, emergency_mw):
    header = "element,sign,interface,limit_mw,emergency_limit_mw\n"
    rows = f"4-6,,north,{limit_mw},{emergency_mw}\n6-2,-1,north\nbranch.8,1,north\n"
    return written(folder, "north.csv", header + rows)


def demo_solved():
    case = oracle.load(grids.DEMO)
    base = oracle.power_flow(case, q_limits=True)
    base["bus"][:, BUS_TYPE] = case["bus"][:, BUS_TYPE]
    return base


def test_interfaces_after_outages_are_found_in_the_lanes(tmp_path, monkeypatch):
    def refuse(*_):
        pytest.fail("an outage was solved alone")

    monkeypatch.setattr(BatchSolver, "_solve_alone", refuse)
    base = demo_solved()
    outages = [f"branch.{k}" for k in range(1, 11)]
    expected = {
        name: transfer_mw(oracle.with_slack_in_range(oracle.after_outage(base, name), True))
        for name in outages
    }
    limit = np.median(np.abs(list(expected.values()))).round(1) - 1
    report = opsbus.contingencies("demo30", outages, monitor=corridor(tmp_path, 1, limit))
    found = {
        outage.id: one.value
        for outage in report.contingencies
        for one in outage.violations
        if one.element == "interface.north"
    }
    passed = {name: mw for name, mw in expected.items() if abs(mw) > 1.001 * limit}
    assert 0 < len(passed) < len(outages)
    assert found == pytest.approx(passed, abs=0.01)
    [intact] = report.violations
    assert (intact.kind, intact.value) == ("interface", pytest.approx(transfer_mw(base), abs=1e-3))
    assert not report.secure


def test_a_branch_in_a_dead_part_adds_nothing_to_an_interface(tmp_path):
    """Buses 29 and 30 are cut off, so only the flow from bus 4 to bus 6 is left."""
    text = "element,interface,limit_mw\n29-30,far,0.1\n27-29,far\n4-6,far\n"
    lost = "branch.37+branch.38"
    report = opsbus.contingencies("demo30", [lost], monitor=written(tmp_path, "far.csv", text))
    after = oracle.with_slack_in_range(oracle.after_outage(demo_solved(), lost), True)
    [outage] = report.contingencies
    assert outage.lost_load_mw
    assert outage.violations[0].value == pytest.approx(after["branch"][6, PF], abs=0.01)


def test_the_windings_of_a_transformer_go_together(tmp_path):
    network = small(
        bus=["1,'A',230.0,3,1", "2,'B',115.0,1,2", "3,'C',13.8,1,2", "4,'D',13.8,1,2"],
        generator=["1,'1'"],
        branch=["3,4,'1',0,0.1"],
        transformer=["1,2,3,'W'", "0,0.1,,0,0.1,,0,0.1", "1", "1", "1"],
    )
    assert watched(network, min_kv=200)[0] == watched(network, area=[1])[0] == [2, 3, 4]
    text = "MONITOR BRANCHES\n2 1 3 W\nEND\nMONITOR INTERFACE a RATING 9\nTIES FROM AREA 2\nEND"
    monitoring = load_monitoring(network, monitor=written(tmp_path, "a.mon", text))
    assert monitoring.watched == (1, 2, 3)
    assert monitoring.interfaces[0].flows == ((2, 0, 1), (3, 0, 1))


def test_workers_give_the_same_interfaces(tmp_path):
    table = corridor(tmp_path, 1, 2)
    alone = opsbus.contingencies("demo30", monitor=table, area=[1])
    pooled = opsbus.contingencies("demo30", monitor=table, area=[1], workers=2)
    assert pooled.contingencies == alone.contingencies
    assert alone.insecure


def test_a_corrective_plan_holds_an_interface(tmp_path):
    base = demo_solved()
    after = oracle.after_outage(base, "gen.4")
    unplanned = transfer_mw(oracle.with_slack_in_range(after, True))
    limit = round((unplanned + transfer_mw(base)) / 2, 1)
    assert transfer_mw(base) + 1 < limit < unplanned - 1
    table = corridor(tmp_path, limit, limit)
    [plan] = opsbus.contingencies("demo30", ["gen.4"], monitor=table, corrective=True).corrective
    assert plan.solved
    assert not plan.shedding
    for unit in plan.setpoints:
        after["gen"][unit.id - 1, [PG, VG]] = unit.p_mw, unit.vm_pu
    assert transfer_mw(oracle.power_flow(after, True)) == pytest.approx(limit, abs=0.1)


def test_the_stored_model_keeps_the_monitoring(chain, tmp_path):
    mon = "MONITOR VOLTAGE RANGE AREA 1 .9 1.1\nMONITOR INTERFACE free\n1 2\nEND\n"
    known = "kind,element,outage,value\nvoltage,bus.2,any,0.8\ndiverged,,gen.1\n"
    monitoring = load_monitoring(
        chain, monitor=written(tmp_path, "a.mon", mon), known=written(tmp_path, "k.csv", known)
    )
    assert monitoring.diverging == {"gen.1"}
    assert monitoring.interfaces[0].high == np.inf
    stored = unpack(pack(Model(chain, Criteria(monitoring=monitoring)))).criteria.monitoring
    assert stored == monitoring
    assert hash(stored) == hash(monitoring)


@pytest.mark.parametrize("flags", ["--area 1 --area 3", "--area 1 3", "--area=1,3"])
def test_areas_on_the_command_line(chain, tmp_path, flags):
    command = [sys.executable, "-m", "opsbus", "n1", *flags.split(), tmp_path / "small.m", "--json"]
    report = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert "only 4 of 5 branches and 3 of 5 buses are watched" in report["caveats"]


def test_areas_in_settings(tmp_path, monkeypatch):
    assert load_settings(written(tmp_path, "a.toml", "area = [1, 3]")).area == (1, 3)
    assert load_settings(written(tmp_path, "a.toml", "area = 2")).area == (2,)
    monkeypatch.setenv("OPSBUS_AREA", "1, 3")
    assert load_settings().area == (1, 3)
