import numpy as np
import pytest

from karush_kernels.dense.lu_update import DenseLU, append, delete, solve_dense


@pytest.mark.parametrize("density", [0.2, 1.0])
def test_the_factors_follow_any_appends_and_deletions_through_singular_matrices(density):
    rng, lu, C = np.random.default_rng(0), DenseLU(20, 400), np.zeros((0, 0))
    for _ in range(400):
        k = len(C)
        if k == 20 or (k > 0 and rng.random() < 0.45):
            delete(lu, gone := rng.integers(k))
            C = np.delete(np.delete(C, gone, 0), gone, 1)
        else:
            column, row = rng.normal(size=(2, k + 1)) * (rng.random((2, k + 1)) < density)
            append(lu, column, row)
            C = np.r_[np.c_[C, column[:k]], [row]]
        k = len(C)
        L, U = (part.reshape(20, 20)[:k, :k] for part in (lu.L, lu.U))
        np.testing.assert_allclose(L @ C, np.triu(U), atol=1e-9)
        if k and np.linalg.cond(C) < 1e4:
            x = rng.normal(size=k)
            solve_dense(lu, b := C @ x)
            np.testing.assert_allclose(b, x, atol=1e-6)
