"""The sparse factorisation, against NumPy's dense solves and eigenvalues."""

import numba
import numpy as np
import pytest
from scipy import sparse

from dmpc_pyomo.solvers.ldl import lanes
from dmpc_pyomo.solvers.ldl.analysis import front_tree
from dmpc_pyomo.solvers.ldl.dense import subtract_product
from dmpc_pyomo.solvers.ldl.factors import factorise


def saddle_points(seed, members=3):
    """Like matrices [[H, J'], [J, -D]], with an H that is indefinite and has zeros on its diagonal."""
    random = np.random.default_rng(seed)
    variables = random.integers(1, 150)
    rows = random.integers(0, variables + 1)
    hessian = sparse.random_array((variables, variables), density=min(1, 1.5 / variables), rng=random)
    jacobian = sparse.random_array((rows, variables), density=min(1, 2 / variables), rng=random)
    jacobian += sparse.eye_array(rows, variables)
    size = variables + rows
    entries = np.hstack([hessian.nonzero(), np.add(jacobian.nonzero(), [[variables], [0]]), [np.arange(size)] * 2])
    values = random.normal(size=(members, entries.shape[1]))
    values[:, -size:] *= random.choice([0, 1e-10, 1, 1e10], (members, size), p=[0.3, 0.2, 0.4, 0.1])
    values[:, -size + rows : values.shape[1] - rows] += 1e-3  # the variables with no row of their own
    return entries, values, size


def dense(entries, values, size):
    half = sparse.coo_array((values, tuple(entries)), (size, size)).toarray()
    return half + half.T - np.diag(half.diagonal())


def factors_of(entries, values, size, groups=None):
    tree = front_tree(entries, np.arange(size) if groups is None else groups)
    return factorise(tree, values, np.ones((len(values), size)))


@pytest.mark.parametrize("seed", range(40))
def test_solves_and_inertia_are_those_of_the_dense_matrix(seed):
    entries, values, size = saddle_points(seed)
    random = np.random.default_rng(seed)
    factors = factors_of(entries, values, size, random.integers(0, size, size) if seed % 2 else None)
    right = random.normal(size=(len(values), size))
    for own, wanted, found, negatives in zip(
        values, right, factors.solve(right), factors.negative_eigenvalues, strict=True
    ):
        matrix = dense(entries, own, size)
        scales = np.maximum(np.abs(matrix.diagonal()), 1) ** -0.5
        eigenvalues = np.linalg.eigvalsh(matrix * scales * scales[:, None])
        assert np.abs(scales * (matrix @ found - wanted)).max() <= 1e-9 * np.abs(found / scales).max()
        assert (eigenvalues < -1e-11).sum() <= negatives <= (eigenvalues < 1e-11).sum()


@pytest.mark.parametrize("columns", [1, 7, 8, 43])
@pytest.mark.parametrize("seed", range(10))
def test_the_projected_inverse_is_that_of_solves(seed, columns):
    entries, values, size = saddle_points(seed)
    factors = factors_of(entries, values, size)
    random = np.random.default_rng(seed)
    places = np.array([random.integers(0, size, 2 * columns), random.integers(0, columns, 2 * columns)])
    numbers = random.normal(size=(len(values), 2 * columns))
    outer = np.array([sparse.coo_array((own, tuple(places)), (size, columns)).toarray() for own in numbers])
    solved = np.stack([factors.solve(outer[:, :, column]) for column in range(columns)], axis=2)
    expected = outer.transpose(0, 2, 1) @ solved
    found = factors.project_inverse(places, numbers, columns)
    assert found == pytest.approx(expected, abs=1e-8 * np.abs(expected).max())


def test_scales_change_no_solution():
    entries, values, size = saddle_points(3, members=1)
    tree = front_tree(entries, np.arange(size))
    right = np.ones((1, size))
    scaled = factorise(tree, values, np.random.default_rng(0).uniform(0.1, 10, (1, size)))
    assert scaled.solve(right) == pytest.approx(factors_of(entries, values, size).solve(right), rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("spoiled", [0.0, np.nan, np.inf])
def test_a_bad_member_is_marked_and_spoils_no_other(spoiled):
    entries = np.array([[0, 0, 1], [0, 1, 1]])
    factors = factors_of(entries, np.array([[spoiled, spoiled, 1.0], [0.0, 2.0, 0.0]]), 2)
    assert np.isnan(factors.negative_eigenvalues[0]) and factors.negative_eigenvalues[1] == 1
    assert factors.solve(np.ones((2, 2)))[1] == pytest.approx([0.5, 0.5])


def test_many_flat_variables_around_one_row_keep_the_fronts_small():
    count = 5000
    entries = np.hstack([[np.arange(count), np.full(count, count)], [np.arange(count + 1)] * 2])
    values = np.concatenate([np.ones(count), np.full(count, 1e-8), [0.0]])[None]
    factors = factors_of(entries, values, count + 1)
    assert factors.negative_eigenvalues == [1]
    assert len(factors.storage.lower) < 100 * count
    assert factors.solve(np.eye(1, count + 1, count))[0, :count] == pytest.approx(1 / count)


def test_a_matrix_may_be_empty():
    factors = factors_of(np.empty((2, 0), int), np.empty((1, 0)), 0)
    assert factors.negative_eigenvalues == [0] and factors.solve(np.empty((1, 0))).shape == (1, 0)


@pytest.mark.parametrize("short", ["padded_size", "largest_front"])
def test_arrays_that_prove_too_small_are_enlarged(short):
    entries, values, size = saddle_points(5)
    tree = front_tree(entries, np.arange(size))
    ones = np.ones((len(values), size))
    cramped = factorise(tree._replace(waiting_size=1, **{short: 1}), values, ones)
    assert np.array_equal(cramped.solve(ones), factorise(tree, values, ones).solve(ones))


def test_no_result_depends_on_what_new_arrays_hold(monkeypatch):
    entries, values, size = saddle_points(5)
    tree = front_tree(entries, np.arange(size))
    ones = np.ones((len(values), size))
    places = np.array([np.arange(size), np.arange(size) % 11])
    clean = factorise(tree, values, ones)
    expected = clean.solve(ones), clean.project_inverse(places, ones, 11)
    monkeypatch.setattr(np, "empty", lambda shape, kind=float: np.full(shape, np.nan if kind is float else 7, kind))
    dirty = factorise(tree, values, ones)
    assert np.array_equal(dirty.solve(ones), expected[0])
    assert np.array_equal(dirty.project_inverse(places, ones, 11), expected[1])


def every_operation(flat, first):
    matrix = lanes.matrix_at(flat, 3, 2, 2 * lanes.LANES)
    one = lanes.load(matrix, 0, 1)
    other = lanes.from_lane(lanes.load(matrix, 1, 0), first)
    lanes.store(matrix, 1, 1, lanes.unless_below(one * other - 2.0 * one, abs(one), 0.5) + lanes.repeated(3.0))
    return lanes.total(other)


def test_compiled_blocks_are_those_of_numpy():
    compiled = numba.njit(every_operation)
    for first in (-20, 0, 3, lanes.LANES, 20):
        found, expected = np.tile(np.random.default_rng(0).normal(size=5 * lanes.LANES), (2, 1))
        assert compiled(found, first) == pytest.approx(every_operation(expected, first))
        assert found == pytest.approx(expected)
    with pytest.raises(IndexError):
        compiled(np.zeros(4 * lanes.LANES), 0)


def test_a_block_beyond_its_row_is_caught_when_bounds_are_checked():
    checked = numba.njit(lambda matrix: lanes.total(lanes.load(matrix, 0, 1)), boundscheck=True)
    with pytest.raises(IndexError):
        checked(np.zeros((2, lanes.LANES)))


@pytest.mark.slow
def test_a_product_is_subtracted_from_its_rows_alone():
    compiled = numba.njit(lambda *arguments: subtract_product(*arguments))
    size = 2 * lanes.LANES
    left, right = np.random.default_rng(0).normal(size=(2, 5, size))
    for start, end in [(0, size), (3, size - 2), (4, 4)]:
        expected = np.zeros((size, size))
        expected[start:end] = -(left[:3].T @ right[:3])[start:end]
        for is_triangle, wanted in [(False, np.array), (True, np.triu)]:
            target = np.zeros((size + lanes.LANES, size + lanes.LANES))
            compiled(target, 1, left, right[:3], start, end, is_triangle)
            assert wanted(target) == pytest.approx(wanted(np.pad(expected, (lanes.LANES, 0))))
