"""What the solver promises to the user's functions, and what it bears from them."""

import contextlib
import inspect
import itertools
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import karush
from tests.package.nlp.names import every_method
from tests.package.nlp.problems import CONFLICTING, FUNCTIONS, HS, Problem, Spy, chain

DERIVATIVES = "hessian", "first", "forward", "central", "complex-step"


@pytest.mark.parametrize("derivatives", DERIVATIVES)
@pytest.mark.parametrize("number", HS)
def test_calls_are_within_bounds_new_and_counted(method, number, derivatives):
    spy = Spy(HS[number].arguments(derivatives))
    result = karush.solve_nlp(spy.nlp, method=method)
    HS[number].check(result)
    assert all(result.evaluations[name] == count for name, count in spy.counts.items())


@pytest.mark.parametrize("derivatives", [*DERIVATIVES, "probe"])
@pytest.mark.parametrize("width", [0, 3e-16, 1e-15, 1e-12, 1e-8, 1e-5])
def test_narrow_bounds(method, derivatives, width):
    arguments = HS[71].arguments("forward" if derivatives == "probe" else derivatives)
    arguments |= {"ub": [1 + width, 5, 5, 5]}
    spy = Spy(arguments | ({"jacobian_structure": "probe"} if derivatives == "probe" else {}))
    result = karush.solve_nlp(spy.nlp, method=method)
    assert result.success and result.objective == pytest.approx(HS[71].optimum, abs=1e-4)


@pytest.mark.parametrize("derivatives", DERIVATIVES)
def test_no_call_repeats_while_a_solve_stalls(method, derivatives):
    spy = Spy(HS[71].arguments(derivatives))
    result = karush.solve_nlp(spy.nlp, method=method, eps_abs=1e-300, eps_rel=0, max_iter=100)
    assert result.objective == pytest.approx(HS[71].optimum)


@pytest.mark.parametrize("derivatives", DERIVATIVES)
def test_no_call_repeats_after_updates(method, derivatives):
    spy = Spy(HS[71].arguments(derivatives))
    solver = karush.NLPSolver(spy.nlp, method=method)
    solver.solve()
    for spy.ub in [5, 4.5, 5, 5], [1, 5, 5, 5], 5:
        solver.update(ub=spy.ub)
        assert solver.solve().success
    solver.update(l=[25, 40])
    HS[71].check(solver.solve())


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_fault_at_a_trial_point_shortens_the_step(method, name, bad):
    sound, order = HS[71].arguments()[name], {}

    def faulty(x, *rest):
        place = order.setdefault(x.tobytes(), len(order))
        return sound(x, *rest) + (bad if place in (1, 2, 4) else 0)

    HS[71].check(karush.solve_nlp(HS[71].nlp(**{name: faulty}), method=method))


@pytest.mark.parametrize(
    ("name", "place", "words"),
    [
        ("objective", (), "objective gave nan"),
        ("gradient", 2, "gradient gave nan in entry 2"),
        ("constraints", 1, "constraints gave nan in entry 1"),
        ("jacobian", (1, 3), "jacobian gave nan in entry [1, 3]"),
        ("hessian", (2, 2), "hessian gave nan in entry [2, 2]"),
    ],
)
def test_a_fault_at_the_start_is_named(method, name, place, words):
    sound = HS[71].arguments()[name]
    if (method, name) == ("reduced-sqp", "hessian"):
        pytest.skip("it never calls the Hessian")

    def faulty(*arguments):
        value = np.array(sound(*arguments))
        value[place] = np.nan
        return value

    result = karush.solve_nlp(HS[71].nlp(**{name: faulty}), method=method)
    assert result.status == "evaluation_error" and words in result.message
    assert np.isnan(result.objective) and not result.feasible and np.isfinite(result.x).all()


@pytest.mark.parametrize("scheme", ["forward", "central"])
@every_method
def test_a_domain_that_no_bound_marks(method, scheme):
    def objective(x):
        return (x * np.log(x)).sum() + 5 * x[0] if (x > 0).all() else np.nan

    result = karush.solve_nlp(karush.NLP(objective, [3, 1e-7], gradient=scheme), method=method)
    assert result.success and np.allclose(result.x, np.exp([-6, -1]), rtol=1e-5)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("derivatives", ["hessian", "forward"])
@pytest.mark.parametrize("problem", [HS[71], CONFLICTING])
def test_a_solve_goes_on_after_an_exception_in_any_call(method, problem, derivatives, error):
    spy, calls = Spy(problem.arguments(derivatives)), itertools.count()
    solver = karush.NLPSolver(spy.nlp, method=method)

    def interrupt(name):
        if next(calls) % 7 == (3 if error is KeyboardInterrupt else 0):
            raise error("mine")

    spy.before = interrupt
    for _ in range(2000):
        try:
            result = solver.solve()
            break
        except error as caught:
            assert caught.args == ("mine",)
    problem.check(result)


def test_ctrl_c_within_the_solvers_own_code(method):
    """Python notices a signal on entering a function, among other places."""
    nlp = HS[71].nlp()
    karush.solve_nlp(nlp, method=method)

    def interrupt(frame, event, argument):
        ours = frame.f_globals.get("__name__", "").startswith("karush.")
        closable = frame.f_code.co_flags & inspect.CO_GENERATOR  # Closing one drops exceptions.
        if ours and not closable and next(left) == 0:
            raise KeyboardInterrupt

    for calls in range(0, 400, 5):
        solver, left = karush.NLPSolver(nlp, method=method), itertools.count(calls, -1)
        tracer = sys.gettrace()
        with contextlib.suppress(KeyboardInterrupt):
            try:
                sys.settrace(interrupt)
                solver.solve()
            finally:
                sys.settrace(tracer)
        HS[71].check(solver.solve())


@every_method
def test_the_best_point_is_at_hand_after_an_exception(method):
    spy, seen = Spy(HS[1].arguments()), []
    solver = karush.NLPSolver(spy.nlp, method=method, callback=seen.append)
    spy.before = lambda name: 1 / (5 - len(seen))
    with pytest.raises(ZeroDivisionError):
        solver.solve()
    result = solver.solve(max_iter=0)
    assert result.iterations == 5 and result.objective <= min(it.objective for it in seen)


@pytest.mark.parametrize("derivatives", ["hessian", "forward", "central"])
def test_functions_may_spoil_their_arguments_and_reuse_their_outputs(method, derivatives):
    def careless(function):
        kept = {}

        def call(*arguments):
            value = function(*arguments)
            for array in arguments[:2]:
                assert array.flags.c_contiguous and array.dtype == float
                array[:] = np.nan
            out = kept.setdefault("out", np.empty(np.shape(value)))
            out[...] = value
            return out

        return call

    arguments = HS[71].arguments(derivatives)
    rough = {k: careless(v) if callable(v) else v for k, v in arguments.items()}
    results = [karush.solve_nlp(karush.NLP(**a), method=method) for a in (arguments, rough)]
    assert np.array_equal(results[0].x, results[1].x)


def test_functions_that_return_their_derivatives(method):
    a = HS[71].arguments()
    pairs = {
        "objective": lambda x: (a["objective"](x), a["gradient"](x)),
        "constraints": lambda x: (a["constraints"](x), a["jacobian"](x)),
    }
    spy = Spy(a | pairs | {"gradient": True, "jacobian": True})
    HS[71].check(karush.solve_nlp(spy.nlp, method=method))


def test_structures_whose_duplicates_add_up(method):
    a, entries, triangle = HS[71].arguments(), np.nonzero(np.ones((2, 4))), np.tril_indices(4)
    nlp = HS[71].nlp(
        jacobian=lambda x: np.tile(a["jacobian"](x)[entries] / 2, 2),
        jacobian_structure=np.tile(entries, 2),
        hessian=lambda *at: np.tile(a["hessian"](*at)[triangle] / 2, 2),
        hessian_structure=np.tile(triangle, 2),
    )
    result, plain = (karush.solve_nlp(p, method=method) for p in (nlp, HS[71].nlp()))
    assert np.allclose(result.x, plain.x) and result.iterations == plain.iterations


def test_patterns_and_formats_that_change(method):
    problem = Problem(HS[39].f, [2, 2, 0, 2], HS[39].c, HS[39].limits, -1)
    a, kinds = problem.arguments(), [sp.csr_array, np.array, sp.coo_matrix, sp.lil_array]
    kinds = itertools.cycle([*kinds, sp.csc_array])
    nlp = problem.nlp(
        jacobian=lambda x: next(kinds)(a["jacobian"](x)),
        hessian=lambda *at: next(kinds)(a["hessian"](*at)),
    )
    problem.check(karush.solve_nlp(nlp, method=method))


@pytest.mark.parametrize("exact", [True, False])
def test_thousands_of_variables(method, exact):
    nlp = karush.NLP(**chain(2000) | ({} if exact else {"hessian": None}))
    result = karush.solve_nlp(nlp, method=method)
    assert result.success and np.allclose(result.x, 0.5**0.5, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"objective": lambda x: x}, "objective must return one number"),
        ({"objective": lambda x: None}, "objective"),
        ({"objective": lambda x: 1j}, "objective"),
        ({"gradient": lambda x: x[:3]}, "gradient"),
        ({"gradient": True}, "objective must return a pair"),
        ({"constraints": lambda x: x}, "constraints"),
        ({"jacobian": lambda x: np.ones((4, 2))}, r"jacobian must return the shape \(2, 4\)"),
        ({"jacobian": lambda x: sp.eye_array(4)}, "jacobian must return the shape"),
        ({"jacobian_structure": ([0], [0])}, "jacobian must return a vector"),
        ({"hessian": lambda *at: np.eye(3)}, "hessian must return the shape"),
        ({"hessian": lambda *at: np.tri(4)}, "hessian is not symmetric.*hessian_structure"),
        ({"hessian": lambda *at: sp.csr_array(np.tri(4).T)}, "hessian is not symmetric"),
        ({"objective": lambda x: abs(x[0]), "gradient": "complex-step"}, "complex steps"),
    ],
)
def test_a_wrong_return_names_the_function(method, changes, words):
    if method == "reduced-sqp" and words.startswith("hessian"):
        pytest.skip("it never calls the Hessian")
    with pytest.raises(ValueError, match=words):
        karush.solve_nlp(HS[71].nlp(**changes), method=method)
