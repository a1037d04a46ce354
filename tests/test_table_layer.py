"""What all tables share: decoding, numbers, workbooks and writing. And outage lists as tables."""

import math
import random
import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pytest

import grids
import opsbus
from opsbus.formats import table_writer
from opsbus.formats.outage_list import read_outages
from opsbus.formats.supplement import supplemented
from opsbus.formats.table_writer import check_output, write_tables
from opsbus.formats.tables import read_table
from opsbus.formats.text import decode, read_text


@pytest.fixture
def network(tmp_path):
    network = opsbus.read_case(grids.awkward(tmp_path))
    circuits = ("1", "1", "1", "BL", "2", *"111111")
    return replace(network, branches=replace(network.branches, circuit=circuits))


def file(tmp_path, content, name="t.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def workbook(tmp_path, *rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    return tmp_path / "t.xlsx"


def test_a_code_page_can_be_stated(tmp_path, monkeypatch, caplog):
    path = file(tmp_path, "a\nЮг".encode("cp1251"))
    assert "line 2: not UTF-8" in decode(path).guess
    monkeypatch.setenv("OPSBUS_ENCODING", "cp1251")
    assert (read_text(path), caplog.text) == ("a\nЮг", "")
    assert read_text(file(tmp_path, "Itá", "clean.txt")) == "Itá"
    for name, cause in (("klingon", "is not a code page"), ("ascii", "line 2: this is neither")):
        monkeypatch.setenv("OPSBUS_ENCODING", name)
        with pytest.raises(opsbus.InputError, match=cause):
            read_text(path)


@pytest.mark.parametrize(
    ("table", "number"),
    [
        ("a,b\n1.025,0", 1.025),
        ("a;b\n1,025;0", 1.025),
        ("a;b\n1.025;0.5", 1.025),
        ("a\tb\n1,025\t0,5", 1.025),
        ('a,b\n"1,234.5",0', 1234.5),
        ("a;b\n−1.234,5;0", -1234.5),
        ("a;b\n1\xa0234,5;0", 1234.5),
        ("a;b\n1.025;0,5", "ambiguous"),
        ("a\tb\n1,025\t0.5", "ambiguous"),
        ('a,b\n"1,025",0', "ambiguous"),
        ("a,b\n1_0,0", "not a number"),
        ('a,b\n1,"north\n2,south', "never closed"),
    ],
)
def test_a_number_is_read_right_or_refused(tmp_path, table, number):
    def first():
        return next(iter(read_table(file(tmp_path, table), "a"))).number("a")

    if isinstance(number, str):
        with pytest.raises(opsbus.InputError, match=f"line 2: .*{number}"):
            first()
    else:
        assert first() == number


def test_a_formula_without_a_result_is_not_an_empty_cell(tmp_path):
    with pytest.raises(opsbus.InputError, match="formula in cell B2 has no stored result"):
        read_table(workbook(tmp_path, ["a", "b"], [1, "=A2*2"]), "a")


def test_a_workbook_that_understates_its_size_loses_no_rows(tmp_path):
    path = workbook(tmp_path, ["a", "b"], [1, 2], [3, 4])
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / "u.xlsx", "w") as copy:
        for name in source.namelist():
            copy.writestr(name, source.read(name).replace(b"A1:B3", b"A1:B2"))
    assert [row.number("a") for row in read_table(tmp_path / "u.xlsx", "a")] == [1, 3]


OUTAGES = ("Itá", (3,), (2,)), ("branch.10", (9,), ())
OUTAGE_ROWS = [
    ["Summer 2026"],
    ["Name", "From Bus", "To Bus", "Ckt", "Bus", "Unit"],
    ["Itá", 12, 3, "bl", None, None],
    ["Itá", None, None, None, 3, 2],
    [None, 8, 41, None, None, None],
]
OUTAGE_TABLE = "\n".join(";".join(str(cell or "") for cell in row) for row in OUTAGE_ROWS)


@pytest.mark.parametrize(
    "content",
    [
        "Itá: 3-12-BL + gen.3-2\nbranch.8-41\n",
        "Outages of summer 2026\n\nItá, 3-12-bl, gen.3\n8-41\n",
        "Study 7, north\nname,elements,since\nItá,3-12-BL gen.3,2024-03-01\n,8-41,\n",
        OUTAGE_TABLE,
        OUTAGE_ROWS,
        [["Itá", "3-12-BL", "gen.3"], ["8-41"]],
    ],
)
def test_an_outage_list_in_any_form(tmp_path, network, content):
    path = file(tmp_path, content) if isinstance(content, str) else workbook(tmp_path, *content)
    assert read_outages(path, network) == OUTAGES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("brnach 7\ngen.1", "line 1: .*names no element"),
        ("branch.1\nname,element\na,gen.1", "line 1: this outage is above the header"),
        ("name,element\na,12-Aug", "line 2: '12-Aug' is a date"),
        ("name,bus\na,3", "line 2: 'a' names no element"),
        ("name,branch\na,1\nb,2\na,3", "line 4: the name 'a' is used for two"),
    ],
)
def test_an_outage_is_never_dropped(tmp_path, network, content, cause):
    with pytest.raises(opsbus.InputError, match=cause):
        read_outages(file(tmp_path, content), network)


@pytest.mark.parametrize("is_workbook", [False, True])
def test_damage_gives_a_result_or_a_named_error(tmp_path, network, is_workbook):
    units = b"gen;bus;c1;pmax;may_move;branch;rate_a\n1;70;2,5;300;sim;;\n;;;;;3-12-BL;90\n"
    tables = {supplemented: units, lambda n, path: read_outages(path, n): OUTAGE_TABLE.encode()}
    chance = random.Random(1)
    for read, table in tables.items():
        rows = [row.split(";") for row in table.decode().split("\n")]
        clean = workbook(tmp_path, *rows).read_bytes() if is_workbook else table
        for _ in range(30 if is_workbook else 300):
            start = chance.randrange(len(clean))
            patch = bytes(chance.choices(b'019-.,;"\n\0\xff e#', k=chance.randrange(3)))
            rest = clean[start + chance.choice([0, 1, 2, len(clean)]) :]
            try:
                read(network, file(tmp_path, clean[:start] + patch + rest, "damaged"))
            except opsbus.InputError as error:
                assert "damaged" in str(error)


TEXTS = ["=1+1", "+A1", "-x", "@SUM(A1)", "\t=1", "#N/A", "Itá"]
NUMBERS = [np.float64(-2.5), np.int64(3), None, math.nan, -math.inf]


def test_a_workbook_has_a_sheet_for_each_table(tmp_path):
    tables = {"text": (["=h"], ([text] for text in TEXTS)), "a/b": (list("abcde"), [NUMBERS])}
    assert write_tables(tmp_path / "out.XLSX", tables) == [tmp_path / "out.XLSX"]
    book = openpyxl.load_workbook(tmp_path / "out.XLSX")
    sheet = book["text"]
    assert [(c.value, c.data_type) for c in sheet["A"]] == [(t, "s") for t in ["=h", *TEXTS]]
    assert (sheet["A1"].font.bold, sheet.freeze_panes) == (True, "A2")
    assert [cell.value for cell in book["a_b"][2]] == [-2.5, 3, None, None, "-inf"]


def test_a_long_table_continues_on_further_sheets(tmp_path, monkeypatch):
    monkeypatch.setattr(table_writer, "SHEET_ROWS", 3)
    write_tables(tmp_path / "out.xlsx", {"n": (["k"], [[k] for k in range(4)])})
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    found = {sheet.title: [cell.value for cell in sheet["A"]] for sheet in book}
    assert found == {"n": ["k", 0, 1], "n (2)": ["k", 2, 3]}


def test_csv_has_a_file_for_each_table(tmp_path):
    tables = {"text": (["h"], [[text] for text in TEXTS]), "more": (list("abcde"), [NUMBERS])}
    first, second = write_tables(tmp_path / "out.csv", tables)
    assert (first.name, second.name) == ("out.csv", "out.more.csv")
    assert first.read_text("utf-8") == "\ufeffh\n'=1+1\n'+A1\n'-x\n'@SUM(A1)\n'\t=1\n#N/A\nItá\n"
    assert second.read_text("utf-8-sig") == "a,b,c,d,e\n-2.5,3,,,'-inf\n"


@pytest.mark.parametrize(("name", "cause"), [("a.xls", "must end in"), ("no/a.csv", "no folder")])
def test_a_bad_output_is_refused_early(tmp_path, name, cause):
    with pytest.raises(opsbus.InputError, match=cause):
        check_output(tmp_path / name)
