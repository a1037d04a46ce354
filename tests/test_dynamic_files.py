"""DYR files, tables of classical machines, and tables of faults."""

import random
import re

import pytest

import opsbus
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.stability.study import Bench
from opsbus.errors import InputError
from opsbus.grid.dynamics import Fault
from opsbus.runtime.dynamic_criteria import load_dynamic_criteria

DYR = """\
1 'GENCLS' 1 23.64 0 /
2 'GENROU' 1 6.5 0.04 0.6 0.06 6 1
    1.8 1.7 0.3 0.55 0.24 0.15 0.1 0.4 /
2 'IEEEX1' 1 0.03 80 0.06 1.5 0.8 6 -1 1 0.4 0.05 0.9 0 2.3 0.1 3.1 0.33 /
2 'IEEEST' 1 1 0 0.03 0.0004 0 0 0 0 0.2 0.05 0.15 0.04 3 3 12 0.08 -0.05 0 0 /
3 'GENSAL' 1 6 0.05 0.08 4 1 1.2 0.75 0.32 0.24 0.14 0.1 0.35 /
3 'HYGOV' 1 0.05 0.3 5 0.05 0.3 0.2 1 0 1.2 1.1 0.5 0.08 /
"""
MACHINES = "bus,xd_prime_pu,h_s,d_pu,mva\n1,0.06,23.6,0,100\n2,0.24,3.2,1,200\n3,0.18,3,0,100\n"
FAULTS = """\
name,fault_bus,tripped_from,tripped_to,clearing_s,fault_x_pu,tripped
near,7,7,8,0.12,0.001,
,4,,,,,gen.3 + branch.4
"""


@pytest.fixture(scope="module")
def network():
    return opsbus.read_case("wscc9")


@pytest.fixture
def load(network, tmp_path):
    def loaded(dynamics=DYR, faults=FAULTS, suffix="dyr", **options):
        paths = tmp_path / f"models.{suffix}", tmp_path / "faults.csv"
        for path, text in zip(paths, (dynamics, faults), strict=True):
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_dynamic_criteria(network, *paths, **options)

    return loaded


def contents(criteria):
    return [(one.name, one.unit, one.values) for one in criteria.models]


@pytest.mark.parametrize(
    "written",
    [
        b"1,'GENCLS','1 ',23.64,0.5/ a remark, with ' and /\r\n",
        b"/ a title\n@! headings\n\n  1 gencls 1\n\t0.2364D+02\n, .5 /",
        "1 'GENCLS' 1 23.64 0.5 0 / São João\n".encode("utf-16"),
        "1 'GENCLS' 1 23.64 0.5 / São João\n".encode("latin-1"),
    ],
)
def test_the_spellings_of_a_record(load, written):
    ((name, unit, values),) = contents(load(written, suffix="txt" if b"'" in written else "dyr"))
    assert (name, unit, values[:2]) == ("GENCLS", 0, (23.64, 0.5))


def test_unsupported_models_are_named_with_their_machines(load):
    more = "1 'GGOV1' 1 1 2 /\n2 'GGOV1' 1 1 2 /\n3 'USRMDL' 1 'MINE' 4 0 /\n"
    with pytest.raises(InputError, match=r"(?s)GGOV1 at gen.1 .*, gen.2 .*USRMDL MINE at gen.3"):
        load(DYR + more)
    simplified = load(DYR + more, simplify=True)
    assert contents(simplified) == contents(load())
    assert sum("is left out" in notice for notice in simplified.notices) == 2


def test_toggle_is_skipped_with_a_notice(load):
    criteria = load(DYR + "Line 'Toggle' Line_8 2.0 /\n")
    assert contents(criteria) == contents(load())
    assert any("line 8: ANDES's Toggle event is skipped" in text for text in criteria.notices)


def test_a_record_without_its_slash_does_not_swallow_the_next(load):
    criteria = load("1 'REGCA1' 1 1 0.02\n" + DYR, simplify=True)
    assert contents(criteria) == contents(load())
    assert any("line 1: a record has no closing /" in text for text in criteria.notices)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("3 'SEXS' 1 0.1 10 100 /", "line 8: SEXS takes 6 values"),
        ("3 'SEXS' 1 0.1 10 1O0 0.1 0 4 /", "line 8: SEXS's K is not a usable number"),
        ("3 'SEXS' 1 0.1 10 100", "line 8: the file ends inside this record"),
        ("3 'GENCLS' 1 3 0 /", "line 8: the unit already has its machine, at .*line 6"),
    ],
)
def test_a_bad_record_is_refused_at_its_line(load, more, message):
    with pytest.raises(InputError, match=message):
        load(DYR + more)


def test_a_table_of_machines(load):
    for text in MACHINES, MACHINES.replace(",", ";").replace(".", ","):
        second = load(text, suffix="csv").models[1]
        assert second._replace(origin="") == ("GENCLS", 1, (3.2, 1), "", 200, 0.24)


def test_a_table_of_faults(load, network):
    criteria = load(faults=FAULTS + '"near\n",7,,,0.2,,\n', clearing_s=0.15)
    branch = network.branch_between("7-8")
    assert criteria.faults == (
        Fault("near", 6, 0.12, (branch,), (), 0.001),
        Fault("bus.4+branch.4+gen.3", 3, 0.15, (3,), (2,)),
        Fault(criteria.faults[2].id, 6, 0.2),
    )
    assert criteria.faults[2].id.startswith("near (line ")
    assert any("clears after 0.15 s" in text for text in criteria.notices)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("77,,,,0.1", "there is no bus 77"),
        (",7,8,,0.1", "the row has no fault_bus"),
        ("7,7,,,0.1", "needs both tripped_from and tripped_to"),
        ("7,,,2,0.1", "a circuit needs its tripped_from"),
        ("7,,,,120", "clearing_s is 120"),
    ],
)
def test_a_bad_fault_is_refused_at_its_line(load, row, message):
    with pytest.raises(InputError, match=f"line 2: .*{message}"):
        load(faults=f"fault_bus,tripped_from,tripped_to,circuit,clearing_s\n{row}\n")


JUNK = ["", "0", "-1", "1e308", "1e11", "1e-300", "nan", "inf", "'", '"', "/", ",", "\n", "x", "²"]


def damaged(text, rng):
    parts = re.split(r"([ ,\n])", text)
    for _ in range(rng.randint(1, 3)):
        parts[rng.randrange(len(parts))] = rng.choice([*JUNK, "9" * 30, rng.choice(parts)])
    text = "".join(parts)
    return text[: rng.randrange(len(text))] if rng.random() < 0.1 else text


@pytest.mark.parametrize(
    ("key", "text", "suffix"),
    [("dynamics", DYR, "dyr"), ("dynamics", MACHINES, "csv"), ("faults", FAULTS, "csv")],
    ids=["dyr", "machines", "faults"],
)
def test_damage_gives_a_verdict_or_a_located_error(load, network, key, text, suffix):
    rng, flow = random.Random(1), solve_power_flow(network, network.point, q_limits=False)
    where = r"(models|faults)\.\w+|not supported:|has a machine model|does not clear"
    for _ in range(150):
        files = {"dynamics": MACHINES, key: damaged(text, rng)}
        try:
            criteria = load(**files, suffix=suffix, horizon_s=0.125)
            Bench(flow, criteria).verdicts(criteria.faults[:1])
        except InputError as error:
            assert re.search(where, str(error)), files[key]
