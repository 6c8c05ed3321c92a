import numpy as np
import pytest

from karush.linalg import memory
from karush.linalg.cholesky import from_factor, grown_factor, new_factor
from karush_kernels.dense import cholesky
from karush_kernels.dense import plane_rotations as rotations
from tests.checks import as_factor


def assert_factor_of(R, G):
    """R'R = G'G."""
    triangle = from_factor(R)
    np.testing.assert_allclose(triangle.T @ triangle, G.T @ G, atol=1e-11 * (1 + (G * G).sum()))


def start(rng, n):
    G = rng.normal(size=(n + 40, n))
    # What lies below the diagonal must never be read.
    return G, as_factor(np.linalg.qr(G, "r") + np.tril(np.full((n, n), np.nan), -1))


@pytest.mark.parametrize("n", [1, 2, 7, 8, 9, 33])
def test_solves(n):
    rng = np.random.default_rng(n)
    G, R = start(rng, n)
    b = rng.normal(size=n) * (rng.random(n) < 0.6)
    x = b.copy()
    rotations.solve_lower(R, x)
    rotations.solve_upper(R, x)
    np.testing.assert_allclose(G.T @ G @ x, b, atol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_a_long_run_of_every_change(seed):
    rng = np.random.default_rng(seed)
    G, R = start(rng, 2 * seed)
    for _ in range(100):
        n, change = R.order, rng.integers(3)
        if n == 0 or (change == 0 and n < 30):
            R = grown_factor(R) if n == R.room else R
            new = rng.normal(size=len(G))
            column = G.T @ new
            rotations.solve_lower(R, column)
            rotations.append_column(R, column, np.sqrt(new @ new - column @ column))
            G = np.c_[G, new]
        elif change == 1:
            rotations.delete_column(R, k := int(rng.integers(n)))
            G = np.delete(G, k, 1)
        else:
            k, v = int(rng.integers(n)), rng.uniform(-0.3, 0.3, n) * (rng.random(n) < 0.5)
            rotations.mix_column(R, k, v, np.zeros(n))
            G = G + np.outer(G[:, k], v)
        assert_factor_of(R, G)


@pytest.mark.parametrize("density", [0, 0.3, 1])
def test_a_rank_one_change(density):
    rng = np.random.default_rng(0)
    triangle = np.triu(rng.normal(size=(20, 20)))
    u, v = rng.normal(size=20) * (rng.random(20) < density), rng.normal(size=20)
    rotations.add_rank_one(R := as_factor(triangle), u, v)
    assert_factor_of(R, triangle + np.outer(u, v))


def test_a_deletion_mends_a_singular_factor():
    triangle = np.array([[2.0, 1, 1], [0, 3, 1], [0, 0, 0]])
    rotations.delete_column(R := as_factor(triangle), 0)
    assert_factor_of(R, triangle[:, 1:])
    assert from_factor(R).diagonal().min() > 0.1


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_rotations_neither_overflow_nor_underflow(size):
    rotations.delete_column(R := as_factor(size * np.array([[1.0, 3], [0, 4]])), 0)
    assert from_factor(R)[0, 0] == pytest.approx(5 * size, rel=1e-14, abs=0)


@pytest.mark.parametrize("n", [1, 5, 48, 49, 150])
def test_a_fresh_factor_leaves_out_dependent_columns(n):
    G, kept = np.random.default_rng(n).normal(size=(2 * n, n)), np.zeros(n, np.int32)
    dependent = np.arange(3, n, 7)
    G[:, dependent] = G[:, dependent - 1] - G[:, dependent - 3]
    R = as_factor(G.T @ G)
    for first in range(0, n, cholesky.PANEL):
        cholesky.factorize_panel(R, first, np.zeros(cholesky.SCRATCH))
    cholesky.drop_dependent(R, kept)
    assert kept[: R.order].tolist() == np.delete(np.arange(n), dependent).tolist()
    assert_factor_of(R, G[:, kept[: R.order]])


def test_a_factor_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e9)
    with pytest.raises(MemoryError, match=r"20,000 degrees of freedom.*block-lu"):
        new_factor(20_000)
