"""No verdict may be false, and ordinary problems must get theirs."""

import numpy as np
import pytest
import scipy.sparse as sp

import karush
from karush.qp.methods.interior_point.method import InteriorPoint
from karush.qp.strategies.registry import METHODS
from karush.qp.termination.certificates import Certifier
from tests import problems
from tests.checks import assert_infeasible, assert_optimal, assert_unbounded, data_of

INF = np.inf
SIZES = [(4, 150), (15, 150), (60, 30)]


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.mark.parametrize(("size", "count"), SIZES)
def test_random_problems_reach_their_known_optimum(size, count, method):
    for seed in range(count):
        data, optimum = problems.solvable(seed, size)
        result = karush.solve_qp(**data, method=method)
        assert_optimal(data, result)
        assert result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6), seed


@pytest.mark.parametrize(("size", "count"), SIZES)
def test_random_problems_with_no_solution_get_their_proof(size, count, method):
    for seed in range(count):
        data = problems.infeasible(seed, size)
        assert_infeasible(data, karush.solve_qp(**data, method=method))
        data = problems.unbounded(seed, size)
        assert_unbounded(data, karush.solve_qp(**data, method=method))


def test_other_units_never_give_a_false_verdict(method):
    statuses = []
    for seed in range(100):
        kinds = {
            "optimal": (problems.solvable(seed)[0], assert_optimal),
            "infeasible": (problems.infeasible(seed), assert_infeasible),
            "unbounded": (problems.unbounded(seed), assert_unbounded),
        }
        for verdict, (data, check) in kinds.items():
            data, _ = problems.rescaled(data, seed)
            result = karush.solve_qp(**data, method=method)
            statuses.append(result.status == verdict)
            if result.status != "inaccurate":
                check(data, result)
    assert np.mean(statuses) > 0.98


def test_the_auxiliary_problems_alone_find_the_proofs(monkeypatch):
    monkeypatch.setattr(InteriorPoint, "stages", InteriorPoint.stages[2:])
    for seed in range(25):
        data = problems.infeasible(seed)
        solver = karush.QPSolver(karush.QP(**data), method="interior-point")
        iterates = list(solver.iterate())
        assert_infeasible(data, solver.solve())
        assert iterates[-1].details.phase == "feasibility"
        assert [it.iteration for it in iterates] == list(range(1, solver.solve().iterations + 1))
        data = problems.unbounded(seed)
        assert_unbounded(data, karush.solve_qp(**data, method="interior-point"))


def chain(n, factor):
    return sp.eye_array(n - 1, n, k=1) - factor * sp.eye_array(n - 1, n)


HUGE = {
    "growing chain": (
        karush.QP(None, np.ones(13), A=chain(13, 10), l=0, lb=np.r_[1, np.zeros(12)]),
        1e12,
    ),
    "long way down": (
        karush.QP(None, -np.eye(7)[-1], A=chain(7, 10), u=0, ub=np.r_[1e6, [INF] * 6]),
        1e12,
    ),
    "near parallel": (
        karush.QP(None, [0, 1], A=[[1, -1], [1, -1 - 2**-20]], l=[1, -INF], u=[INF, 0]),
        2**20,
    ),
    "faint curvature": (karush.QP(np.diag([1, 1e-14]), [0, -1]), 1e14),
    "faint row": (karush.QP(np.eye(1), [0], A=[1e-12], l=1), 1e12),
    "far bound": (karush.QP(None, [0, -1], A=[1, 1], l=0, ub=1e18), 1e18),
}


@pytest.mark.parametrize("name", HUGE)
def test_a_solution_that_is_merely_huge_is_found(name, method):
    qp, last = HUGE[name]
    result = karush.QPSolver(qp, method=method).solve()
    assert_optimal(data_of(qp), result)
    assert result.x[-1] == pytest.approx(last, rel=0.05)


def test_multipliers_whose_rounding_exceeds_the_tolerance_bring_no_false_verdict(method):
    qp = karush.QP(None, -np.eye(13)[-1], A=chain(13, 10), u=0, ub=np.r_[1, [INF] * 12])
    result = karush.QPSolver(qp, method=method).solve()
    assert result.status in ("optimal", "inaccurate")
    assert result.objective == pytest.approx(-1e12, rel=1e-3)


def test_a_proof_with_a_tiny_residual_that_is_no_rounding_is_refused():
    qp = karush.QP(None, np.ones(30), A=chain(30, 10), l=0, lb=np.r_[1, [-INF] * 29])
    assert Certifier(qp._problem).find_certificate(-(0.1 ** np.arange(29))) is None
    qp = karush.QP(np.diag([1, 1e-30]), [0, -1])
    assert Certifier(qp._problem).find_ray(np.array([0, 1.0])) is None


def test_infeasible_with_a_ray_is_infeasible(method):
    qp = karush.QP(None, [-1, -1], A=[[1, -1], [1, -1]], l=[1, -INF], u=[INF, 0])
    assert_infeasible(data_of(qp), karush.QPSolver(qp, method=method).solve())


@pytest.mark.parametrize("factor", [1e-14, 1e-7, 1e7, 1e14])
def test_the_objectives_units_change_no_answer(data, factor, method):
    scaled = data | {"P": factor * data["P"], "q": factor * data["q"]}
    result = karush.solve_qp(**scaled, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, karush.solve_qp(**data).x, atol=1e-6)


def test_one_huge_variable_excuses_no_other_row(method):
    data = {"A": [[0, 1], [0, 1]], "l": [1e-3, -INF], "u": [INF, 0], "lb": [1e15, -INF]}
    assert karush.solve_qp(None, [1, 0], **data, method=method).status == "infeasible"


@pytest.mark.parametrize(
    ("limits", "named"),
    [
        ({"lb": [0, 2], "ub": 1}, "variable 1 ('b')"),
        ({"lb": [INF, 0]}, "variable 0 ('a')"),
        ({"l": 3, "u": 2}, "row 0 ('r')"),
        ({"u": -INF}, "row 0 ('r')"),
    ],
)
def test_crossed_limits_are_named(limits, named, method):
    names = {"row_names": ["r"], "column_names": ["a", "b"]}
    result = karush.solve_qp(
        np.eye(2), [1, 1], A=[1, 1], **{"u": 9} | limits, **names, method=method
    )
    assert result.status == "infeasible" and named in result.message
    assert not result.feasible and result.primal_residual > 0 and np.isfinite(result.x).all()


@pytest.mark.parametrize(
    "P",
    [
        [[-1, 0], [0, 1]],
        [[1, 2], [2, 1]],
        [[0, 1], [1, 0]],
        [[1, 0], [0, -1e-9]],
        [[1e4, 1.001], [1.001, 1e-4]],
    ],
)
def test_an_indefinite_P_is_nonconvex(P):
    result = karush.solve_qp(P, [0, 0], lb=-1, ub=1, method="interior-point")
    assert result.status == "nonconvex" and result.local and not result.success


def test_slight_negative_curvature_in_a_large_sparse_P_is_found():
    line = sp.diags_array([-1.0, 1.9999, -1.0], offsets=[-1, 0, 1], shape=(2000, 2000))
    assert karush.solve_qp(line, np.zeros(2000), lb=-1, ub=1).status == "nonconvex"


@pytest.mark.parametrize("seed", range(5))
def test_a_float32_covariance_of_low_rank_is_solved(seed, method):
    rng = np.random.default_rng(seed)
    returns = rng.normal(size=(20, 150)).astype(np.float32)
    qp = karush.QP(returns.T @ returns, -rng.random(150), A=np.ones(150), l=1, u=1, lb=0)
    assert np.linalg.eigvalsh(qp.P.toarray())[0] < -1e-7
    assert_optimal(data_of(qp), karush.QPSolver(qp, method=method).solve())


@pytest.mark.parametrize(
    ("qp", "optimum"),
    [
        (karush.QP([[2]], [-2]), -1),
        (karush.QP(None, [0, 0]), 0),
        (karush.QP(np.eye(2), [1, 1], lb=[1, 2], ub=[1, 2]), 5.5),
        (karush.QP(None, [1, 0], A=[[0, 0], [0, 0]], l=[0, -1], u=0, lb=[3, -INF]), 3),
        (karush.QP(np.eye(2), [0, 0], A=np.ones((3, 2)), l=2, u=2), 1),
        (karush.QP(np.ones((2, 2)), [-1, -1], A=np.zeros((0, 2))), -0.5),
        (karush.QP(None, [1, 1], A=[1, 1], l=-INF, lb=0), 0),
    ],
)
def test_degenerate_shapes(qp, optimum, method):
    result = karush.QPSolver(qp, method=method).solve()
    assert_optimal(data_of(qp), result)
    assert result.objective == pytest.approx(optimum, abs=1e-7)


def test_fixed_variables_that_break_a_row_are_infeasible(method):
    qp = karush.QP(None, [1, 1], A=[1, 1], u=1, lb=1, ub=1)
    assert_infeasible(data_of(qp), karush.QPSolver(qp, method=method).solve())


@pytest.mark.parametrize("size", [1e-300, 1e-150, 1e150, 1e300])
@pytest.mark.parametrize("name", ["P", "q", "A"])
def test_data_at_the_ends_of_the_floats_end_quietly_with_no_false_verdict(data, name, size, method):
    data = data | {name: size * data[name], "l": -np.ones(5), "u": np.ones(5)}
    data |= {"lb": -np.ones(6), "ub": np.ones(6)}
    result = karush.solve_qp(**data, method=method)
    assert result.status in ("optimal", "inaccurate") and (abs(result.x) <= 1).all()


def test_a_falling_gap_is_no_progress_while_the_multipliers_blow_up(data):
    data = data | {"l": -np.ones(5), "u": np.ones(5), "lb": -np.ones(6), "ub": np.ones(6)}
    for nudge in range(8):
        huge = {"A": 1e150 * (1 + nudge * 1e-14) * data["A"]}
        result = karush.solve_qp(**data | huge, method="interior-point", max_iter=400)
        assert result.status in ("optimal", "inaccurate")


@pytest.mark.parametrize("far", [1e9, 1e12, 1e15, 1e18])
def test_far_bounds_hide_no_contradiction(far, method):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        row, q = rng.integers(1, 4, 3) * [1, -1, 1], rng.integers(-2, 3, 3)
        qp = karush.QP(None, q, A=[row, row], l=[1, -INF], u=[INF, 0], lb=0, ub=far)
        assert_infeasible(data_of(qp), karush.QPSolver(qp, method=method).solve())


@pytest.mark.parametrize("bound", [1, INF])
def test_a_float32_minimum_variance_portfolio_of_zero_risk_is_solved(bound, method):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = (0.01 * (rng.normal(size=(40, 100)) + rng.normal(size=(40, 1)))).astype(np.float32)
        qp = karush.QP(X.T @ X / 40, np.zeros(100), A=np.ones(100), l=1, u=1, lb=-bound, ub=bound)
        # The gradient is all rounding here. Only an exact saddle point meets the default tolerance.
        exact = bound == INF and method == "interior-point"
        result = karush.QPSolver(qp, method=method, eps_abs=None if exact else 1e-9).solve()
        assert_optimal(data_of(qp), result)
        assert abs(result.objective) < 1e-8


def test_the_allowance_for_rounding_does_not_grow_with_every_row(method):
    P = np.ones((300, 300))
    P[0, 1] = P[1, 0] = 1.0005
    result = karush.solve_qp(P, np.zeros(300), lb=-1, ub=1, method=method)
    assert result.local and (result.status == "nonconvex" or method == "elastic")


def test_huge_rows_do_not_make_a_tiny_P_nonconvex(method):
    P = 1e-150 * (np.ones((3, 3)) + np.eye(3) / 9)
    result = karush.solve_qp(P, np.zeros(3), A=np.full(3, 1e300), l=-1, u=1, method=method)
    assert result.status != "nonconvex"
