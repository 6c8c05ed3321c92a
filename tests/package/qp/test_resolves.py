"""Re-solves that bypass the solver's usual loop."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import karush
from tests.checks import assert_infeasible, assert_optimal, assert_unbounded
from tests.package.qp.methods.test_dual import box_and_rows, warmed


@pytest.fixture(params=["dual", "block-lu"])
def hot(request):
    return request.param


@pytest.mark.parametrize("method", ["dual", "block-lu", "auto"])
def test_quick_solves_agree_with_fresh_ones_and_own_their_arrays(method):
    data, rng = box_and_rows(), np.random.default_rng(2)
    solver, kept = warmed(data, method), []
    for step in range(60):
        shift = rng.normal() * (3 if step % 10 == 5 else 0.2)  # The large ones are infeasible.
        change = {"q": 9 * rng.normal(size=14), "l": data["l"] + shift, "u": data["u"] + shift}
        solver.update(**change)
        kept.append((data | change, solver.solve()))
    assert {result.status for _, result in kept} == {"optimal", "infeasible"}
    for problem, result in kept:
        result = pickle.loads(pickle.dumps(result))
        (assert_optimal if result.success else assert_infeasible)(problem, result)
        assert result.method == ("dual" if method == "auto" else method)
        assert result.explain().status == result.status


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda q: q.astype(np.float32),
        lambda q: np.repeat(q, 2)[::2],
        lambda q: q[::-1].copy()[::-1],
        lambda q: q[:, None],
        lambda q: q.astype(">f8"),
        lambda q: q.astype(int),
        np.ma.array,
        lambda q: np.frombuffer(b"\0" + q.tobytes(), offset=1),
    ],
)
def test_any_kind_of_vector_is_read_rightly(convert, hot):
    data, q = box_and_rows(), np.arange(14.0)
    solver = warmed(data, hot)
    solver.update(q=convert(q))
    assert_optimal(data | {"q": q}, solver.solve())


@pytest.mark.parametrize(
    "bad", [np.zeros(0), np.zeros(13), np.full(14, np.nan), np.array(1.0), "q", object()]
)
def test_a_bad_vector_changes_nothing(bad, hot):
    data = box_and_rows()
    solver = warmed(data, hot)
    with pytest.raises(ValueError, match="q"):
        solver.update(q=bad, u=data["u"] + 1)
    assert_optimal(data, solver.solve())


def test_a_limited_call_is_within_its_bounds_and_the_next_goes_on(hot):
    data = box_and_rows()
    whole, limited = warmed(data, hot), warmed(data, hot)
    for solver in whole, limited:
        solver.update(q=-data["q"])
    assert limited.solve(time_limit=0).status == "time_limit"
    calls = 1
    while (result := limited.solve(max_iter=2)).status == "iteration_limit":
        assert np.abs(result.x).max() <= 0.4 and result.iterations == 2 * calls
        assert result.feasible == (result.primal_residual <= 1e-8)
        calls += 1
    assert calls > 3 and np.array_equal(result.x, whole.solve().x)


def test_a_copy_of_a_quick_solver_is_its_own(hot):
    data = box_and_rows()
    solver = warmed(data, hot)
    twin = pickle.loads(pickle.dumps(solver))
    twin.update(q=-data["q"])
    assert_optimal(data | {"q": -data["q"]}, twin.solve())
    assert_optimal(data, solver.solve())
    assert twin.sensitivity(dq=np.ones(14)).differentiable


@pytest.mark.parametrize("kind", ["<f8", ">f8", "f4", "i8"])
def test_an_update_reads_pickled_arrays_by_their_type(kind, hot, monkeypatch):
    solver = karush.QPSolver(karush.QP(np.eye(2), np.ones(2)), method=hot)
    solver.solve()
    q = np.array([3, 4], kind)
    if kind == "<f8":
        monkeypatch.setattr(karush.QPSolver, "_update", None)  # It needs no conversion.
    solver.update(q=pickle.loads(pickle.dumps(q)) if q.dtype.isnative else q)
    assert np.allclose(solver.solve().x, [-3, -4])


def test_auto_takes_the_shortcut_of_a_sparse_hot_method():
    n, rng = 600, np.random.default_rng(0)
    data = {"P": sp.eye_array(n), "q": rng.normal(size=n), "A": np.ones((1, n)), "l": [1], "u": [1]}
    data |= {"lb": np.zeros(n), "ub": np.full(n, 0.1)}
    solver = karush.QPSolver(karush.QP(**data))
    for _ in range(12):
        data["q"] = data["q"] + 1e-3 * rng.normal(size=n)
        solver.update(q=data["q"])
        assert_optimal(data, solver.solve())
    assert solver._hot.name == "block-lu"


@pytest.mark.parametrize("method", ["block-lu", "null-space", "elastic", "dual"])
def test_a_start_from_huge_bounds_hides_no_ray(method):
    B, lb, ub = np.array([[0, 1.0, 2]]), np.array([-np.inf, -1, -1]), np.array([np.inf, np.inf, 1])
    data = {"P": B.T @ B, "q": np.array([-1.0, 0, 1]), "A": -B, "l": [0], "u": [1]}
    solver = karush.QPSolver(karush.QP(**data, lb=1e10 * lb, ub=1e10 * ub), method=method)
    solver.solve()
    solver.update(lb=lb, ub=ub)
    assert_unbounded(data | {"lb": lb, "ub": ub}, solver.solve())
