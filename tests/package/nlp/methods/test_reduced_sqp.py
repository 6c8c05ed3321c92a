import dataclasses
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import karush
from karush.linalg import cholesky
from karush.nlp.methods.reduced_sqp.options import PARAMETERS
from karush.nlp.methods.reduced_sqp.search import MeritPenalties
from karush_kernels.nlp.reduced.quasi_newton import update_factor
from karush_kernels.qp.null_space.hessian import multiply_by_hessian
from karush_kernels.sparse.columns import clear
from tests.checks import as_factor
from tests.package.nlp.control import elliptic
from tests.package.nlp.problems import CONFLICTING, HS, Problem, Spy, chain

inf = np.inf
RANGE_SPACES = "orthogonal", "identity", "inverse"
VARIANTS = [
    *({"range_space": name} for name in RANGE_SPACES),
    {"early_termination": True},
    {"self_scaling": False},
    {"recent": 0},
    {"max_superbasics": 2},
    {"line_search_tolerance": 0.1},
]


def solver_for(nlp, **options):
    return karush.NLPSolver(nlp, method="reduced-sqp", **options)


@pytest.mark.parametrize("options", VARIANTS, ids=str)
@pytest.mark.parametrize("number", HS)
def test_every_option_reaches_the_published_optima(number, options):
    HS[number].check(solver_for(HS[number].nlp("first"), **options).solve())


@pytest.mark.parametrize("gamma", [1.0, 0.3])
def test_the_rotations_give_the_bfgs_matrix(gamma):
    rng = np.random.default_rng(0)
    triangle, s = np.triu(rng.normal(size=(9, 9))) + 4 * np.eye(9), rng.normal(size=9)
    y, H, R = (
        s + 0.3 * rng.normal(size=9),
        gamma * triangle.T @ triangle,
        as_factor(triangle),
    )
    update_factor(R, s.copy(), y.copy(), gamma, np.zeros(9))
    found = cholesky.from_factor(R)
    expected = H - np.outer(H @ s, H @ s) / (s @ H @ s) + np.outer(y, y) / (y @ s)
    assert np.allclose(found.T @ found, expected)


def curved_rows(n, m, seed=0):
    rng = np.random.default_rng(seed)
    A, Q, goal = rng.normal(size=(m, n)), rng.normal(size=(m, n)) / 3, rng.normal(size=n)
    return Problem(
        lambda x: ((x - goal) ** 2).sum() + (x**4).sum() / 9,
        np.full(n, 0.5),
        lambda x: A @ x + np.sin(Q @ x),
        {"l": 0, "u": 0},
    )


def after_some_updates(problem, **options):
    """The subproblem's state, the dense H, and [B S] with its Z, for variables in that order."""
    solver = solver_for(problem.nlp("first"), **options)
    for _ in range(3):
        solver.step()
    method = solver._method
    direction, n = method._direction, len(problem.x0)
    direction._carry_to(method.sample)
    s, H = direction.qp.space, np.zeros((n, n))
    for j in range(n):
        s.moving[0], s.speed[0], s.moves = j, 1.0, 1
        multiply_by_hessian(s)
        H[j] = s.force.value[:n]
        clear(s.force)
    order = np.r_[np.flatnonzero(s.slot[:n] >= 0), s.superbasic[: s.R.order]]
    A = (s.state.scale[s.state.n :, None] * method.sample.jacobian.as_scipy().toarray())[:, order]
    B, S = np.hsplit(A, [len(A)])
    Z = np.vstack([-np.linalg.solve(B, S), np.eye(S.shape[1])])
    return s, H[np.ix_(order, order)], B, Z


@pytest.mark.parametrize("range_space", RANGE_SPACES)
def test_Q_makes_the_hessian_block_diagonal(range_space):
    s, H, B, Z = after_some_updates(curved_rows(9, 4), range_space=range_space)
    Y = {
        "identity": np.eye(9, 4),
        "orthogonal": scipy.linalg.null_space(Z.T),
        "inverse": np.vstack([np.linalg.inv(B), np.zeros((5, 4))]),
    }[range_space]
    Q, R = np.hstack([Z, Y]), cholesky.from_factor(s.R)
    assert np.allclose(Q.T @ H @ Q, scipy.linalg.block_diag(R.T @ R, s.model.sigma * np.eye(4)))
    assert not np.allclose(R.T @ R, s.model.sigma * Z.T @ Z, rtol=0.01)


def test_R_is_carried_and_not_computed_again():
    solver = solver_for(curved_rows(60, 10).nlp("first"))
    curved_rows(60, 10).check(solver.solve())
    assert solver._method._direction.qp.recomputations == 1


def test_the_penalties_are_least_in_norm_and_fall_again():
    fall, penalties = np.array([1.0, 4.0, 0.0]), MeritPenalties(3)
    penalties.secure(1e6, fall, 1.0)
    least = np.linalg.lstsq(fall[None], [1e6])[0]
    assert np.allclose(penalties.rho, 2 * least)
    penalties.secure(-1.0, fall, 1.0)
    assert np.allclose(penalties.rho, np.sqrt(2 * least), atol=0.1)


def test_each_search_lowers_the_merit_from_a_negative_slope():
    iterates = list(solver_for(HS[71].nlp("first")).iterate())
    for details in (iterate.details for iterate in iterates[:-1]):
        (_, start), taken = details.trials[0], dict(details.trials[1:])[details.step]
        assert details.slope < 0 and taken <= start + 1e-12
        assert len(details.basic) == 2 and not set(details.basic) & set(details.superbasic)


def test_with_differences_only_accepted_points_are_differentiated():
    counts = {}
    for derivatives in "first", "central":
        result = solver_for(HS[1].nlp(derivatives), line_search_tolerance=0.01).solve()
        counts[derivatives] = result.evaluations.gradient - result.iterations
    assert counts["central"] <= 2 and counts["first"] > 10


def test_an_infeasible_subproblem_is_relaxed():
    problem = Problem(
        lambda x: x[1] ** 2, [0.1, 1], lambda x: [x[0] ** 2], {"l": 1, "u": 1, "lb": 0, "ub": 2}, 0
    )
    solver = solver_for(problem.nlp("first"))
    details = [iterate.details for iterate in solver.iterate()]
    assert details[0].relaxed and {each.phase for each in details} == {"optimality"}
    problem.check(solver.solve())
    CONFLICTING.check(solver_for(CONFLICTING.nlp("first")).solve())


def test_recent_superbasics_keep_their_curvature():
    def tracked(recent):
        solver = solver_for(karush.NLP(**elliptic(6)), recent=recent)
        assert solver.solve().success
        space = solver._method._direction.qp.space
        return space.model.R.order - space.R.order

    assert tracked(50) > 0 and tracked(0) <= 0


@pytest.mark.parametrize("radius", [0.8, 0.05], ids=["feasible", "infeasible"])
@pytest.mark.parametrize("seed", range(6))
def test_linear_rows_hold_at_every_point(seed, radius):
    rng = np.random.default_rng(seed)
    A, l, u = np.vstack([np.ones(6), rng.normal(size=6)]), [1, -0.1], [1, 0.1]
    problem = Problem(
        lambda x: np.cos(3 * x).sum(), 4 * rng.normal(size=6), lambda x: [x @ x], {"u": [radius]}
    )
    arguments, points = problem.arguments("first"), []
    for name in "objective", "constraints":
        arguments[name] = lambda x, f=arguments[name]: (points.append(x.copy()), f(x))[1]
    result = solver_for(karush.NLP(**arguments, linear=(A, l, u), lb=-3, ub=3)).solve()
    assert result.status == ("optimal" if radius > 0.1 else "infeasible")
    values = np.array(points) @ A.T
    assert np.allclose(values, np.clip(values, l, u), rtol=0, atol=1e-8)


def test_linear_rows_that_conflict_are_infeasible():
    nlp = karush.NLP(lambda x: x @ x, [0, 0], linear=([[1, 1], [1, 1]], [1, -inf], [inf, 0]))
    assert solver_for(nlp).solve().status == "infeasible"


def springs(n):
    D = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    goal = np.sin(np.arange(n))
    arguments = {
        "objective": lambda x: np.cosh(x - goal).sum() + (D @ x) @ (D @ x),
        "x0": np.zeros(n),
        "gradient": lambda x: np.sinh(x - goal) + 2 * D.T @ (D @ x),
    }
    return arguments | {"linear": (np.ones((1, n)), 3, 3), "lb": 0, "ub": 0.2}


@pytest.mark.parametrize("arguments", [springs(3000), chain(200), elliptic(8)], ids=range(3))
def test_past_the_cap_it_agrees_with_the_interior_method(arguments):
    solver, orders = solver_for(karush.NLP(**arguments), max_superbasics=10), []
    for _ in solver.iterate():
        orders.append(solver._method._direction.qp.space.R.room)
    result, other = solver.solve(), karush.solve_nlp(karush.NLP(**arguments), method="sqp-ipm")
    assert result.success and max(orders) < 100
    assert np.isclose(result.objective, other.objective, rtol=1e-6)


def test_past_the_cap_many_inequalities_get_more_room(monkeypatch):
    cramped = dataclasses.replace(PARAMETERS, first_room=2)
    monkeypatch.setattr("karush.nlp.methods.reduced_sqp.direction.PARAMETERS", cramped)
    rng, n, m = np.random.default_rng(0), 200, 160
    C, D = (sp.csr_array(rng.normal(size=(m, n)) * (rng.random((m, n)) < 3 / n)) for _ in range(2))
    inside, goal = rng.normal(size=n), 3 * rng.normal(size=n)
    nlp = karush.NLP(
        lambda x: (x - goal) @ (x - goal),
        np.zeros(n),
        gradient=lambda x: 2 * (x - goal),
        constraints=lambda x: C @ x + abs(D) @ x**2,
        jacobian=lambda x: C + abs(D) @ sp.diags_array(2 * x),
        u=C @ inside + abs(D) @ inside**2 + rng.random(m),
    )
    result = solver_for(nlp, max_superbasics=80, max_iter=200).solve()
    other = karush.solve_nlp(nlp, method="sqp-ipm")
    assert result.success and np.isclose(result.objective, other.objective, rtol=1e-6)


@pytest.mark.parametrize("guessed", [False, True], ids=["update", "warm_start"])
def test_past_the_cap_a_held_limit_may_be_infinite(guessed):
    goal, lb = np.linspace(-1, 3, 12), np.r_[0.0, np.full(11, -inf)]
    nlp = karush.NLP(
        lambda x: ((x - goal) ** 2).sum(),
        np.zeros(12),
        gradient=lambda x: 2 * (x - goal),
        linear=(np.ones((1, 12)), 12, 12),
        lb=lb,
    )
    solver = solver_for(nlp, max_superbasics=2)
    assert solver.solve().x[0] == 0
    solver.update(lb=-inf)
    if guessed:
        solver.warm_start(x=np.ones(12), working_set=([1], [1, -1] + [0] * 10))
    result = solver.solve()
    assert result.success and np.allclose(result.x, goal)


@pytest.mark.parametrize("cap", [2, 1000])
def test_a_gradient_that_overflows_the_subproblem_is_inaccurate(cap):
    nlp = karush.NLP(
        lambda x: x[0] ** 2,
        np.zeros(6),
        gradient=lambda x: np.full(6, 1e305) * [1, -1, 1, 1, -1, 1],
        linear=(np.ones((1, 6)), 0, 0),
        x_scale=1e6,
    )
    with np.errstate(over="ignore"):
        assert solver_for(nlp, max_superbasics=cap).solve().status == "inaccurate"


def test_a_start_whose_projection_leaves_the_domain():
    def entropy(x):
        return (x * np.log(x)).sum() if x.min() > 0 else np.nan

    result = solver_for(karush.NLP(entropy, [5, 0.01, 3], linear=([[1, 1, 1]], 1, 1))).solve()
    assert result.success and np.allclose(result.x, 1 / 3)


def test_ctrl_c_while_room_is_made_for_a_larger_jacobian(monkeypatch):
    def interrupt(*arguments):
        monkeypatch.undo()
        raise KeyboardInterrupt

    problem = Problem(
        lambda x: ((x - 1) ** 2).sum(), np.zeros(9), lambda x: [x[0] + x[1:] @ x[1:]], {"u": 1}
    )
    dense = problem.arguments("first")["jacobian"]
    solver = solver_for(problem.nlp("first", jacobian=lambda x: sp.csr_array(dense(x))))
    solver.step()
    monkeypatch.setattr("karush.nlp.methods.reduced_sqp.subproblem.Columns", interrupt)
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    problem.check(solver.solve())
    assert solver._method._direction.qp._columns.room > 9


def test_a_jacobian_whose_pattern_grows():
    problem = Problem(
        lambda x: ((x - 1) ** 2).sum(), [0, 0, 0.0], lambda x: [x[0] + x[1] * x[2]], {"u": 1}
    )
    dense = problem.arguments("first")["jacobian"]
    problem.check(
        solver_for(problem.nlp("first", jacobian=lambda x: sp.csr_array(dense(x)))).solve()
    )


def test_it_pickles_in_mid_solve_and_never_calls_the_hessian():
    spy = Spy(HS[71].arguments())
    HS[71].check(solver_for(spy.nlp).solve())
    assert spy.counts["hessian"] == 0
    solver = solver_for(karush.NLP(np.linalg.norm, [3, 1, 2], constraints=np.prod, l=1))
    solver.step(), solver.step()
    assert np.array_equal(pickle.loads(pickle.dumps(solver)).solve().x, solver.solve().x)


@pytest.mark.parametrize(
    "bad",
    [
        {"range_space": "Y"},
        {"max_superbasics": 1},
        {"recent": -1},
        {"early_termination": "yes"},
        {"line_search_tolerance": 0},
    ],
)
def test_bad_options_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        solver_for(HS[1].nlp(), **bad)
