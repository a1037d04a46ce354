import random

import numpy as np
import pytest
from scipy.io import savemat

import grids
import opsbus
import oracle
from opsbus.formats import mat_variables
from opsbus.formats.mat_file import is_mat, read_mat
from opsbus.formats.text import read_head

NAMES = ("Itá", "B", "C 1", "D", "E", "F", "G")


@pytest.fixture
def case(tmp_path):
    return oracle.load(grids.awkward(tmp_path))


def saved(tmp_path, variables, **options):
    savemat(tmp_path / "case.mat", variables, **options)
    return tmp_path / "case.mat"


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("struct", ["mpc", "results", None])
def test_a_mat_file_holds_the_same_case(tmp_path, case, struct, compressed):
    case["baseMVA"] = np.uint8(100)  # MATLAB stores whole numbers in the smallest type
    path = saved(tmp_path, {struct: case} if struct else case, do_compression=compressed)
    assert is_mat(read_head(path))
    assert not is_mat(read_head(tmp_path / "small.m"))
    network = read_mat(path)
    assert network.id == opsbus.read_case(tmp_path / "small.m").id
    assert (network.file_format, network.notices) == ("MATPOWER .mat", ())


@pytest.mark.parametrize("kind", [object, str])
def test_names_in_cells_or_in_a_matrix_of_characters(tmp_path, case, kind):
    path = saved(tmp_path, {"mpc": case | {"bus_name": np.array(NAMES, kind)}})
    assert read_mat(path).buses.name == NAMES


def test_pandapowers_extra_fields(tmp_path, case):
    extra = {"branch_g": np.full(11, 0.02), "svc": np.ones((1, 11)), "tcsc": np.ones((0, 17))}
    network = read_mat(saved(tmp_path, {"mpc": case | extra | {"internal": {"x": 1j}}}))
    assert network.branches.from_g[:2] == pytest.approx([0.01, 0.01 / 0.97**2])
    assert network.branches.to_g[:2] == pytest.approx([0.01, 0.01])
    assert [notice.partition(": ")[2][:19] for notice in network.notices] == ["mpc.svc is not read"]


def test_a_bad_value_gets_its_row(tmp_path, case):
    case["branch"][2, 1] = 99
    with pytest.raises(opsbus.InputError, match=r"case\.mat, branch row 3: branch tbus = 99"):
        read_mat(saved(tmp_path, {"mpc": case}))


def test_no_case_or_two(tmp_path, case):
    with pytest.raises(opsbus.InputError, match="no MATPOWER case; its variables: x"):
        read_mat(saved(tmp_path, {"x": 1}))
    with pytest.raises(opsbus.InputError, match=r"several cases \(summer, winter\)"):
        read_mat(saved(tmp_path, {"summer": case, "winter": case}))


def test_version_7_3_gets_advice(tmp_path):
    (tmp_path / "case.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert is_mat(read_head(tmp_path / "case.mat"))
    with pytest.raises(opsbus.InputError, match=r"version 7\.3 .*'-v7'"):
        read_mat(tmp_path / "case.mat")


def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(mat_variables, "MAX_FILE_BYTES", 2**20)
    path = saved(tmp_path, {name: np.zeros(10**5) for name in "ab"}, do_compression=True)
    with pytest.raises(opsbus.InputError, match="unpacks to more than the limit"):
        read_mat(path)


@pytest.mark.parametrize("compressed", [False, True])
def test_damage_gives_a_case_or_a_named_error(tmp_path, case, compressed):
    case["bus_name"] = np.array(NAMES, object)
    path = saved(tmp_path, {"mpc": case}, do_compression=compressed)
    clean, chance = path.read_bytes(), random.Random(1)
    for trial in range(300):
        start = chance.randrange(len(clean))
        path.write_bytes(clean[:start] + (chance.randbytes(1) + clean[start + 1 :]) * (trial > 50))
        try:
            read_mat(path)
        except opsbus.InputError as error:
            assert "case.mat" in str(error)
