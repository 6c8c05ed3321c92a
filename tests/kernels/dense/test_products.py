import ctypes

import numpy as np
import pytest

from karush_kernels.dense.blas import DGEMM, BlasRoutine
from karush_kernels.dense.products import PADDING, subtract_columns, subtract_dots, subtract_product

SHAPES = [(1, 1, 1), (5, 3, 2), (16, 4, 7), (17, 17, 3), (47, 30, 33), (300, 100, 90)]


def padded(matrix):
    """Column-major storage, followed by NaN that must not reach any result."""
    return np.r_[matrix.ravel(order="F"), np.full(PADDING, np.nan)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("blas", [False, True])
def test_product_matches_numpy_below_the_diagonal(shape, blas):
    rng, (m, n, k) = np.random.default_rng(0), shape
    C, L, d = rng.normal(size=(m + 2, n)), rng.normal(size=(m + 1, k)), rng.normal(size=k)
    stored, scratch = padded(C), np.full(n * k + PADDING, np.nan)
    subtract_product(stored, m + 2, padded(L), m + 1, d, shape, scratch, DGEMM.address * blas)
    C[:m] -= L[:m] * d @ L[:n].T
    found = stored[: C.size].reshape(C.shape, order="F")
    np.testing.assert_allclose(np.tril(found), np.tril(C), atol=1e-11)


@pytest.mark.parametrize("shape", SHAPES)
def test_products_with_vectors_match_numpy(shape):
    rng, (m, n, _) = np.random.default_rng(1), shape
    A, x, y = rng.normal(size=(m + 3, n)), rng.normal(size=n), rng.normal(size=m)
    forward, backward = y.copy(), x.copy()
    subtract_columns(forward, padded(A), m + 3, x)
    subtract_dots(backward, padded(A), m + 3, y)
    np.testing.assert_allclose(forward, y - A[:m] @ x, atol=1e-11)
    np.testing.assert_allclose(backward, x - A[:m].T @ y, atol=1e-11)


def test_a_blas_with_long_integers_is_not_used(monkeypatch):
    from scipy.linalg import cython_blas

    assert BlasRoutine("dgemm").address != 0
    new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    signature = b"void (char *, char *, int64_t *, int64_t *)"
    capsule = new(("PyCapsule_New", ctypes.pythonapi))(1, signature, None)
    monkeypatch.setitem(cython_blas.__pyx_capi__, "dgemm", capsule)
    assert BlasRoutine("dgemm").address == 0
