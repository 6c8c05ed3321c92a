import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from karush.linalg import memory
from karush.linalg.lu import as_columns
from karush.linalg.pivoted_ldl import PivotedLDL
from karush_kernels.compiler import Floats, kernel
from karush_kernels.sparse.pivoted.factor import PivotedFactor, solve_pivoted

SIZES = 2, 7, 25, 60, 150


def dense_inertia(K):
    values = np.linalg.eigvalsh(K.toarray())
    noise = 1e-13 * np.abs(values).max()
    return (values > noise).sum(), (values < -noise).sum(), (np.abs(values) <= noise).sum()


def factorized(K, **options):
    ldl = PivotedLDL(K.shape[0], 0)  # With no room at first, so that it must grow.
    return ldl, ldl.factorize(as_columns(K), **options)


def check_solve(ldl, K, tolerance=1e-10):
    b = K @ np.random.default_rng(0).normal(size=K.shape[0])
    x = ldl.solve(b)
    assert np.abs(K @ x - b).max() <= tolerance * (abs(K) @ np.abs(x)).max()


def sparse_normal(rng, m, n, per_row=3):
    return sp.csr_array(rng.normal(size=(m, n)) * (rng.random((m, n)) < per_row / n))


def kkt(H, A):
    return sp.block_array([[H, A.T], [A, None]], format="csc")


def random_kkt(rng, n):
    H, m = sparse_normal(rng, n, n, 1), n // 2
    H = H + H.T + sp.diags_array(rng.normal(size=n))
    return kkt(H, sparse_normal(rng, m, n) + sp.eye_array(m, n))


def control_kkt(stages, curvature):
    """A double integrator, whose controls' effects never die out."""
    step = sp.csr_array([[1, 0.1, 0], [0, 1, 0.1]])
    A = sp.kron(sp.eye_array(stages, stages + 1), step)
    A = sp.csr_array(A - sp.kron(sp.eye_array(stages, stages + 1, k=1), sp.eye_array(2, 3)))
    A.eliminate_zeros()
    return kkt(sp.diags_array(np.resize(curvature, A.shape[1])), A)


@pytest.mark.parametrize(
    ("matrix", "inertia"),
    [
        (np.zeros((0, 0)), (0, 0, 0)),
        ([[0]], (0, 0, 1)),
        ([[-3]], (0, 1, 0)),
        ([[0, 1], [1, 0]], (1, 1, 0)),
        ([[1, 1], [1, 1]], (1, 0, 1)),
        ([[1e-300, 0], [0, -1e300]], (1, 1, 0)),
        ([[0, 1, 1], [1, 0, 1], [1, 1, 0]], (1, 2, 0)),
        (np.zeros((50, 50)), (0, 0, 50)),
    ],
)
def test_known_inertias(matrix, inertia):
    assert factorized(sp.csc_array(np.array(matrix, float)))[1] == inertia


@pytest.mark.parametrize("threshold", [0.01, 0.5])
@pytest.mark.parametrize("n", SIZES)
def test_random_kkt_matrices(n, threshold, monkeypatch):
    monkeypatch.setattr("karush.linalg.pivoted_ldl._THRESHOLD", threshold)
    rng = np.random.default_rng(n)
    for _ in range(10):
        K = random_kkt(rng, n)
        ldl, inertia = factorized(K)
        assert inertia == dense_inertia(K)
        b = rng.normal(size=K.shape[0])
        expected = np.linalg.solve(K.toarray(), b)
        assert np.abs(ldl.solve(b) - expected).max() <= 1e-8 * np.abs(expected).max()


@pytest.mark.parametrize("n", SIZES)
def test_zero_diagonals(n):
    rng = np.random.default_rng(n)
    for per_row in (2, 4, 8, n):
        upper = sp.triu(sparse_normal(rng, n, n, per_row), 1)
        K = upper + upper.T
        ldl, inertia = factorized(K)
        assert inertia == dense_inertia(K)
        check_solve(ldl, K)


@pytest.mark.parametrize("n", SIZES)
def test_dependent_constraints_and_singular_hessians(n):
    rng = np.random.default_rng(n)
    for _ in range(10):
        A, root = sparse_normal(rng, n // 2, n), sparse_normal(rng, n // 3 + 1, n)
        A = sp.vstack([A, sparse_normal(rng, n // 4 + 1, n // 2, 2) @ A])
        K = kkt(root.T @ sp.diags_array(rng.choice([-1.0, 1.0], root.shape[0])) @ root, A)
        ldl, inertia = factorized(K)
        assert inertia == dense_inertia(K)
        check_solve(ldl, K)


@pytest.mark.parametrize("n", SIZES)
def test_scaling_keeps_the_inertia(n):
    rng = np.random.default_rng(n)
    for _ in range(10):
        K = random_kkt(rng, n)
        scale = sp.diags_array(10 ** rng.uniform(-4, 4, K.shape[0]))
        assert factorized(scale @ K @ scale * 10 ** rng.uniform(-99, 99))[1] == dense_inertia(K)


@pytest.mark.parametrize("n", SIZES)
def test_a_tiny_hessian_is_not_taken_for_zero(n):
    K = random_kkt(np.random.default_rng(n), n)
    assert factorized(kkt(1e-18 * K[:n, :n], K[n:, :n]))[1] == dense_inertia(K)


@pytest.mark.parametrize("n", SIZES)
def test_barrier_diagonals_on_one_pattern(n):
    rng = np.random.default_rng(n)
    A = sparse_normal(rng, n // 2, n) + sp.eye_array(n // 2, n)
    ldl = PivotedLDL(n + n // 2, 0)
    for _ in range(10):
        K = kkt(sp.diags_array(10 ** rng.uniform(-10, 10, n)), A)
        assert ldl.factorize(as_columns(K), same_pattern=True) == (n, n // 2, 0)
        check_solve(ldl, K)


@pytest.mark.parametrize(
    "curvature", [[1.0], [1e-8], [0, 0, 1e-6], [1, 1, 1e-9], [1] + [1e-8] * 2999]
)
def test_delays_do_not_run_along_a_horizon(curvature):
    K = control_kkt(1000, np.array(curvature, float))
    ldl, inertia = factorized(K)
    assert inertia[1] == 2000
    assert inertia[2] == (2 if curvature[0] == 0 else 0)
    assert ldl.factor.start[ldl.factor.steps] < 20 * K.shape[0]
    check_solve(ldl, K)


def test_unstable_dynamics_with_little_curvature():
    rng, stages = np.random.default_rng(0), 400
    step = np.c_[np.eye(10) + 0.05 * rng.normal(size=(10, 10)), rng.normal(size=(10, 5))]
    A = sp.kron(sp.eye_array(stages, stages + 1), step, format="csr")
    A -= sp.kron(sp.eye_array(stages, stages + 1, k=1), sp.eye_array(10, 15), format="csr")
    H = sp.diags_array(rng.normal(size=A.shape[1]))
    ldl, inertia = factorized(kkt(1e-6 * H, A))
    assert inertia == factorized(kkt(H, A))[1]
    assert inertia[2] == 0
    check_solve(ldl, kkt(1e-6 * H, A))


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("curvature", [0.0, 1e-6, 1.0])
def test_dense_rows_keep_the_factor_sparse(curvature, rows):
    rng, n = np.random.default_rng(rows), 2000
    diagonal = curvature * 10 ** rng.uniform(-4, 0, n)
    K = kkt(sp.diags_array(diagonal), sp.csr_array(rng.normal(size=(rows, n))))
    ldl, inertia = factorized(K)
    assert inertia == ((n, rows, 0) if curvature else (rows, rows, n - rows))
    assert ldl.factor.room < 60 * n
    check_solve(ldl, K)


def test_a_front_large_enough_for_the_blas_pickles():
    rng = np.random.default_rng(0)
    H = rng.normal(size=(300, 300))
    K = kkt(sp.csr_array(H + H.T), sp.csr_array(rng.normal(size=(100, 300))))
    ldl, inertia = factorized(K)
    twin = pickle.loads(pickle.dumps(ldl))
    assert inertia == dense_inertia(K)
    check_solve(twin, K)
    assert twin.factorize(as_columns(-K), same_pattern=True) == (inertia[1], inertia[0], 0)
    check_solve(twin, -K)
    check_solve(ldl, K)


def test_sizes_and_row_orders_may_change():
    rng, ldl = np.random.default_rng(0), PivotedLDL(300, 100)
    for n in (100, 4, 200, 30, 2, 100):
        K = random_kkt(rng, n)
        shuffle = rng.permutation(K.shape[0])
        K = K[shuffle][:, shuffle]
        assert ldl.factorize(as_columns(K)) == dense_inertia(K)
        check_solve(ldl, K)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("n", [6, 80])
def test_rows_that_are_not_finite_are_zero_pivots(n, bad):
    K = random_kkt(np.random.default_rng(n), n).toarray()
    K[0, 0] = K[1, 3] = K[3, 1] = bad
    ldl, inertia = factorized(sp.csc_array(K))
    K[[0, 1, 3]] = K[:, [0, 1, 3]] = 0
    assert inertia == dense_inertia(sp.csc_array(K))
    check_solve(ldl, sp.csc_array(K))


@kernel
def solve_twice(factor: PivotedFactor, x: Floats) -> None:
    solve_pivoted(factor, x)
    solve_pivoted(factor, x)


def test_kernels_can_solve():
    ldl, _ = factorized(sp.csc_array([[0, 2.0], [2.0, 0]]))
    x = np.array([4.0, 8.0])
    solve_twice(ldl.factor, x)
    assert list(x) == [1, 2]


def test_a_factor_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e6)
    rng, n = np.random.default_rng(0), 10_000
    K = sp.coo_array((np.ones(5 * n), rng.integers(n, size=(2, 5 * n))), shape=(n, n))
    with pytest.raises(MemoryError, match="factor has"):
        factorized(K + K.T)


def test_bad_arguments_are_refused():
    identity = as_columns(sp.eye_array(3))
    with pytest.raises(ValueError, match="room for 2"):
        PivotedLDL(2, 4).factorize(identity)
    with pytest.raises(ValueError, match="shape"):
        factorized(sp.eye_array(3))[0].solve(np.ones(2))
