import os
import subprocess
import sys

import llvmlite.binding
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import grids
from opsbus.errors import NoSolutionError
from opsbus.numerics import block_lu
from opsbus.numerics.interior_point import minimise
from opsbus.numerics.lanes import WIDTH, zeros
from opsbus.numerics.problem import Constraint, Linear, Polynomials, Problem, Slope, Variables


def random_system(seed, size):
    """A block matrix in elimination order, dense and laid out, with its pattern."""
    random = np.random.default_rng(seed)
    first, second = random.integers(size, size=(2, 2 * size))
    first, second = first[first != second], second[first != second]
    order, pattern = block_lu.analyse(size, first, second)
    place = np.argsort(order)
    present = np.eye(size, dtype=bool)
    present[place[first], place[second]] = present[place[second], place[first]] = True
    dense = random.normal(size=(2 * size, 2 * size)) * np.kron(present, np.ones((2, 2)))
    dense += np.kron(
        np.eye(size), [[0, 4 * size], [-4 * size, 0]]
    )  # no pivot of one entry would do
    values = zeros(4 * pattern.block_count, ())
    rows, columns = np.nonzero(present)
    values.reshape(-1, 2, 2)[pattern.blocks(rows, columns)] = dense.reshape(size, 2, size, 2)[
        rows, :, columns
    ]
    block_lu.factorise(pattern, block_lu.Factors(values, values, np.ones(size, bool)))
    return dense, pattern, values, random


@given(st.integers(0, 1000), st.integers(1, 25))
def test_block_factors_solve_like_a_dense_solver(seed, size):
    dense, pattern, values, random = random_system(seed, size)
    right = random.normal(size=2 * size)
    x, transposed = right.copy(), right.copy()
    block_lu.solve(pattern, block_lu.Factors(values, values, np.ones(size, bool)), x)
    block_lu.solve_transposed(pattern, values, transposed)
    np.testing.assert_allclose(x, np.linalg.solve(dense, right), atol=1e-12)
    np.testing.assert_allclose(transposed, np.linalg.solve(dense.T, right), atol=1e-12)


@given(st.integers(0, 1000), st.integers(1, 25))
def test_half_of_a_symmetric_matrix_is_enough(seed, size):
    dense, pattern, _, random = random_system(seed, size)
    dense, values = dense + dense.T + 40 * np.eye(2 * size), zeros(4 * pattern.block_count, ())
    blocks = dense.reshape(size, 2, size, 2)
    rows, columns = np.nonzero(np.tril(blocks.any(axis=(1, 3))))
    values.reshape(-1, 2, 2)[pattern.blocks(rows, columns)] = blocks[rows, :, columns]
    block_lu.factorise_symmetric(pattern, values)
    x = (right := random.normal(size=2 * size)).copy()
    block_lu.solve(pattern, block_lu.Factors(values, values, np.ones(size, bool)), x)
    np.testing.assert_allclose(x, np.linalg.solve(dense, right), atol=1e-12)


@given(st.integers(0, 1000), st.integers(2, 25))
def test_lanes_that_change_one_pivot_share_the_rest(seed, size):
    dense, pattern, exact, random = random_system(seed, size)
    pivot, changes = random.integers(size), random.uniform(-2, 2, (4, WIDTH))
    own = zeros(len(exact), (WIDTH,), np.float32)
    factors = block_lu.Factors(exact.astype(np.float32), own, np.arange(size) == pivot)
    block_lu.reopen(pattern, factors, exact, np.zeros_like(exact))
    own[4 * pivot : 4 * pivot + 4] += changes
    block_lu.factorise(pattern, factors)
    x = zeros(2 * size, (WIDTH,), np.float32)
    x[:] = right = random.normal(size=x.shape)
    block_lu.solve(pattern, factors, x)
    assert not factors.is_own[:pivot].any()
    for lane in range(WIDTH):
        changed = dense.copy()
        changed[2 * pivot : 2 * pivot + 2, 2 * pivot : 2 * pivot + 2] += changes[:, lane].reshape(
            2, 2
        )
        np.testing.assert_allclose(x[:, lane], np.linalg.solve(changed, right[:, lane]), atol=1e-6)


@pytest.mark.parametrize(("processor", "features"), [("generic", ""), ("haswell", "+avx2,+fma")])
def test_the_kernels_are_right_on_a_processor_without_wide_vectors(processor, features):
    if features and not llvmlite.binding.get_host_cpu_features().get("avx2"):
        pytest.skip("this processor has no AVX2")
    test = "tests/test_contingency.py::test_double_outages_agree_with_pypower"
    environment = os.environ | {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": features}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", test]
    run = subprocess.run(command, env=environment, cwd=grids.ROOT, capture_output=True, text=True)
    assert "2 passed" in run.stdout, run.stdout


def pair(low=-10.0, high=10.0):
    return Variables("x", np.zeros(2), np.full(2, low), np.full(2, high))


def total(x):
    return Linear(1, [Slope(np.zeros(2, int), x.at(), np.ones(2))])


def test_an_equality_and_its_multiplier():
    # x² + 2y² with x + y = 3 is least at (2, 1), and falls by 4 for each unit the row is raised.
    x = pair()
    row = Constraint("sum", total(x), 3.0, 3.0)
    optimum = minimise(Problem([x], [row], [Polynomials(x, np.array([[0, 0], [0, 0], [1.0, 2]]))]))
    assert optimum.x[x] == pytest.approx([2, 1], abs=1e-6)
    assert optimum.multipliers[row] == pytest.approx([-4], abs=1e-5)


@pytest.mark.parametrize(("penalty", "each"), [(1.0, 0.5), (100.0, 2.0)])
def test_a_soft_row_holds_only_while_its_penalty_pays(penalty, each):
    x = pair()
    squares = Polynomials(x, np.array([[0, 0], [0, 0], [1.0, 1]]))
    optimum = minimise(
        Problem([x], [Constraint("sum", total(x), low=4.0, penalty=penalty)], [squares])
    )
    assert optimum.x[x] == pytest.approx([each, each], abs=1e-5)


def test_a_maximum_is_not_taken_for_a_minimum():
    x = pair(-1.0, 2.0)
    hill = Polynomials(x, np.array([[0, 0], [0, 0], [-1.0, -1]]))
    assert set(minimise(Problem([x], [], [hill])).x[x].round(5)) <= {-1, 2}


def test_limits_in_conflict_give_no_answer():
    x = pair(0.0, 1.0)
    with pytest.raises(NoSolutionError, match="no feasible point"):
        minimise(Problem([x], [Constraint("sum", total(x), 3.0, 3.0)], [Linear.of(x.at())]))
