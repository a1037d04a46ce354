"""PSS/E contingency files, against a RAW case and a MATPOWER one."""

import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import grids
from opsbus.errors import InputError
from opsbus.formats.cases import read_case
from opsbus.formats.psse.con import is_con, read_con
from opsbus.grid.outages import Outage
from raw_text import small

# Branches from 0: four lines, the last of them open; a transformer; and three windings.
NETWORK = small(
    bus=[
        "1,'NORTH',230.0,3,1",
        "2,'O'HARE',230.0,1,1",
        "3,'TWELVE CHARS',13.8,2,2",
        "4,'NORTH',115.0,1,2",
    ],
    generator=["1,'1'", "3,'G1'", "3,'G2'", "3,'G3',,,,,,,,,,,,,0"],
    branch=["1,2,'2',0,0.1", "2,1,'1',0,0.1", "3,4,'A',0,0.1", "1,4,'1',0,0.1,,,,,,,,,0"],
    transformer=["2,4,0,'T'", "0,0.1", "1", "1", "1,4,3,'W'", "0,0.1,,0,0.1,,0,0.1", "1", "1", "1"],
    area=["2,0,0,0,'COAST'"],
)
SAMPLE = """/PSS(R)E 35
COM it's a list /* of two
BUSNUMBERS
CONTINGENCY 'A/B 230'  / a comment
  OPEN LINE FROM BUS 1 TO BUS 2 CIRCUIT 2 /* NORTH - O'HARE, never closed
  trip unit G2 from bus 3 /* closed */
END
/* CONTINGENCY off
   REMOVE MACHINE 1 FROM BUS 1
END */
contingency O'HARE-1/2
  DISCONNECT /* inside */ BRANCH FROM BUS 2 TO BUS 4 CKT 'T '
end
END
"""


def outages(text, network=NETWORK):
    assert is_con(text)
    return read_con(Path("list.con"), text, network)


def lost(action, network=NETWORK):
    return outages(f"CONTINGENCY one\n{action}\nEND\n", network)[0][1:]


def test_names_and_comments():
    assert outages(SAMPLE) == (Outage("A/B 230", (0,), (2,)), Outage("O'HARE-1/2", (4,)))


@pytest.mark.parametrize(
    ("action", "branches", "units"),
    [
        ("OPEN BRANCH FROM BUS 1 TO BUS 2", (1,), ()),
        ("TRIP LINE FROM BUS 2 TO BUS 1 CKT 2", (0,), ()),
        ("open line from bus 4 to 3 circuit a", (2,), ()),
        ("OPEN LINE FROM BUS 3 TO BUS 4", (2,), ()),
        ("DISCONNECT BRANCH FROM BUS 3 TO BUS 1 TO BUS 4 CKT W", (5, 6, 7), ()),
        ("OPEN THREEWINDING AT BUS 4 TO BUS 1 TO BUS 3 CKT W", (6,), ()),
        ("OPEN LINE FROM BUS 'NORTH       230.00' TO BUS 'O'HARE' CKT 2", (0,), ()),
        ("OPEN LINE FROM BUS 'TWELVE CHARS13.800' TO BUS \"north 115\" CKT A", (2,), ()),
        ("REMOVE MACHINE 'G1' FROM BUS 3\nREMOVE UNIT g1 FROM BUS 3", (), (1,)),
        ("DISCONNECT BUS 3", (2, 7), (1, 2, 3)),
    ],
)
def test_actions(action, branches, units):
    assert lost(action) == (branches, units)


def test_without_ids_the_order_in_the_file_counts(tmp_path):
    network = read_case(grids.awkward(tmp_path))
    assert lost("OPEN LINE FROM BUS 12 TO BUS 3 CKT 2", network) == ((4,), ())
    assert lost("OPEN LINE FROM BUS 12 TO BUS 3", network) == ((3,), ())
    assert lost("REMOVE MACHINE 2 FROM BUS 3", network) == ((), (2,))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("SINGLE LINE IN SYSTEM", ["1", "2", "3", "5", "6+7+8"]),
        ("SINGLE BRANCH IN AREA 1", ["1", "2"]),
        ("SINGLE BRANCH IN KV 230\nSKIP\n1 TO 2 CKT 2\nEND", ["2"]),
        ("SINGLE TIE FROM AREA 2", ["5", "6+7+8"]),
        ("SINGLE UNIT IN AREA 'COAST'", ["gen.2", "gen.3"]),
    ],
)
def test_automatic_lists(text, names):
    assert [outage.id.replace("branch.", "") for outage in outages(text)] == names


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ("CLOSE LINE FROM BUS 1 TO BUS 4", "not supported"),
        ("REMOVE LOAD 1 FROM BUS 2", "not supported"),
        ("SET BUS 2 LOAD TO 5 MW", "not supported"),
        ("REMOVE MACHINE G1 FROM BUS 3 DISPATCH", "'DISPATCH' is not supported"),
        ("REMOVE MACHINE 1 FROM BUS 3", "it has G1, G2, G3"),
        ("OPEN LINE FROM BUS 1 TO BUS 2 CKT 3", "no branch 1-2 with circuit 3"),
        ("OPEN LINE FROM BUS 1 TO BUS 3", "no branch 1-3"),
        ("OPEN LINE FROM BUS 1 TO BUS 2 TO BUS 2", "no three-winding"),
        ("OPEN LINE FROM BUS 1 TO BUS 9", "no bus 9"),
        ("OPEN LINE FROM BUS 1 TO BUS 2 CKT", "line ends"),
        ("DISCONNECT BUS 'NORTH'", "several buses"),
        ("CONTINGENCY two", "on line 1 has no END"),
    ],
)
def test_an_action_that_cannot_be_followed_is_refused(action, cause):
    with pytest.raises(InputError, match=f"list.con, line 2: .*{cause}"):
        lost(action)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("SINGLE BRANCH IN SUBSYSTEM 'WEST'", "line 1: .*sub file"),
        ("DOUBLE BRANCH IN AREA 1", "line 1: .*not supported"),
        ("SINGLE BRANCH IN AREA 7", "line 1: no bus"),
        ("CONTINGENCY a\nDISCONNECT BUS 2\n", "line 2: .*no END"),
        ("CONTINGENCY a\nTRIP BUS 2\nEND\nCONTINGENCY a\nTRIP BUS 3\nEND", "line 6: .*different"),
        ("END", "lists no outages"),
    ],
)
def test_a_list_that_cannot_be_followed_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        outages(text)


def test_an_empty_contingency_is_reported(caplog):
    assert len(outages("CONTINGENCY idle\nEND\n" + SAMPLE)) == 2
    assert "line 2: 'idle' takes nothing out" in caplog.text


def test_a_plain_list_is_not_taken_for_one():
    assert not is_con("contingency,elements\nopen line,branch.1\nend: 4-6\n")


@given(st.integers(0, len(SAMPLE)), st.integers(0, 300), st.text("/*'\" \n,019END", max_size=4))
def test_damage_gives_outages_or_a_located_error(start, length, junk):
    try:
        read_con(Path("list.con"), SAMPLE[:start] + junk + SAMPLE[start + length :], NETWORK)
    except InputError as error:
        assert re.match(r"list.con, line \d+: ", str(error))
