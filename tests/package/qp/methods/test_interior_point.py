import numpy as np
import pytest

import karush
from karush_kernels.qp.interior.polish import polish_point
from tests import problems
from tests.checks import assert_optimal, data_of


def solver_for(qp, **options):
    return karush.QPSolver(qp, method="interior-point", **options)


def uneven_lp(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(60, 150)) * (rng.random((60, 150)) < 0.1)
    b = A @ rng.lognormal(sigma=2, size=150)
    return karush.QP(None, rng.lognormal(sigma=2, size=150), A=A, l=b, u=b, lb=0.0)


def test_the_predictor_and_mehrotras_corrector_solve_the_papers_system():
    """System (5) and right side (6), densely, for x >= 0 and Ax = b."""
    rng, n, m = np.random.default_rng(0), 7, 3
    root, A, q = rng.normal(size=(n, n)), rng.normal(size=(m, n)), rng.normal(size=n)
    P, b = root.T @ root, A @ rng.random(n)
    solver = solver_for(karush.QP(P, q, A=A, l=b, u=b, lb=0), correctors=0)
    before = next(it for it in solver.iterate() if it.details.primal_step == 1)
    details, x, y, z = solver.step().details, before.x, before.y, -before.z
    zeros = np.zeros((m, n))
    K = np.block(
        [[P, A.T, -np.eye(n)], [A, np.zeros((m, m)), zeros], [np.diag(z), zeros.T, np.diag(x)]]
    )
    predictor = np.linalg.solve(K, -np.r_[P @ x + q + A.T @ y - z, A @ x - b, x * z])
    dx, dz, first = predictor[:n], predictor[-n:], details.stages[0]
    np.testing.assert_allclose(first.dx, dx, atol=1e-6)
    assert first.primal_step == pytest.approx(min(1, 1 / max(-dx / x)), rel=1e-4)
    reached = (x + first.primal_step * dx) @ (z + first.dual_step * dz)
    assert details.sigma == pytest.approx((reached / (x @ z)) ** 3, rel=1e-3)
    corrector = np.linalg.solve(K, np.r_[np.zeros(n + m), details.sigma * (x @ z) / n - dx * dz])
    second = details.stages[1]
    np.testing.assert_allclose(second.dx, dx + second.weight * corrector[:n], atol=1e-6)


def test_each_corrector_saves_iterations():
    def total(**options):
        results = [(qp, solver_for(qp, **options).solve()) for qp in map(uneven_lp, range(12))]
        for qp, result in results:
            assert_optimal(data_of(qp), result)
        return sum(result.iterations for _, result in results)

    assert total(mehrotra=False, correctors=0) > total(correctors=0) > total(correctors=4)


def test_details_report_the_correctors_and_their_weights():
    steps = [it.details for it in solver_for(uneven_lp(0), correctors=2).iterate()]
    assert max(details["correctors"] for details in steps) == 2
    assert any(weight < 1 for details in steps for weight in details.weights[1:])
    for details in steps:
        assert len(details.weights) == 1 + details.correctors <= details.solves - 1
        products = [stage.primal_step * stage.dual_step for stage in details.stages[1:]]
        assert products == sorted(products)
    plain = solver_for(uneven_lp(0), correctors=2, weighted=False).iterate()
    assert {weight for it in plain for weight in it.details.weights} == {1.0}


def test_costlier_factors_get_more_correctors():
    def allowed(P):
        return solver_for(
            karush.QP(P, np.ones(len(P)), lb=0)
        )._method.workspace.state.most_correctors

    assert allowed(np.eye(900)) < allowed(np.eye(900) + 1)


def test_polish_reaches_the_last_digits_from_a_rough_point():
    polished = 0
    for seed in range(40):
        data, _ = problems.solvable(seed)
        run = solver_for(karush.QP(**data), eps_abs=1e-5, eps_rel=0.0)._method.workspace
        run.advance(100)
        run.test.eps_abs = 1e-12
        if polish_point(run.state, run.with_working_set(run.test.best), 8):
            best = run.test.best
            y, z = best.multiplier[best.n :], best.multiplier[: best.n]
            assert abs(data["P"] @ best.x + data["q"] + data["A"].T @ y + z).max() < 2e-12
            polished += 1
    assert polished >= 36


def test_a_tolerance_out_of_reach_ends_soon_at_a_good_point(data):
    result = solver_for(karush.QP(**data), eps_abs=1e-300, eps_rel=0.0).solve()
    assert result.status == "inaccurate" and result.iterations < 150
    assert result.primal_residual < 1e-12


def test_the_best_iterate_is_returned_and_never_a_worse_later_one():
    def rank(point):
        return (0.0 if point.feasible else point.primal_residual), point.objective

    for seed in range(20):
        qp = karush.QP(**problems.solvable(seed, 20)[0])
        iterates = list(solver_for(qp).iterate())
        for count in range(1, len(iterates)):
            result = solver_for(qp, max_iter=count).solve()
            assert rank(result) <= min(map(rank, iterates[:count]))


def test_a_settled_active_set_is_polished_long_before_the_gap_closes():
    """A projection on x >= 0, where the bounds with no multiplier make the iteration linear."""
    target = np.r_[np.linspace(-3, -1, 20), np.zeros(20), np.linspace(1, 3, 20)]
    iterates = list(solver_for(karush.QP(np.eye(60), -target, lb=0)).iterate())
    assert iterates[-1].details.mu * 60 > 1e-4
    np.testing.assert_allclose(iterates[-1].x, target.clip(0), atol=1e-9)
