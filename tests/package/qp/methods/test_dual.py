import numpy as np
import pytest
import scipy.sparse as sp

import karush
from tests.checks import assert_optimal

inf = np.inf


def box_and_rows(n=14, m=20, seed=0):
    rng = np.random.default_rng(seed)
    root, A = rng.normal(size=(n + 3, n)), rng.normal(size=(m, n))
    l, u = np.r_[0.1, 0.1, np.full(m - 2, -1.0)], np.r_[0.1, 0.1, np.full(m - 2, 1.0)]
    bounds = {"lb": np.full(n, -0.4), "ub": np.full(n, 0.4)}
    return {"P": root.T @ root, "q": 9 * rng.normal(size=n), "A": A, "l": l, "u": u} | bounds


def warmed(data, method="dual", **options):
    """A solver whose next update and solve take the two-call path."""
    solver = karush.QPSolver(karush.QP(**data), method=method, **options)
    for _ in range(2):
        solver.solve()
        solver.update(q=data["q"])
    solver.solve()
    assert solver._hot is not None
    return solver


def test_a_problem_solved_by_hand():
    qp = karush.QP([[4, -2], [-2, 4]], [6, 0], A=[1, 1], l=2, lb=0)
    solver = karush.QPSolver(qp, method="dual")
    iterates = list(solver.iterate())
    assert [iterate.details.added for iterate in iterates] == [None, ("row", 0)]
    np.testing.assert_allclose(solver.solve().x, [0.5, 1.5])
    assert solver.solve().objective == pytest.approx(6.5)


def test_the_factors_stay_those_of_the_working_set():
    data, rng = box_and_rows(), np.random.default_rng(1)
    solver = warmed(data)
    for _ in range(3000):
        solver.update(q=9 * rng.normal(size=14))
        solver.solve()
    s = solver._method.state
    J, k = s.J.reshape(14, -1)[:, :14].T, s.R.order
    normals = np.vstack([np.eye(14), data["A"]])[s.held[:k]].T
    R = np.triu(s.R.value[: s.R.room**2].reshape(s.R.room, -1)[:k, :k])
    np.testing.assert_allclose(J.T @ data["P"] @ J, np.eye(14), atol=1e-11)
    np.testing.assert_allclose(J.T @ normals, np.r_[R, np.zeros((14 - k, k))], atol=1e-11)
    assert s.held[:2].tolist() == [14, 15]  # The equalities were never touched.


def test_only_a_new_P_is_factorized_again():
    data = box_and_rows()
    solver = warmed(data)
    for change, factorizes in (
        ({"q": -data["q"], "lb": np.r_[0.4, data["lb"][1:]]}, False),
        ({"A": sp.csc_array(1.1 * data["A"])}, False),
        ({"P": sp.csc_array(2 * data["P"])}, True),
    ):
        solver._method.state.cost = -1.0  # Only a factorization sets it.
        solver.update(**change)
        data |= change
        assert_optimal(data, solver.solve())
        assert (solver._method.state.cost > 0) == factorizes


def test_a_kernel_matrix_whose_pivots_hide_its_rank():
    t = np.linspace(0, 1, 80)
    P = np.exp(-((t[:, None] - t) ** 2) / 0.01)
    data = {"P": P, "q": -np.sin(9 * t), "A": np.ones((1, 80)), "l": [0], "u": [0]}
    data |= {"lb": np.full(80, -1.0), "ub": np.ones(80)}
    assert_optimal(data, karush.solve_qp(**data, method="dual"))


@pytest.mark.parametrize("rank", [0, 2, 6])
@pytest.mark.parametrize(
    ("name", "factor"), [("q", 1e30), ("q", 1e-160), ("A", 1e160), ("A", 1e-160)]
)
def test_a_step_with_wild_data_does_not_spoil_the_next(rank, name, factor):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        root, A = rng.normal(size=(rank, 5)), rng.normal(size=(4, 5))
        data = {"P": root.T @ root, "q": rng.normal(size=5), "A": A}
        data |= {"l": -rng.random(4), "u": rng.random(4), "lb": -rng.random(5), "ub": rng.random(5)}
        solver = karush.QPSolver(karush.QP(**data | {name: factor * data[name]}), method="dual")
        solver.solve(max_iter=3)
        solver.update(**{name: data[name]})
        counted = [iterate.iteration for iterate in solver.iterate()]
        assert_optimal(data, solver.solve())
        assert counted == list(range(1, solver.solve().iterations + 1))
