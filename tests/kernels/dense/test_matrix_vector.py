import numpy as np
import pytest

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.matrix_vector import add_columns, add_outer_product, find_dots
from karush_kernels.dense.transposition import is_symmetric, transpose

SHAPES = [(m, n) for m in (1, 3, 4, 8, 9, 16, 23, 33, 70) for n in (1, 2, 5, 32, 37)]


@kernel
def products(A: Floats, stride: int, x: Floats, y: Floats, dots: Floats) -> None:
    find_dots(dots, A, stride, y)
    add_columns(y, -2.0, A, stride, x)
    add_outer_product(A, stride, y, 3.0, x)


@kernel
def transposed(target: Floats, source: Floats, rows: int, columns: int) -> bool:
    transpose(target, source, rows, columns)
    return rows == columns >= 4 and is_symmetric(source, rows)


def test_products_match_numpy_and_keep_within_the_block():
    rng = np.random.default_rng(0)
    for m, n in SHAPES:
        A, x, y = rng.normal(size=(m, n)), rng.normal(size=n), rng.normal(size=m)
        stored = np.asfortranarray(np.r_[A, np.full((3, n), np.nan)])
        found, dots = np.r_[y, 7.0], np.empty(n)
        products(stored.ravel("F"), m + 3, x, found[:m], dots)
        np.testing.assert_allclose(dots, A.T @ y, atol=1e-13)
        np.testing.assert_allclose(found, np.r_[y - 2 * A @ x, 7.0], atol=1e-13)
        np.testing.assert_allclose(stored[:m], A + 3 * np.outer(found[:m], x), atol=1e-13)


def test_transposes_match_numpy():
    for m, n in SHAPES:
        source, target = np.arange(float(m * n)), np.zeros(m * n)
        transposed(target, source, m, n)
        assert np.array_equal(target.reshape(m, n), source.reshape(n, m).T)


@pytest.mark.parametrize("n", [4, 7, 33, 38])
def test_every_single_asymmetry_is_seen(n):
    P, scratch = np.add.outer(np.arange(n), np.arange(n)).astype(float), np.empty(n * n)
    assert transposed(scratch, P.ravel(), n, n)
    for i, j in np.argwhere(np.eye(n) == 0):
        P[i, j] += 1
        assert not transposed(scratch, P.ravel(), n, n)
        P[i, j] -= 1
