import itertools

import numpy as np
import pytest

import karush
from karush.nlp.subproblems.subproblem import Subproblem
from karush.qp.strategies.registry import METHODS as QP_METHODS
from tests.package.nlp.problems import CONFLICTING, HS, MARATOS, Problem, chain

PROBLEMS = *HS.values(), CONFLICTING, MARATOS


def iterates(nlp, **options):
    return list(karush.NLPSolver(nlp, method="filter-sqp", **options).iterate())


@pytest.mark.parametrize("line_search", ["filter", "merit"])
@pytest.mark.parametrize("model", ["exact", "bfgs", "sr1", "limited-memory"])
def test_each_model_and_line_search(model, line_search):
    options = {"hessian_model": model, "line_search": line_search}
    for problem in PROBLEMS:
        problem.check(karush.solve_nlp(problem.nlp(), method="filter-sqp", **options))


@pytest.mark.parametrize("model", ["exact", "bfgs", "sr1"])
@pytest.mark.parametrize("subproblem", QP_METHODS)
def test_each_subproblem(subproblem, model):
    options = {"hessian_model": model, "subproblem": subproblem}
    for problem in PROBLEMS:
        problem.check(karush.solve_nlp(problem.nlp(), method="filter-sqp", **options))


@pytest.mark.parametrize("model", ["block-bfgs", "block-sr1"])
def test_block_models(model):
    nlp = karush.NLP(**chain(40), hessian_blocks=np.arange(40) // 3)
    result = karush.solve_nlp(nlp, method="filter-sqp", hessian_model=model)
    assert result.success and np.allclose(result.x, 0.5**0.5)


@pytest.mark.parametrize("refinement", [True, False])
@pytest.mark.parametrize("line_search", ["filter", "merit"])
def test_the_correction_overcomes_the_maratos_effect(line_search, refinement):
    options = {"line_search": line_search, "feasibility_refinement": refinement}
    corrected, plain = (
        iterates(MARATOS.nlp(), second_order_correction=wanted, **options)
        for wanted in (True, False)
    )
    assert corrected[0].details.corrected and all(it.details.step == 1 for it in corrected)
    assert plain[0].details.step < 1 and not any(it.details.corrected for it in plain)


@pytest.mark.parametrize("subproblem", QP_METHODS)
def test_each_subproblem_with_refinement(subproblem):
    options = {"subproblem": subproblem, "feasibility_refinement": True}
    for problem in PROBLEMS:
        problem.check(karush.solve_nlp(problem.nlp(), method="filter-sqp", **options))


def first_step_on_a_sphere(subproblem, **changes):
    """The Maratos problem in three variables, beside a curved row that is never active."""
    problem = Problem(
        lambda x: 2 * (x @ x - 1) - x[0],
        [np.cos(0.5), 0.8 * np.sin(0.5), 0.6 * np.sin(0.5)],
        lambda x: [x @ x, x[1] ** 2],
        {"l": [1, -np.inf], "u": [1, 9]},
    )
    solver = karush.NLPSolver(
        problem.nlp(**changes),
        method="filter-sqp",
        subproblem=subproblem,
        feasibility_refinement=True,
    )
    solver.warm_start(x=problem.x0, y=[-1.5, 0])
    return np.array(problem.x0), solver.step()


@pytest.mark.parametrize("subproblem", QP_METHODS)
@pytest.mark.parametrize("held", [False, True])
def test_refinement_is_the_least_move_onto_the_row_and_solves_no_qp(subproblem, held, monkeypatch):
    solves, solve = [], Subproblem.solve
    monkeypatch.setattr(Subproblem, "solve", lambda *given: solves.append(1) or solve(*given))
    start, step = first_step_on_a_sphere(subproblem, lb=[-9, -9, 0.1 if held else -9])
    assert step.details.corrected and len(solves) == 1
    # The Hessian is the identity, so each move is along the row's gradient in the free variables.
    normal = 2 * start * [1, 1, not held]
    for (x, _, _), (refined, _, _) in itertools.pairwise(step.details.trials):
        assert np.allclose(refined, x + normal * (1 - x @ x) / (normal @ normal), atol=1e-6)


@pytest.mark.parametrize("subproblem", QP_METHODS)
def test_refinement_stops_at_a_bound(subproblem):
    _, step = first_step_on_a_sphere(subproblem, lb=[-9, 0.02, -9])
    whole, refined, *_ = (x[1] for x, _, _ in step.details.trials)
    assert whole > 0.04 and 0.02 <= refined < 0.02 + 1e-15


def test_a_convex_qp_takes_one_iteration(data):
    P, q = data["P"], data["q"]
    nlp = karush.NLP(
        lambda x: x @ P @ x / 2 + q @ x,
        np.zeros(6),
        gradient=lambda x: P @ x + q,
        hessian=lambda x, y, obj_factor: obj_factor * P,
        linear=(data["A"], data["l"], data["u"]),
        lb=data["lb"],
        ub=data["ub"],
    )
    (only,) = iterates(nlp)
    assert np.allclose(only.x, karush.solve_qp(**data).x, atol=1e-6)


@pytest.mark.parametrize("subproblem", ["elastic", "block-lu"])
def test_convergence_is_quadratic(subproblem):
    path = iterates(HS[71].nlp(), subproblem=subproblem)
    errors = [np.abs(iterate.x - path[-1].x).max() for iterate in path]
    assert all(after <= 10 * before**2 + 1e-9 for before, after in itertools.pairwise(errors))


def test_negative_curvature_is_shifted():
    problem = Problem(lambda x: (x**4).sum() / 4 - x @ x / 2, [0.1, -1e-3], optimum=-0.5)
    path = iterates(problem.nlp())
    assert path[0].details.shift > 0 == path[-1].details.shift
    assert np.allclose(path[-1].x, [1, -1])


def test_details():
    path = iterates(karush.NLP(**MARATOS.arguments() | {"x0": [0, 0]}))
    assert {iterate.details.phase for iterate in path} == {"optimality", "restoration"}
    for iterate in path:
        details = iterate.details
        assert 0 < details.step <= 1 and (details.violation < 1e-8) == iterate.feasible
        assert all(a[1] >= b[1] for a, b in itertools.pairwise(details.filter))
        if details.phase == "optimality":
            assert np.array_equal(details.trials[-1][0], iterate.x)
    assert path[-1].details.qp_iterations > 0
    assert iterates(HS[71].nlp(), line_search="merit")[-1].details.penalty > 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hessian_model": "exact"}, "needs an NLP with a hessian"),
        ({"hessian_model": "block-sr1"}, "hessian_blocks"),
        ({"hessian_model": "limited-memory", "subproblem": "elastic"}, "block-lu"),
        ({"hessian_model": "dfp"}, "hessian_model"),
        ({"line_search": "wolfe"}, "line_search"),
        ({"subproblem": "simplex"}, "subproblem"),
        ({"feasibility_refinement": "yes"}, "feasibility_refinement"),
        ({"memory": 0}, "memory"),
        ({"memory": 101}, "memory"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        karush.NLPSolver(HS[71].nlp("first"), method="filter-sqp", **options)


def _by_dense_lu(system):
    H, A = system.H.toarray(), system.A.toarray()
    K = np.block([[H, A.T], [A, -np.diag(system.softness)]])
    _by_dense_lu.calls += 1
    if (np.linalg.eigvalsh(K) > 0).sum() < len(H):
        raise np.linalg.LinAlgError
    return lambda right_side: np.linalg.solve(K, right_side)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("interior-point", {"correctors": 0, "mehrotra": False}),
        ("interior-point", {"correctors": 3, "crossover": True}),
        ("elastic", {"relaxation": "l1", "mode": "feasible"}),
        ("elastic", {"kkt_solver": _by_dense_lu}),
        ("block-lu", {"linear_solver": "superlu"}),
    ],
)
def test_the_qp_method_takes_its_own_options(method, options):
    """Hock and Schittkowski's problem 71, with its published solution."""
    _by_dense_lu.calls = 0
    nlp = karush.NLP(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        constraints=lambda x: [x.prod(), x @ x],
        l=[25, 40],
        u=[np.inf, 40],
        lb=1,
        ub=5,
    )
    result = karush.solve_nlp(
        nlp, method="filter-sqp", subproblem=method, subproblem_options=options
    )
    assert result.success and np.allclose(result.x, [1, 4.7429994, 3.8211503, 1.3794082], atol=1e-5)
    assert (_by_dense_lu.calls > 0) == ("kkt_solver" in options)


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("auto", {"relaxation": "l1"}, "needs a named method"),
        ("elastic", {"correctors": 1}, "needs subproblem='interior-point'"),
        ("elastic", {"relaxation": "l3"}, "in subproblem_options, relaxation must"),
        ("elastic", {"max_iter": 3}, "not max_iter"),
        ("elastic", "l1", "must be a dict"),
    ],
)
def test_bad_options_of_the_qp_method_are_named(method, options, words):
    with pytest.raises(ValueError, match=words):
        karush.NLPSolver(
            karush.NLP(sum, [1]), method="filter-sqp", subproblem=method, subproblem_options=options
        )
