import numpy as np
import pytest

from karush.linalg.lu import from_columns
from karush_kernels.qp.active.column_appends import (
    append_column,
    subtract_combination,
    subtract_dots,
)
from karush_kernels.qp.active.pricing import price
from karush_kernels.qp.active.ratio_test import ratio_test
from karush_kernels.qp.active.state import Direction, Limits, Prices
from karush_kernels.sparse.columns import Columns, SparseVector


def blocked(values, moves, longest=np.inf):
    """The ratio test on values that must stay within [0, 1]."""
    limits, direction = Limits(len(values)), Direction(len(values))
    limits.value[:], limits.ceiling[:], direction.move[:] = values, 1.0, moves
    limits.tolerance, limits.growth, limits.pivot_tolerance = 1e-6, 1e-10, 1e-9
    direction.size = np.abs(moves).max()
    return ratio_test(limits, direction, longest)


@pytest.mark.parametrize("seed", range(10))
def test_without_ties_it_is_the_textbook_ratio_test(seed):
    rng = np.random.default_rng(seed)
    values, moves = rng.random(37), rng.normal(size=37)
    ratios = np.where(moves > 0, 1 - values, -values) / moves
    assert blocked(values, moves) == (ratios.argmin(), pytest.approx(ratios.min()))
    assert blocked(values, moves, ratios.min() / 2) == (-1, ratios.min() / 2)


def test_a_near_tie_goes_to_the_larger_pivot():
    assert blocked([1e-9, 1e-5, 0.5], [-1e-3, -1.0, 1.0]) == (1, pytest.approx(1e-5))


def test_a_degenerate_step_is_positive_and_rounding_blocks_nothing():
    blocker, step = blocked([0.0, -5e-7], [-2.0, -1.0])
    assert blocker == 0 and 0 < step < 1e-9
    assert blocked([0.0, 0.5], [-1e-13, 1.0]) == (1, 0.5)


def test_pricing_weighs_wrong_signs_only():
    prices = Prices(5)
    prices.tolerance, prices.weight[:] = 1e-6, 1.0
    prices.side[:], prices.multiplier[:] = [-1, 1, 0, 3, -1], [-9, -2, 9, 9, 3]
    assert price(prices) == 4
    prices.weight[4] = 4.0
    assert price(prices) == 1
    prices.multiplier[[1, 4]] = 1e-7
    assert price(prices) == -1


def sparse_vector(values):
    vector, places = SparseVector(len(values)), np.flatnonzero(values)
    vector.value[:], vector.index[: len(places)], vector.count = values, places, len(places)
    return vector


@pytest.mark.parametrize("density", [0.05, 0.9])
def test_appended_columns_multiply_as_their_dense_matrix_does(density):
    rng, store = np.random.default_rng(0), Columns(6, 600)
    Y = rng.normal(size=(100, 7)) * (rng.random((100, 7)) < density)
    store.rows, x, in_use = 100, Y[:, 6], np.array([0, 2, 5], np.int32)
    for column in Y.T[:6]:
        append_column(store, sparse_vector(column))
    np.testing.assert_array_equal(from_columns(store).toarray(), Y[:, :6])
    weights, vector = np.ones(3), sparse_vector(x)
    subtract_dots(weights, store, in_use, vector)
    np.testing.assert_allclose(weights, 1 - x @ Y[:, in_use])
    subtract_combination(vector, store, in_use, weights)
    np.testing.assert_allclose(vector.value, x - Y[:, in_use] @ weights)
    assert sorted(vector.index[: vector.count]) == list(np.flatnonzero(vector.value))
