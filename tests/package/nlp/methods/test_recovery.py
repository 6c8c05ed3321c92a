"""Each stage of recovery on a problem that needs it, and that none outlasts its solve."""

import numpy as np
import pytest

import karush
from karush.nlp.methods import recovery
from karush.nlp.methods.recovery import STAGES
from tests.package.nlp.names import every_method

from ..problems import EQUAL, Problem


def bowl(x):
    return (x[0] - 1) ** 2 + 10 * (x[1] - 2) ** 2


def noisy(x):
    return bowl(x) + 1e-8 * np.sin(1e12 * x.sum())


def far_valley(x):
    return np.sqrt(1 + (x[0] - 4e6) ** 2) + 0.6 * (x[0] - 4e6)


def pricey(x):
    return 1e12 * x[0] + np.cosh(x[1] - 2)


WIDE = Problem(lambda x: (x[0] / 1e12 - 1) ** 2 + (x[1] - 2) ** 2, [1, 1]).nlp("complex-step")
HYPERBOLA = Problem(lambda x: -x[0], [1, 2], lambda x: [x[0] * x[1] - 1], EQUAL | {"lb": 0}).nlp()
PRICED_BOUND = Problem(pricey, [1, -1], None, {"lb": [0, -np.inf]}).nlp("first")
PRICED_CONSTRAINT = Problem(pricey, [1, -1], lambda x: [x[0]], {"l": 0}).nlp("first")
NO_DISC = Problem(np.sum, [1, 0], lambda x: [x @ x], {"u": -1}).nlp()
# For each stage: a problem, a method, the iterations that it may take, and how it ends.
CASES = {
    "central_differences": (karush.NLP(noisy, [0.5, 1]), "reduced-sqp", 60, "optimal"),
    "unbounded_path": (HYPERBOLA, "filter-sqp", 100, "unbounded"),
    "shorter_differences": (karush.NLP(far_valley, [0]), "filter-sqp", 100, "optimal"),
    "test_within_noise": (karush.NLP(noisy, [0.5, 1]), "reduced-sqp", 100, "optimal"),
    "new_sizes": (WIDE, "reduced-sqp", 15, "optimal"),
    "descent_search": (PRICED_BOUND, "reduced-sqp", 100, "optimal"),
    "plainer_step": (PRICED_CONSTRAINT, "reduced-sqp", 100, "optimal"),
    "feasibility_restoration": (NO_DISC, "filter-sqp", 100, "infeasible"),
}


@pytest.mark.parametrize("stage", STAGES, ids=lambda stage: stage.__name__)
def test_each_stage_is_needed(stage, monkeypatch):
    nlp, method, most, status = CASES[stage.__name__]
    assert karush.solve_nlp(nlp, method=method, max_iter=most).status == status
    monkeypatch.setattr(recovery, "STAGES", [other for other in STAGES if other is not stage])
    assert karush.solve_nlp(nlp, method=method, max_iter=most).status != status


@pytest.mark.parametrize("derivatives", ["hessian", "first"])
@pytest.mark.parametrize("start", [1, 1e-9])
def test_a_constraint_that_only_touches_its_bound_is_passed(method, derivatives, start):
    problem = Problem(lambda x: x[0], [start], lambda x: [x[0] ** 2], {"l": 0, "u": 1}, -1)
    problem.check(karush.solve_nlp(problem.nlp(derivatives), method=method))


@pytest.mark.parametrize("objective", [noisy, far_valley])
@every_method
def test_a_solve_after_a_stall_repeats_the_first(method, objective):
    """The first has measured noise or shortened its differences, at points that come again."""
    solver = karush.NLPSolver(karush.NLP(objective, [0.5, 1]), method=method)
    first = [iterate.x for iterate in solver.iterate()]
    solver.warm_start()
    assert np.array_equal([iterate.x for iterate in solver.iterate()], first)


@every_method
def test_shortened_differences_last_for_one_solve(method):
    calls = []

    def objective(x, is_smooth):
        calls.append(x[0])
        return (x[0] / 4e6 - 2) ** 2 if is_smooth else far_valley(x)

    solver = karush.NLPSolver(karush.NLP(objective, [0], parameters=0, x_scale=1), method=method)
    x = solver.solve().x[0]
    solver.update(parameters=1)
    calls.clear()
    solver.solve(max_iter=0)
    assert calls[1] - calls[0] == pytest.approx(np.finfo(float).eps ** 0.5 * x, rel=1e-3)


@every_method
def test_sizes_from_a_failed_solve_are_not_kept(method):
    """At first x[0] is of the order of 1e12, and a kink defeats the solve."""

    def objective(x, p):
        return (x[0] * p[0] - 1) ** 2 + (x[1] - 2) ** 2 + p[1] * abs(x[1] - 2)

    def gradient(x, p):
        return [2 * p[0] * (x[0] * p[0] - 1), 2 * (x[1] - 2) + (p[1] if x[1] > 2 else -p[1])]

    nlp = karush.NLP(objective, [1, 1], gradient=gradient, parameters=[1e-12, 1])
    kept, new = (karush.NLPSolver(nlp, method=method) for _ in range(2))
    assert kept.solve().status == "inaccurate"
    for solver in kept, new:
        solver.update(parameters=[0.5, 0])
        solver.warm_start(x=[1, 1])
    assert np.array_equal([it.x for it in kept.iterate()], [it.x for it in new.iterate()])
