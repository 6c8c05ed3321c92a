from types import SimpleNamespace

import numpy as np
import pytest

from karush.linalg.lu import as_columns
from karush.linalg.updated_kkt import BACKENDS, UpdatedKKT, UpdateOptions
from karush_kernels.qp.active.block_lu import cancel_inside, check_limits, toggle


def saddle(rng, n, m, rank=None):
    root = rng.normal(size=(rank or n, n)) * (rng.random((rank or n, n)) < 0.2)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.4)
    return np.block([[root.T @ root + (rank is None) * np.eye(n), A.T], [A, np.zeros((m, m))]])


def started(M, n, inside, **options):
    kkt = UpdatedKKT(as_columns(M), n, UpdateOptions(**options))
    kkt.updates.inside[:] = inside
    kkt.factorize(trusted=False)
    return kkt


def assert_solves(kkt, M, rng):
    inside = kkt.updates.inside.astype(bool)
    b, w = rng.normal(size=len(M)), np.zeros(len(M))
    t = -b
    for _ in range(1 + 2 * (kkt.options.linear_solver == "ldl")):
        cancel_inside(kkt.updates, w, t)
    expected = np.linalg.solve(M[np.ix_(inside, inside)], b[inside])
    np.testing.assert_allclose(w[inside], expected, atol=1e-7 * abs(expected).max(initial=1))
    np.testing.assert_allclose(t, M @ w - b, atol=1e-7)
    assert not w[~inside].any()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("separate", [None, False])
@pytest.mark.parametrize("solver", BACKENDS)
def test_after_any_updates_a_solve_matches_the_dense_current_matrix(solver, separate, seed):
    rng, n, m = np.random.default_rng(seed), 25, 12
    M = saddle(rng, n, m)
    options = {"linear_solver": solver, "separate_solves": separate, "max_updates": 60}
    kkt = started(M, n, np.arange(n + m) < n, **options)
    for _ in range(250):
        nodes, inside = (
            rng.choice(n + m, rng.integers(1, 3), False),
            kkt.updates.inside.astype(bool),
        )
        inside[nodes] ^= True
        if np.linalg.cond(M[np.ix_(inside, inside)]) > 1e4:
            continue
        for node in nodes:
            toggle(kkt.updates, node)
        check_limits(kkt.updates)
        if kkt.updates.due:
            kkt.factorize()
        assert_solves(kkt, M, rng)
    assert kkt.factorizations > 1 and kkt.repairs == 0


def test_the_four_cases_of_the_thesis():
    """§3.4.1: free variable 2, fix 3, fix 2, free 3."""
    rng = np.random.default_rng(0)
    M = saddle(rng, 4, 1)
    M[4, :4] = M[:4, 4] = [1, 2, 3, 4]
    kkt, orders = started(M, 4, [1, 0, 1, 0, 1]), []
    for variable in (2, 3, 2, 3):
        toggle(kkt.updates, variable - 1)
        orders.append(kkt.updates.C.order)
        assert_solves(kkt, M, rng)
    assert orders == [1, 2, 1, 0]
    assert kkt.updates.Y.columns == 2  # Deleted columns are only marked.


@pytest.mark.parametrize(
    ("limit", "reason"),
    [
        ({"max_updates": 3}, "updates"),
        ({"max_columns": 3}, "columns"),
        ({"max_nonzeros": 3}, "nonzeros"),
        ({"max_border": 3}, "order"),
        ({"max_condition": 1.0}, "condition"),
    ],
)
def test_each_limit_calls_for_a_factorization(limit, reason):
    rng = np.random.default_rng(0)
    M = saddle(rng, 20, 3)
    kkt = started(M, 20, np.arange(23) >= 8, **limit)
    for node in range(5):
        toggle(kkt.updates, node)
        check_limits(kkt.updates)
    kkt.factorize()
    assert (kkt.reason, kkt.updates.C.order) == (reason, 0)
    assert_solves(kkt, M, rng)


@pytest.mark.parametrize("seed", range(20))
def test_repair_keeps_a_largest_nonsingular_part_whatever_the_hessian(seed):
    rng = np.random.default_rng(seed)
    M = saddle(rng, 20, 8, rank=5)
    M[-1], M[:, -1] = M[-2] + M[-3], M[:, -2] + M[:, -3]
    kkt = started(M, 20, np.ones(28))
    assert kkt.repairs > 0 and kkt.updates.inside.sum() == np.linalg.matrix_rank(M)
    assert_solves(kkt, M, rng)


def silent_on_singular(K):
    singular = np.linalg.matrix_rank(K.toarray()) < K.shape[0]
    return SimpleNamespace(
        solve=lambda b: b * np.nan if singular else np.linalg.solve(K.toarray(), b)
    )


@pytest.mark.parametrize("solver", ["superlu", "umfpack", silent_on_singular])
@pytest.mark.parametrize("curvature", [0.0, 1.0], ids=["by pattern", "by values"])
def test_a_trusted_matrix_that_is_singular_is_repaired_for_other_libraries_too(solver, curvature):
    M = np.block([[np.full((4, 4), curvature), np.ones((4, 1))], [np.ones((1, 4)), 0]])
    kkt = UpdatedKKT(as_columns(M), 4, UpdateOptions(linear_solver=solver))
    kkt.updates.inside[:] = 1
    kkt.factorize(trusted=True)
    assert kkt.updates.inside.sum() == 2
    assert_solves(kkt, M, np.random.default_rng(0))
