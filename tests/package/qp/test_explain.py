import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import karush
from asv_benchmarks import conflicts
from karush.cli import main
from karush.qp.explain.conflict import Conflict
from karush.qp.explain.ray import sparser_ray
from karush.qp.explain.simplex import Simplex
from karush.qp.strategies.registry import METHODS
from tests import problems
from tests.checks import DATA, needs_data

INF = np.inf
PLAN = {
    "A": [[1, 1, 0], [1, 2, 0], [0, 1, 1]],
    "l": [10, -INF, 1],
    "u": [10, 12, 50],
    "lb": 0,
    "ub": [6, 20, 20],
    "row_names": ["demand", "hours", "storage"],
    "column_names": ["chairs", "tables", "desks"],
}
PLAN_CONFLICT = ["row 'demand' >= 10", "row 'hours' <= 12", "variable 'chairs' <= 6"]


def lines(entries):
    return [str(entry) for entry in entries]


def assert_irreducible(qp, found):
    assert found.irreducible and not found.undecided and not found.local
    for whole in (False, True):
        assert conflicts.highs_objection(qp, found.conflict, whole) is None


@pytest.mark.parametrize("method", METHODS)
def test_conflicts_are_irreducible(method):
    for seed in range(25):
        qp = karush.QP(**problems.infeasible(seed))
        assert_irreducible(qp, karush.QPSolver(qp, method=method).solve().explain())


def test_the_filter_alone_reduces_a_dense_certificate():
    shrunk = 0
    for seed in range(25):
        qp = karush.QP(**problems.infeasible(seed))
        conflict = Conflict(qp._problem, karush.QPSolver(qp).solve().certificate)
        before = np.count_nonzero(conflict.multiplier)
        with np.errstate(all="ignore"):
            conflict.filter(INF)
        members = conflict.multiplier != 0
        normals = np.r_[np.eye(qp.n), qp.A.toarray()][members]
        assert conflict.needed[members].all()
        assert np.linalg.matrix_rank(normals) == members.sum() - 1
        shrunk += members.sum() < before
    assert shrunk > 10


@needs_data
@pytest.mark.parametrize("name", ["bgdbg1", "box1", "cplex1", "klein1", "pang", "reactor"])
def test_netlib_conflicts(name):
    qp = conflicts.read(DATA / "netlib_infeasible" / f"{name}.mat")
    assert_irreducible(qp, karush.QPSolver(qp).solve().explain())


def test_a_conflict_has_names_sides_and_values():
    found = karush.solve_qp(None, [1, 1, 1], **PLAN).explain()
    assert lines(found.conflict) == PLAN_CONFLICT
    assert tuple(vars(found.conflict[2]).values()) == ("variable", 0, "chairs", "upper", 6.0)
    assert str(found) == repr(found) and all(line in str(found) for line in PLAN_CONFLICT)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({"lb": [0, 2], "ub": 1}, ["variable 1 >= 2", "variable 1 <= 1"]),
        ({"A": [1, 1], "l": 3, "u": 2}, ["row 0 >= 3", "row 0 <= 2"]),
        ({"lb": [0, INF]}, ["variable 1 >= inf"]),
        ({"A": [0, 0], "l": 1}, ["row 0 >= 1"]),
    ],
)
def test_limits_that_nothing_meets(data, expected):
    found = karush.solve_qp(np.eye(2), [1, 1], **data).explain()
    assert lines(found.conflict) == expected and found.irreducible


def test_an_ill_conditioned_conflict_says_so():
    found = karush.solve_qp(None, [0, 0], A=[1, 1e-11], l=2, ub=1).explain()
    assert len(found.conflict) == 3 and found.irreducible and "ill-conditioned" in found.summary
    assert "ill-conditioned" not in karush.solve_qp(None, [1, 1, 1], **PLAN).explain().summary


def test_what_was_not_shown_is_not_claimed(monkeypatch):
    result = karush.solve_qp(None, [1, 1, 1], **PLAN)
    hurried = result.explain(time_limit=0)
    assert not hurried.irreducible and hurried.undecided == hurried.conflict
    assert set(PLAN_CONFLICT) <= set(lines(hurried.conflict)) and "time_limit" in hurried.summary
    solve = Simplex.solve
    monkeypatch.setattr(Simplex, "solve", lambda lp, deadline: solve(lp, -INF))
    stuck = result.explain()
    assert not stuck.irreducible and "inconclusive" in stuck.summary and "(undecided)" in str(stuck)


@pytest.mark.parametrize("time_limit", [-1, np.nan, "1", None, True])
def test_a_bad_time_limit(time_limit):
    with pytest.raises(ValueError, match="time_limit"):
        karush.solve_qp([[1]], [1]).explain(time_limit=time_limit)


@pytest.mark.parametrize("method", METHODS)
def test_old_results_outlive_updates_and_pickling(method):
    solver = karush.QPSolver(karush.QP(None, [1, 1, 1], **PLAN), method=method)
    first = solver.solve()
    solver.update(ub=[7, 20, 20])
    second = solver.solve()
    solver.update(ub=20, A=2 * np.array(PLAN["A"]))
    third, problem = solver.solve(), solver._problem
    solver.update(q=[2, 1, 1])
    assert solver.solve().objective == pytest.approx(9) and solver._problem is problem
    assert "nothing to explain" in str(third.explain())
    assert lines(first.explain().conflict) == PLAN_CONFLICT
    found = pickle.loads(pickle.dumps(second)).explain()
    assert lines(found.conflict) == [*PLAN_CONFLICT[:2], "variable 'chairs' <= 7"]
    assert pickle.loads(pickle.dumps(found)) == second.explain()


@pytest.mark.parametrize("method", METHODS)
def test_directions_are_rays_and_missing_limits_are_missing(method):
    for seed in range(25):
        data = problems.unbounded(seed)
        result = karush.solve_qp(**data, method=method)
        found, ray = result.explain(), np.zeros(len(data["q"]))
        ray[[move.index for move in found.direction]] = [move.rate for move in found.direction]
        assert data["q"] @ ray < 0 and np.abs(data["P"] @ ray).max() < 1e-9
        assert np.count_nonzero(ray) <= np.count_nonzero(result.ray)
        moves = {"variable": ray, "row": data["A"] @ ray}
        expected = {
            (kind, i, "upper" if move[i] > 0 else "lower")
            for kind, move in moves.items()
            for i in np.flatnonzero(np.abs(move) > 1e-9)
        }
        assert {(limit.kind, limit.index, limit.side) for limit in found.missing} == expected
        assert all(np.isinf(limit.value) for limit in found.missing)


def test_a_dense_ray_becomes_sparse():
    qp = karush.QP(None, -np.arange(1.0, 31), A=np.ones(30), l=1, lb=0)
    assert np.flatnonzero(sparser_ray(qp._problem, np.ones(30), INF)).tolist() == [29]
    found = karush.QPSolver(qp).solve().explain()
    assert lines(found.direction) == ["variable 29 rises by 1"]
    assert lines(found.missing) == ["row 0 has no upper bound", "variable 29 has no upper bound"]


@pytest.mark.parametrize("crossover", [False, True])
def test_a_ray_is_flat_for_the_updated_hessian(crossover):
    qp = karush.QP(np.diag([1.0, 0, 0]), [0, -1, -1], lb=[-INF, 0, 0])
    solver = karush.QPSolver(qp, method="block-lu", crossover=crossover)
    u, v = np.array([1.0, 0, 0]), np.array([0, 1.0, 1])
    solver.update_hessian(u, v)
    found, ray = solver.solve().explain(), np.zeros(3)
    ray[[move.index for move in found.direction]] = [move.rate for move in found.direction]
    assert ray.any() and (ray + u * (v @ ray))[0] == pytest.approx(0, abs=1e-12)


def test_a_concave_ray():
    found = karush.solve_qp(np.diag([1, -1]), [0, 0], lb=0, method="elastic").explain()
    assert lines(found.direction) == ["variable 1 rises by 1"]


def test_extreme_data_are_named():
    A = [[1e9, 2e9, 0], [1, 1, 1e-11], [1, 2, 3]]
    data = {"A": A, "l": [1, 1, 1e8], "ub": [1e12, 1, 1], "row_names": ["mass", "heat", "flow"]}
    found = karush.solve_qp(np.diag([1, 1, 1e7]), [1, 3e-9, 1], **data, max_iter=0).explain()
    assert {(finding.kind, finding.index, finding.value) for finding in found.scaling} == {
        ("row of A", (0,), 1e9),
        ("entry of A", (1, 2), 1e-11),
        ("column of P", (2,), 1e7),
        ("cost", (1,), 3e-9),
        ("limit", (2,), 1e8),
        ("bound", (0,), 1e12),
    }
    assert "row 'mass'" in str(found) and found.status == "iteration_limit" and not found.conflict


def test_the_worst_violations_come_first():
    result = karush.solve_qp(np.eye(2), [0, 0], A=[[1, 1], [1, -1]], l=[3, 7], time_limit=0)
    missed = [3, 7] - np.array([[1, 1], [1, -1]]) @ result.x
    expected = [(i, pytest.approx(missed[i])) for i in np.argsort(-missed) if missed[i] > 0]
    assert expected and [(v.limit.index, v.amount) for v in result.explain().violated] == expected


def test_a_sound_problem_and_a_nonconvex_one(data):
    assert "Nothing stands out" in str(karush.solve_qp(**data).explain())
    found = karush.solve_qp([[1, 3, 0], [3, 1, 0], [0, 0, -1]], [0, 0, 0]).explain()
    assert {finding.index for finding in found.curvature} == {(0, 1), (2, 2)}


def test_least_squares():
    found = karush.solve_ls(np.ones((5, 3)), np.arange(5), **PLAN).explain()
    assert lines(found.conflict) == PLAN_CONFLICT and found.irreducible
    found = karush.solve_ls([[1, 1e-8], [2, 2e-8], [1, 0]], [1, 2, 3]).explain()
    assert [(finding.kind, finding.index) for finding in found.scaling] == [("column of R", (1,))]
    assert len(karush.solve_ls([[1]], [1], lb=1, ub=0).explain().conflict) == 2


def test_a_matrix_free_result_pickles_without_its_operators():
    def dense_solver(system):
        size = len(system.variables) + len(system.rows)
        K = np.array([system @ unit for unit in np.eye(size)]).reshape(size, size)
        return lambda right_side: np.linalg.solve(K, right_side)

    A = aslinearoperator(sp.csr_array([[1.0, 1.0]]))
    A.unpicklable = lambda: None
    options = {"method": "elastic", "kkt_solver": dense_solver}
    result = karush.solve_qp(np.eye(2), [0, 0], A=A, l=3, ub=1, **options)
    found = pickle.loads(pickle.dumps(result)).explain()
    assert lines(found.conflict) == ["row 0 >= 3", "variable 0 <= 1", "variable 1 <= 1"]
    assert not found.irreducible and "matrix-free" in found.summary


@pytest.mark.parametrize("method", ["filter-sqp", "sqp-ipm", "reduced-sqp"])
def test_local_infeasibility(method):
    nlp = karush.NLP(np.sum, [3, 1], constraints=lambda x: [x @ x], u=1, lb=[2, -INF])
    solver = karush.NLPSolver(nlp, method=method)
    result = solver.solve()
    solver.update(lb=[0, 0], u=9)
    found = pickle.loads(pickle.dumps(result)).explain()
    assert found.local and not found.conflict and not found.irreducible
    assert lines(found.violated) == ["row 0 <= 1 is violated by 3"]
    assert lines(found.active) == ["variable 0 >= 2"]
    assert "nothing to explain" in str(solver.solve().explain())


def test_other_endings_of_an_nlp():
    found = karush.solve_nlp(karush.NLP(lambda x: x[0] ** 2 - x[1] ** 3, [1, 1], lb=0)).explain()
    assert found.local and lines(found.missing) == ["variable 1 has no upper bound"]
    crossed = karush.NLP(np.sum, [0], constraints=np.sin, l=0, lb=1, ub=0)
    assert len(karush.solve_nlp(crossed).explain().conflict) == 2
    result = karush.solve_nlp(karush.NLP(lambda x: np.nan, [0], constraints=np.sin, l=0))
    assert result.status == "evaluation_error" and result.message in result.explain().summary


def test_the_command_prints_a_whole_conflict(tmp_path, capsys):
    path = str(tmp_path / "x.qps")
    karush.write_qps(karush.QP(None, np.ones(40), A=np.ones(40), l=41, ub=1), path)
    assert main(["solve", path]) == 3
    printed = capsys.readouterr().out
    assert "row 'R0' >= 41" in printed and printed.count("<= 1\n") == 40
    assert "and 16 more" in str(karush.QPSolver(karush.read_qps(path)).solve().explain())
