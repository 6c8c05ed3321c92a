import warnings

import numpy as np
import pytest
import scipy.sparse as sp

from karush.interfaces.qpsolvers import solve_problem, solve_qp

P, Q = np.eye(3), np.array([-2.0, -2.0, 1.0])
G, H = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 1.0]]), np.array([0.25, 9.0])
A, B = np.ones(3), np.array([1.0])


@pytest.fixture
def host():
    with warnings.catch_warnings(action="ignore"):  # It warns if it finds no solver.
        return pytest.importorskip("qpsolvers")


@pytest.mark.parametrize("form", [np.array, sp.csc_matrix, sp.coo_array])
@pytest.mark.parametrize("method", ["auto", "interior-point", "block-lu"])
def test_arguments_go_by_position(form, method):
    x = solve_qp(form(P), Q, form(G), H, A, B, np.zeros(3), None, initvals=Q, method=method)
    assert np.allclose(x, [0.25, 0.75, 0], atol=1e-7)


def test_each_block_may_be_missing():
    assert np.allclose(solve_qp(P, Q, solver="karush"), -Q)
    assert np.allclose(solve_qp(P, Q, G, [0.25, np.inf]), [0.25, 2, -1])
    assert np.allclose(solve_qp(P, Q, np.zeros((0, 3)), [], A, 0), [1, 1, -2])
    assert np.allclose(solve_qp(None, Q, lb=0, ub=1), [1, 1, 0], atol=1e-7)


def test_anything_but_optimal_gives_none():
    assert solve_qp(P, Q, G, H, lb=1) is None
    assert solve_qp(None, Q, G, H) is None
    assert solve_qp(P, Q, G, H, A, B, lb=0, method="interior-point", max_iter=1) is None


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"h": None}, "G is given without h"),
        ({"A": None}, "b is given without A"),
        ({"h": [1, 2, 3]}, "h has length 3"),
        ({"h": [1, np.nan]}, r"h\[1\] is NaN"),
        ({"b": [np.inf]}, r"b\[0\] is inf"),
        ({"G": np.ones((2, 4))}, "G has the shape"),
        ({"G": G * [1, np.nan, 1]}, r"G\[0, 1\] is NaN"),
        ({"A": [1, 1, np.nan]}, r"A\[0, 2\] is NaN"),
        ({"initvals": [1]}, "initvals has length 1"),
        ({"solver": "osqp"}, "solver must be"),
        ({"P": -P}, "P is not positive semidefinite"),
    ],
)
def test_errors_name_the_argument(change, words):
    with pytest.raises(ValueError, match=words):
        solve_qp(**{"P": P, "q": Q, "G": G, "h": H, "A": A, "b": B, **change})


@pytest.mark.parametrize("missing", [(), ("G", "h"), ("A", "b"), ("lb", "ub"), ("ub",)])
def test_multipliers_match_the_hosts_solver(host, missing):
    if "clarabel" not in host.available_solvers:
        pytest.skip("needs clarabel")
    rng, n = np.random.default_rng(0), 10
    G, A = (sp.csc_matrix(rng.normal(size=(m, n))) for m in (6, 2))
    rows = {"G": G, "h": np.full(6, 0.3), "A": A, "b": np.full(2, 0.1)}
    data = {**rows, "lb": -np.ones(n), "ub": np.ones(n), **dict.fromkeys(missing)}
    problem = host.Problem(sp.csc_matrix(np.eye(n)), 5 * rng.normal(size=n), **data)
    ours = solve_problem(problem)
    theirs = host.solve_problem(problem, "clarabel", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    assert ours.found and ours.is_optimal(1e-6)
    for name in "x", "y", "z", "z_box", "obj":
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5)


def test_a_failure_keeps_our_result(host):
    solution = solve_problem(host.Problem(P, Q, G, H, lb=np.ones(3)))
    assert solution.found is False and solution.x is None
    assert solution.extras["result"].status == "infeasible"
    with pytest.raises(TypeError, match="problem must be"):
        solve_problem((P, Q))


@pytest.mark.parametrize("form", [np.array, sp.csc_matrix])
def test_the_host_knows_karush(host, form):
    data = form(P), Q, form(G), H, form(A[None]), B, np.zeros(3)
    assert np.allclose(host.solve_qp(*data, solver="karush", method="block-lu"), [0.25, 0.75, 0])
    assert host.solve_problem(host.Problem(*data), "karush", initvals=Q).is_optimal(1e-7)
    assert np.allclose(host.solve_ls(form(P), Q, lb=-np.ones(3), solver="karush"), [-1, -1, 1])
    assert host.available_solvers.count("karush") == 1
