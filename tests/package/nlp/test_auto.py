import pickle

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

import karush
from karush.multistage import Model, MultipleShooting
from karush.nlp import auto
from karush.nlp.methods.filter_sqp.method import FilterSQP
from karush.nlp.methods.sqp_ipm.method import SQPIPM
from karush.nlp.termination import messages

from .problems import HS, Problem, chain

NO_ROOM = Problem(np.sum, [2, 1], lambda x: [x @ x], {"u": -1})


def without_hessian(n):
    return chain(n) | {"hessian": None}


@pytest.fixture
def sabotage(monkeypatch):
    """Make a method with its default options end thus, or with None idle, after two iterations."""

    def sabotage(kind, ending):
        iterate = kind._iterate

        def failing(self):
            if self.iterations < 2 or self._options is not kind.default_options:
                return iterate(self)
            self.iterations += ending is None
            return ending

        monkeypatch.setattr(kind, "_iterate", failing)

    return sabotage


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        (chain(250), "filter-sqp"),
        (chain(252), "sqp-ipm"),
        (without_hessian(20), "filter-sqp"),
        (without_hessian(202), "sqp-ipm"),
        (without_hessian(202) | {"hessian_blocks": np.arange(202)}, "filter-sqp"),
    ],
)
def test_the_first_choice(arguments, name):
    result = karush.solve_nlp(karush.NLP(**arguments))
    assert result.success and result.method == name and "This is from" not in result.message


@pytest.mark.parametrize(("stages", "name"), [(10, "filter-sqp"), (30, "sqp-ipm")])
def test_the_first_choice_for_a_trajectory_with_a_hessian(stages, name):
    model = Model(
        states=3,
        controls=1,
        stages=stages,
        dynamics=lambda s: [s.x[1], np.sin(s.x[2]), s.u[0]],
        final_time=3,
        stage_cost=lambda s: s.x[0] ** 2 + s.u[0] ** 2,
        initial_state=[1, 0, 0],
    )
    result = karush.solve_nlp(MultipleShooting(model).nlp)
    assert result.success and result.method == name


def test_limits_given_before_the_first_solve_bear_on_the_choice():
    n, links = 150, np.arange(149)
    nlp = karush.NLP(
        **chain(n) | {"jacobian": lambda x: 2 * np.r_[x[:-1], x[1:]]},
        jacobian_structure=(np.r_[links, links], np.r_[links, links + 1]),
    )
    assert karush.solve_nlp(nlp).method == "filter-sqp"
    solver = karush.NLPSolver(nlp)
    solver.warm_start(x=np.full(n, 0.7))
    solver.update(l=1)
    assert np.allclose(solver.solve(max_iter=0).x, 0.7)
    result = solver.solve()
    assert result.method == "sqp-ipm" and np.allclose(result.x, 0.5**0.5)


def test_a_working_set_does_not_send_a_large_problem_to_an_active_set():
    solver = karush.NLPSolver(karush.NLP(**chain(300)))
    solver.warm_start(cold := solver.solve())
    warm = solver.solve()
    assert warm.success and warm.method == "sqp-ipm" and warm.iterations < cold.iterations


@pytest.mark.parametrize("ending", [messages.STALLED, messages.LOCALLY_INFEASIBLE])
def test_the_other_method_goes_on(sabotage, ending):
    sabotage(FilterSQP, ending)
    result = karush.solve_nlp(HS[71].nlp())
    alone = karush.solve_nlp(HS[71].nlp(), method="sqp-ipm")
    HS[71].check(result)
    assert result.method == "sqp-ipm" and result.iterations == alone.iterations + 2
    assert f"filter-sqp ended as {ending.status} after 2 iterations" in result.message


@pytest.mark.parametrize(("n", "title"), [(260, "filter-sqp"), (1600, "sqp-ipm with cautious")])
def test_the_second_try_on_a_large_problem(sabotage, n, title):
    sabotage(SQPIPM, messages.STALLED)
    result = karush.solve_nlp(karush.NLP(**chain(n)))
    assert result.success and result.method == title.split()[0]
    assert f"This is from {title}" in result.message


def test_a_method_that_does_not_end_makes_way(sabotage):
    sabotage(FilterSQP, None)
    result = karush.solve_nlp(HS[71].nlp())
    assert result.success and "filter-sqp had not ended after 150 iterations" in result.message


def test_without_a_hessian_the_method_that_is_ahead_gets_most_of_the_iterations(sabotage):
    sabotage(FilterSQP, None)
    sabotage(SQPIPM, None)
    solver = karush.NLPSolver(karush.NLP(**without_hessian(20)), max_iter=1000)
    result = solver.solve()
    assert result.status == "iteration_limit" and result.iterations == 1000
    shares = {method.name: method.iterations for method in solver._method._tried}
    assert shares[result.method] == 850


def test_both_fail():
    result = karush.solve_nlp(karush.NLP(lambda x: x @ x, [1, 2], gradient=lambda x: -2 * x - 1))
    assert result.status == "inaccurate" and "ended as inaccurate" in result.message
    result = karush.solve_nlp(NO_ROOM.nlp())
    assert result.status == "infeasible" and "ended as infeasible" in result.message


@pytest.mark.parametrize("ending", [None, messages.STALLED])
def test_infeasible_stands_unless_it_is_refuted(sabotage, ending):
    sabotage(SQPIPM, ending)
    result = karush.solve_nlp(NO_ROOM.nlp())
    assert result.status == "infeasible" and result.method == "filter-sqp"
    assert result.iterations < 2 * auto._TURN


def test_limits_steps_and_pickles_span_both_methods(sabotage):
    sabotage(FilterSQP, messages.STALLED)
    whole, solver = karush.solve_nlp(HS[71].nlp()), karush.NLPSolver(HS[71].nlp())
    numbers = [iterate.iteration for iterate in karush.NLPSolver(HS[71].nlp()).iterate()]
    assert numbers == list(range(1, whole.iterations + 1))
    for number in numbers[:-1]:
        result = pickle.loads(pickle.dumps(solver.solve(max_iter=1)))
        assert result.status == "iteration_limit" and result.iterations == number
        assert solver.solve(time_limit=0).status == "time_limit"
    assert np.array_equal(solver.solve().x, whole.x)


def test_the_method_that_succeeded_leads_after_an_update(sabotage):
    sabotage(FilterSQP, messages.STALLED)
    solver = karush.NLPSolver(HS[71].nlp())
    first = solver.solve()
    solver.update(l=[25.1, 40])
    result = solver.solve()
    assert result.success and result.method == "sqp-ipm" and "filter-sqp" not in result.message
    solver.warm_start()
    assert solver.solve().message == first.message


def test_a_copy_remembers_that_the_first_method_found_no_feasible_point():
    nlp = karush.NLP(np.sum, [1.0], constraints=np.square, u=-5, lb=-1, ub=4)
    solver = karush.NLPSolver(nlp)
    while not solver._method._failures:
        solver.step()
    copied, original = pickle.loads(pickle.dumps(solver)).solve(), solver.solve()
    assert copied.status == "infeasible" and copied.method == original.method
    assert copied.iterations == original.iterations


def test_an_argument_of_the_model_is_no_option():
    with pytest.raises(TypeError, match="x_scale is an argument of NLP"):
        karush.solve_nlp(HS[71].nlp(), x_scale=2)


def test_a_method_that_keeps_lowering_the_objective_keeps_its_turn():
    nlp = karush.NLP(
        rosen,
        np.tile([-1.2, 1], 100),
        gradient=rosen_der,
        hessian=lambda x, y, factor: factor * rosen_hess(x),
    )
    result = karush.solve_nlp(nlp)
    assert (
        result.success and result.iterations > auto._TURN and "This is from" not in result.message
    )
    assert result.x[1:] == pytest.approx(1, abs=1e-2)


def test_a_dense_hessian_goes_to_the_barrier_method():
    n = 260
    lower, H = np.tril_indices(n), np.eye(n) + 1
    nlp = karush.NLP(
        lambda x: x @ H @ x / 2 - x.sum(),
        np.zeros(n),
        gradient=lambda x: H @ x - 1,
        hessian=lambda x, y, factor: factor * H[lower],
        hessian_structure=lower,
    )
    result = karush.solve_nlp(nlp)
    assert result.method == "sqp-ipm" and result.x == pytest.approx(1 / (n + 1), rel=1e-6)
