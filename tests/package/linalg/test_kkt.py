import sys

import numpy as np
import pytest
import scipy.sparse as sp

import karush
from karush.demo import heated_plate
from karush.linalg import memory
from karush.linalg.kkt import KKT, reduce


def analysed(P, A, ordering="auto", equalities=True):
    qp = karush.QP(P, np.zeros(A.shape[1]), A=A, l=0.0, u=0.0 if equalities else 1.0)
    return qp._problem, KKT(qp._problem, reduce(qp._problem), ordering)


def random_matrices(seed, n, m, density, curved):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, n)) * (rng.random((n, n)) < density) * curved
    return root.T @ root + np.eye(n), rng.normal(size=(m, n)) * (rng.random((m, n)) < density)


def check_against_dense(P, A, ordering, equalities=True):
    (m, n), rng = A.shape, np.random.default_rng(0)
    problem, kkt = analysed(P, A, ordering, equalities)
    sign = np.r_[np.ones(n), -np.ones(m)]
    for _ in range(2):  # The second factorization must owe nothing to the first.
        extra, b = sign * rng.uniform(0.5, 2, n + m), rng.normal(size=n + m)
        diagonal = np.r_[np.diag(P), np.zeros(m)] + extra
        assert kkt.factorize(problem, np.abs(sign), diagonal, 1e-300 * sign) == 0
        K = np.block([[P, A.T], [A, np.zeros((m, m))]]) + np.diag(extra)
        unrefined = kkt.solve(b, accuracy=1e10)
        np.testing.assert_allclose(unrefined, np.linalg.solve(K, b), atol=1e-9)
    assert (kkt.system.n, kkt.factor.negative) == (n + m, m)
    return kkt


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("ordering", ["auto", "amd", "metis"])
def test_random_systems_match_a_dense_solve(seed, ordering):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 200), rng.integers(0, 200)
    P, A = random_matrices(seed, n, m, rng.choice([0.005, 0.02, 0.1, 1]), seed % 2)
    check_against_dense(P, A, ordering, seed % 3 > 0)


def test_a_very_sparse_factor_is_all_simplicial():
    kkt = check_against_dense(np.eye(300), np.eye(299, 300) - np.eye(299, 300, 1), "auto")
    assert kkt.ordering == "amd" and kkt.factor.supernodes == 0


def test_large_fronts_go_to_the_blas():
    kkt = check_against_dense(*random_matrices(0, 900, 400, 0.01, True), "amd")
    assert kkt.factor.panels > kkt.factor.supernodes > 3 and "dgemm" in kkt.factor.references


@pytest.mark.parametrize(("n", "m", "curved", "border"), [(20, 700, 1, 700), (900, 150, 0, 900)])
def test_the_dense_path_eliminates_the_diagonal_block_first(n, m, curved, border):
    kkt = check_against_dense(*random_matrices(0, n, m, 1.0, curved), "auto", equalities=False)
    assert (kkt.ordering, kkt.factor.whole_border) == ("dense", border)


@pytest.mark.parametrize("ordering", ["auto", "amd"])
def test_the_stored_pattern_holds_a_dense_factors(ordering):
    P, A = random_matrices(1, 60, 30, 0.05 if ordering == "amd" else 1, True)
    _, kkt = analysed(P, A, ordering)
    matrix = kkt.pattern().toarray()
    L = np.linalg.cholesky(100 * np.eye(90) + matrix)
    assert not ((L != 0) & (kkt.factor_pattern().toarray() == 0)).any()


def test_refinement_removes_the_regularization():
    n = 200  # A A' has eigenvalues down to 3e-7, on both sides of the shift.
    A = np.eye(n - 2, n) - 2 * np.eye(n - 2, n, 1) + np.eye(n - 2, n, 2)
    problem, kkt = analysed(np.eye(n), A)
    sign = np.r_[np.ones(n), -np.ones(n - 2)]
    kkt.factorize(problem, np.abs(sign), np.maximum(sign, 0), 1e-6 * sign)
    K, b = np.block([[np.eye(n), A.T], [A, np.zeros((n - 2, n - 2))]]), np.abs(sign)
    assert abs(K @ kkt.solve(b, accuracy=1e10) - b).max() > 0.1
    assert abs(K @ kkt.solve(b, accuracy=1e-7) - b).max() < 2e-7


def test_a_zero_pivot_is_repaired_and_a_wrong_sign_is_counted():
    problem, kkt = analysed(np.eye(2), np.ones((2, 2)))
    sign = np.array([1.0, 1, -1, -1])
    kkt.factorize(problem, np.abs(sign), np.maximum(sign, 0), 1e-300 * sign)
    assert kkt.factor.repaired == 1
    np.testing.assert_allclose(kkt.solve(np.array([0.0, 0, 2, 2]))[:2], 1)
    assert kkt.factorize(problem, 0 * sign, np.array([1.0, -3, -1, -1]), 1e-9 * sign) == 1
    assert (kkt.system.n, kkt.factor.negative) == (4, 3)


def test_nested_dissection_is_taken_only_where_it_predicts_less_work(monkeypatch):
    line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(30, 30))
    cube = -sp.kronsum(sp.kronsum(line, line), line)
    costs = {name: analysed(cube, np.zeros((0, 27000)), name)[1] for name in ("amd", "auto")}
    assert costs["auto"].ordering == "metis"
    assert costs["auto"].factor_cost < costs["amd"].factor_cost
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert analysed(cube, np.zeros((0, 27000)))[1].ordering == "amd"
    with pytest.raises(ImportError, match="pip install pymetis"):
        analysed(cube, np.zeros((0, 27000)), "metis")


def test_a_factor_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 5e7)
    with pytest.raises(MemoryError, match=r"[\d,]+ entries and needs 0\.\d+ GB.*can have 0\.05 GB"):
        karush.QPSolver(heated_plate(300), method="interior-point", ordering="amd")


@pytest.mark.parametrize("length", [18, 30, 45])
def test_runs_of_long_single_columns_match_a_dense_solve(length):
    rng, A = np.random.default_rng(length), np.zeros((400, 900))
    for j in range(900):
        A[j // 3 + rng.choice(60, length, replace=False), j] = rng.normal(size=length) / length
    factor = check_against_dense(np.eye(900), A, "amd").factor
    assert (np.diff(factor.first)[factor.panels - factor.supernodes :] == 1).sum() > 500
