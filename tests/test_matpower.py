import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import grids
import opsbus
import oracle
from grids import SLACK, bus, gen, line, price
from opsbus.formats import text as text_layer
from opsbus.formats.outage_list import read_outages

NAMES = "mpc.bus_name = {\n'Itá 50%';\n'O''Hare; [east]';\n};\n"
CLEAN = grids.text([bus(1, SLACK), bus(2, p=50, q=10)], [gen(1)], [line(1, 2)], [price(20)]) + NAMES


def read(tmp_path, content):
    path = tmp_path / "case.m"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return opsbus.read_case(path)


def test_values_are_read_in_per_unit(tmp_path):
    network = read(tmp_path, CLEAN)
    assert network.point.load_p.tolist() == [0, 0.5]
    assert network.buses.name == ("Itá 50%", "O'Hare; [east]")
    assert network.generators.p_cost[0](10) == 200


SAVED_AS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "commas": CLEAN.replace("\t", ", "),
    "no semicolons": CLEAN.replace("0;\n", "0\n"),
    "one line a table": CLEAN.replace("[\n", "[").replace("9;\n", "9; "),
    "comments": CLEAN.replace(";\n", "; % it's ] fine\n"),
    "block comment": CLEAN + "%{\nmpc.bus(:, 3) = 0;\n%}\n",
    "continued line": CLEAN.replace("\t230", " ... kV next\n 230"),
    "another struct name": CLEAN.replace("mpc", "grid") + "end\n",
    "exponents": CLEAN.replace("\t50\t", "\t5d1\t"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_reads_the_same(tmp_path, form):
    assert read(tmp_path, SAVED_AS[form]).id == read(tmp_path, CLEAN).id


@pytest.mark.parametrize(
    ("old", "new", "line_number", "cause"),
    [
        ("\t50\t", "\t5O\t", 6, "'5O' is not a number"),
        ("\t50\t", "\tNaN\t", 6, "Pd = nan is not a finite number"),
        ("\t50\t10", "\t50", 6, "12 values, not 13"),
        ("2\t1\t50", "1\t1\t50", 6, "bus_i = 1 is used twice"),
        ("2\t1\t50", "2.5\t1\t50", 6, "not a whole number"),
        ("2\t1\t50", "2\t7\t50", 6, "type = 7"),
        ("1\t2\t0\t0.1", "1\t9\t0\t0.1", 12, "tbus = 9 names a bus that is not"),
        ("1\t2\t0\t0.1", "1\t1\t0\t0.1", 12, "is also its fbus"),
        ("\t500\t0\t", "\t5\t50\t", 9, "Pmin = 50 is above Pmax"),
        ("= 100;", "= 0;", 3, "baseMVA must be"),
        ("'2'", "'3'", 2, "only versions 1 and 2"),
        ("2\t0\t0\t3", "2\t0\t0\t4", 15, "n = 4, but 3 values follow"),
        ("0.9;\n];", "0.9;", 7, "is its ']' missing"),
        ("\n};\n", "\n", 20, "ends inside the table that begins on line 17"),
    ],
)
def test_a_bad_file_gets_its_name_line_and_cause(tmp_path, old, new, line_number, cause):
    assert old in CLEAN
    with pytest.raises(opsbus.InputError) as error:
        read(tmp_path, CLEAN.replace(old, new, 1))
    assert f"case.m, line {line_number}: " in str(error.value)
    assert cause in str(error.value)


def test_what_is_not_read_is_named(tmp_path):
    network = read(tmp_path, CLEAN + "mpc.if.lims = [1 -9 9];\n")
    assert "line 21: mpc.if.lims is not read" in network.notices[0]


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    with (tmp_path / "huge.m").open("wb") as file:
        file.truncate(text_layer.MAX_FILE_BYTES + 1)
    with pytest.raises(opsbus.InputError, match="larger than the limit"):
        opsbus.read_case(tmp_path / "huge.m")


@given(
    st.integers(0, len(CLEAN)), st.integers(0, 30), st.text("0159-.e;[]{}'%=\n ,Inf", max_size=4)
)
def test_damage_gives_a_case_or_a_named_error(tmp_path_factory, start, length, patch):
    try:
        network = read(
            tmp_path_factory.mktemp("damaged"), CLEAN[:start] + patch + CLEAN[start + length :]
        )
    except opsbus.InputError as error:
        assert "case.m" in str(error)
    else:
        assert np.isfinite(network.point.load_p).all()


def test_a_written_case_has_the_same_tables(tmp_path):
    source = grids.awkward(tmp_path)
    opsbus.write_case(opsbus.read_case(source), tmp_path / "2 copy.m")
    for name, table in oracle.load(source).items():
        if name != "version":
            np.testing.assert_allclose(oracle.load(tmp_path / "2 copy.m")[name], table, rtol=1e-14)
    assert (tmp_path / "2 copy.m").read_text().startswith("function mpc = case_2_copy\n")


def test_names_piecewise_costs_and_infinite_limits_survive_writing(tmp_path):
    content = CLEAN.replace("2\t0\t0\t3\t0\t20\t0", "1 5 6 2 0 0 10 70").replace(
        "500\t-500", "Inf\t-Inf"
    )
    network = read(tmp_path, content)
    opsbus.write_case(network, tmp_path / "copy.m")
    copy = opsbus.read_case(tmp_path / "copy.m")
    assert copy.id == network.id
    assert copy.generators.p_cost[0](20) == 140


def outages(tmp_path, content):
    (tmp_path / "list.txt").write_text(content)
    return read_outages(tmp_path / "list.txt", opsbus.read_case(grids.awkward(tmp_path)))


def test_outage_lists(tmp_path):
    content = "# a note\nbranch.1\n\n"
    content += "both, 12-3-1, 3-12-2\nBranch.3 + gen.2\n7: 8-41\n"
    assert outages(tmp_path, content) == (
        ("branch.1", (0,), ()),
        ("both", (3, 4), ()),
        ("branch.3+gen.2", (2,), (1,)),
        ("7", (9,), ()),
    )


def test_an_outage_table_is_read_by_its_header(tmp_path):
    content = "Element 1;Note;Name;other\r\nbranch.1;old line;north;gen.2\r\n8-41;;;\r\n"
    assert outages(tmp_path, content) == (("north", (0,), (1,)), ("branch.10", (9,), ()))


def test_a_guess_at_the_code_page_is_announced(tmp_path, caplog):
    read(tmp_path, CLEAN.encode("cp1252"))
    assert "case.m, line 18: not UTF-8" in caplog.text


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("branch.12", "there is no branch.12"),
        ("3-12", "2 circuits join 3-12"),
        ("70-9", "there is no branch 70-9"),
        ("brnach.2, branch.3", "'brnach.2' is not an element"),
        ("north", "names no element"),
    ],
)
def test_a_bad_outage_gets_its_line(tmp_path, entry, cause):
    with pytest.raises(opsbus.InputError, match=rf"list\.txt, line 2: .*{cause}"):
        outages(tmp_path, f"gen.1\n{entry}\n")
