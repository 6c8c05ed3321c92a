import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import (
    BFGS,
    SR1,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.sparse.linalg import aslinearoperator

from karush import minimize
from tests.package.nlp.names import WITH_CONSTRAINTS

# Hock and Schittkowski's problem 71, and its published solution.
START, BOUNDS = [1, 5, 5, 1], [(1, 5)] * 4
SOLUTION = [1, 4.7429994, 3.8211503, 1.3794082]


def cost(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def gradient(x):
    total = x[:3].sum()
    return np.array([x[3] * (x[0] + total), x[0] * x[3], x[0] * x[3] + 1, x[0] * total])


def product_gradient(x):
    return x.prod() / x


def dicts():
    return [
        {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
        {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: 2 * x},
    ]


class Watched:
    """Refuses a point outside the bounds or seen before, and spoils its argument."""

    def __init__(self, function):
        self.function, self.seen = function, set()

    def __call__(self, x):
        assert (x.real >= 1).all() and (x.real <= 5).all()
        assert x.tobytes() not in self.seen
        self.seen.add(x.tobytes())
        value = self.function(x.copy())
        x[:] = np.nan
        return value


@pytest.mark.parametrize("jac", [gradient, True, None, "3-point", "cs"])
@pytest.mark.parametrize(
    "jacs",
    [(True, True), (True, "2-point"), ("2-point", "3-point"), ("cs", "2-point"), ("cs",) * 2],
)
def test_functions_are_called_within_the_bounds_and_once_at_a_point(jac, jacs):
    fun = Watched((lambda x: (cost(x), gradient(x))) if jac is True else cost)
    first = Watched(product_gradient) if jacs[0] is True else jacs[0]
    second = Watched(lambda x: 2 * x) if jacs[1] is True else jacs[1]
    constraints = [
        NonlinearConstraint(Watched(np.prod), 25, np.inf, first),
        NonlinearConstraint(Watched(lambda x: x @ x), 40, 40, second),
    ]
    jac = Watched(jac) if callable(jac) else jac
    result = minimize(fun, [0, 6, 5, 1], jac=jac, bounds=BOUNDS, constraints=constraints)
    assert result.success and result.status == 0 and result.nfev == len(fun.seen)
    assert result.x == pytest.approx(SOLUTION, abs=1e-6)
    assert result.jac == pytest.approx(gradient(result.x), abs=1e-6)


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize("paired", [False, True])
def test_hessians_by_differences(scheme, paired):
    fun = Watched((lambda x: (cost(x), gradient(x))) if paired else cost)
    constraints = [
        NonlinearConstraint(np.prod, 25, np.inf, Watched(product_gradient), scheme),
        NonlinearConstraint(
            lambda x: x @ x, 40, 40, lambda x: 2 * x, lambda x, v: 2 * v[0] * sp.identity(4)
        ),
    ]
    jac = paired or Watched(gradient)
    result = minimize(fun, START, jac=jac, hess=scheme, bounds=BOUNDS, constraints=constraints)
    assert result.success and result.nhev > 0
    assert result.x == pytest.approx(SOLUTION, abs=1e-6)


@pytest.mark.parametrize(
    "second",
    [
        {"hess": rosen_hess},
        {"hess": lambda x: sp.coo_matrix(rosen_hess(x))},
        {"hess": lambda x: aslinearoperator(rosen_hess(x))},
        {"hessp": rosen_hess_prod},
    ],
)
@pytest.mark.parametrize("n", [3, 210])
def test_every_form_of_hessian_takes_the_same_steps(second, n):
    start = np.full(n, 1.2)
    result = minimize(rosen, start, jac=rosen_der, **second)
    assert result.x == pytest.approx(1) and result.nhev > 0
    assert result.nit == minimize(rosen, start, jac=rosen_der, hess=rosen_hess).nit


@pytest.mark.parametrize("strategy", [BFGS, SR1])
def test_quasi_newton_objects(strategy):
    result = minimize(rosen, [-1.2, 1], jac=rosen_der, hess=strategy())
    assert result.x == pytest.approx(1) and result.nhev == 0


def mixed_constraints():
    return [
        LinearConstraint(sp.csr_array(np.eye(5)[:3]), [-1, 0.5, -9], [0.2, 0.5, 9]),
        {"type": "ineq", "fun": lambda x: x[2] - 2.5},
        NonlinearConstraint(lambda x: x[3] ** 3, -1, 8),
        LinearConstraint([[0, 0, 0, 1, 1]], 3, 3),
    ]


def distance(x):
    return ((x - [1, 2, 1, 9, 1]) ** 2).sum()


def test_multipliers_are_slsqps():
    given = {"method": "SLSQP", "constraints": mixed_constraints(), "tol": 1e-12}
    with pytest.warns(OptimizeWarning):
        theirs = scipy.optimize.minimize(distance, np.ones(5), **given)
    if "multipliers" not in theirs:
        pytest.skip("this scipy returns no multipliers")
    ours = minimize(distance, np.ones(5), **given)
    assert ours.multipliers == pytest.approx(theirs.multipliers, abs=1e-4)
    assert set(theirs) <= set(ours)


@pytest.mark.filterwarnings("ignore:delta_grad")
def test_fields_are_trust_constrs():
    given = {"method": "trust-constr", "bounds": Bounds(-5, [5, 5, 5, 5, 5])}
    constraints = mixed_constraints()
    ours = minimize(distance, np.ones(5), constraints=constraints, **given)
    constraints[0].A = constraints[0].A.toarray()
    theirs = scipy.optimize.minimize(distance, np.ones(5), constraints=constraints, **given)
    assert ours.status == 1 and np.abs(ours.lagrangian_grad).max() < 1e-6
    for name in "v", "constr", "jac":
        for a, b in zip(ours[name], theirs[name], strict=True):
            a, b = (part.toarray() if sp.issparse(part) else part for part in (a, b))
            assert a == pytest.approx(b, abs=2e-2)


@pytest.mark.parametrize("dense_row", [False, True])
def test_sparsity_saves_calls(dense_row):
    n = 60

    def count_calls(sparsity):
        calls = []

        def squares(x):
            calls.append(1)
            return x**2

        constraints = [NonlinearConstraint(squares, -1, 1, finite_diff_jac_sparsity=sparsity)]
        constraints += [{"type": "ineq", "fun": np.sum}] * dense_row
        result = minimize(np.sum, np.full(n, 0.5), jac=np.ones_like, constraints=constraints)
        assert result.success and result.fun == pytest.approx(0 if dense_row else -n, abs=1e-6)
        return len(calls)

    assert count_calls(sp.eye_array(n)) < count_calls(None) / 4


def test_functions_may_share_an_output_array():
    out, row = np.zeros(1), np.zeros(4)

    def into(array, function):
        def filled(x):
            array[:] = function(x)
            return array

        return filled

    constraints = [
        NonlinearConstraint(into(out, np.prod), 25, np.inf, into(row, product_gradient)),
        NonlinearConstraint(into(out, lambda x: x @ x), 40, 40, into(row, lambda x: 2 * x)),
    ]
    result = minimize(cost, START, bounds=BOUNDS, constraints=constraints)
    assert result.x == pytest.approx(SOLUTION, abs=1e-6)


@pytest.mark.parametrize("method", [None, "SLSQP", "trust-constr", *WITH_CONSTRAINTS])
def test_methods(method):
    result = minimize(cost, START, method=method, bounds=BOUNDS, constraints=dicts())
    assert isinstance(result, OptimizeResult) and result.karush.status == "optimal"
    assert pickle.loads(pickle.dumps(result)).x == pytest.approx(SOLUTION, abs=1e-6)
    assert "successfully" in repr(result)


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e4, 1e6])
@pytest.mark.parametrize("option", ["tol", "ftol", "gtol"])
@pytest.mark.parametrize("value", [0.5, 1e-6])
def test_a_loose_tolerance_still_finds_the_solution(size, option, value):
    result = minimize(lambda x, a: a * rosen(x), [-1.2, 1], size, **{option: value})
    assert result.success and result.x == pytest.approx(1, abs=1e-4)


def test_a_tolerance_below_rounding_is_no_failure():
    assert minimize(cost, START, bounds=BOUNDS, constraints=dicts(), tol=1e-20).success


def test_as_a_custom_method():
    fun = Watched(lambda x: (cost(x), gradient(x)))
    options = {"maxiter": 50, "method": "filter-sqp", "line_search": "merit"}
    given = {"bounds": BOUNDS, "constraints": dicts(), "tol": 1e-7, "options": options}
    result = scipy.optimize.minimize(fun, START, method=minimize, jac=True, **given)
    assert result.x == pytest.approx(SOLUTION, abs=1e-5)


def test_inside_basinhopping():
    def wavy(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    local = {"method": minimize, "bounds": [(-2, 2)]}
    result = scipy.optimize.basinhopping(wavy, [1.0], 40, minimizer_kwargs=local, seed=1)
    assert result.fun == pytest.approx(wavy([np.linspace(-2, 2, 40001)]).min(), abs=1e-5)


def test_callbacks():
    seen = []
    styles = (
        lambda xk: seen.append(xk),
        lambda intermediate_result: seen.append(intermediate_result.x),
        lambda xk, state: seen.append(state.x),
        seen.append,
    )
    for callback in styles:
        seen.clear()
        result = minimize(rosen, [-1.2, 1], jac=rosen_der, callback=callback)
        assert len(seen) == result.nit and seen[-1] == pytest.approx(result.x)


@pytest.mark.parametrize(("method", "statuses"), [("SLSQP", (99, 9)), ("trust-constr", (3, 0))])
def test_stopping(method, statuses):
    def stop(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    stopped = minimize(rosen, [-1.2, 1], method=method, callback=stop)
    limited = minimize(rosen, [-1.2, 1], method=method, options={"maxiter": 3})
    assert (stopped.status, limited.status) == statuses
    assert stopped.nit == limited.nit == 3 and not stopped.success and not limited.success
    answered = minimize(rosen, [-1.2, 1], method=method, callback=lambda xk: True)
    assert answered.success == (method == "SLSQP")


@pytest.mark.parametrize("method", ["SLSQP", "trust-constr"])
def test_failures_have_statuses(method):
    impossible = {"type": "eq", "fun": lambda x: x @ x + 1}
    assert minimize(rosen, [1, 2], method=method, constraints=impossible).status == 4
    assert minimize(lambda x: np.nan, [1, 2], method=method, constraints=impossible).status == 11
    assert minimize(lambda x: -x @ x, [1, 2], method=method).status == 10
    assert minimize(rosen, [1, 2], method=method, time_limit=0).status == 12


def test_empty_constraints_and_fixed_variables():
    nothing = {"type": "ineq", "fun": lambda x: []}
    result = minimize(rosen, [0, 0], bounds=[(2, 2), (None, None)], constraints=nothing)
    assert result.x == pytest.approx([2, 4]) and np.isnan(result.jac[0])


def test_display_and_warnings(capsys):
    minimize(rosen, [0, 0], options={"xtol": 1e-3, "eps": 1e-8, "iprint": 2, "x_scale": 2})
    assert capsys.readouterr().out == ""
    minimize(rosen, [0, 0], options={"disp": True})
    assert len(capsys.readouterr().out.splitlines()) == 3
    minimize(rosen, [0, 0], options={"disp": True, "iprint": 2})
    assert len(capsys.readouterr().out.splitlines()) > 10
    for given, words in [
        ({"options": {"maxitre": 3}}, "Unknown solver options: maxitre"),
        ({"options": {"eps": 0.1}}, "eps is ignored"),
        ({"constraints": LinearConstraint([1, 1], 0, keep_feasible=True)}, "keep_feasible"),
    ]:
        with pytest.warns(OptimizeWarning, match=words) as caught:
            minimize(rosen, [0, 0], **given)
        assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"x0": [[0, 0]]}, "x0 must have only one dimension"),
        ({"x0": [0, np.nan]}, r"x0\[1\] is NaN"),
        ({"method": "simplex"}, "method must be"),
        ({"jac": "4-point"}, "jac must be"),
        ({"hess": "2-point"}, "takes differences of jac"),
        ({"hess": lambda x: np.eye(3)}, "hess must return the shape"),
        ({"bounds": [(0, 1)] * 3}, "bounds' lb has length 3"),
        ({"bounds": (0, 1)}, "bounds must be"),
        ({"bounds": [(0, 1), (2, 1)]}, r"bounds\[1\]"),
        ({"tol": -1}, "tol must be"),
        ({"maxiter": 2.5}, "maxiter must be"),
        ({"callback": 3}, "callback must be"),
        ({"constraints": {"type": "le", "fun": sum}}, r"constraints\[0\]\['type'\]"),
        ({"constraints": {"type": "eq"}}, r"constraints\[0\]\['fun'\] must be callable"),
        ({"constraints": {"type": "eq", "fun": lambda x: None}}, r"\['fun'\]'s value"),
        ({"constraints": {"type": "eq", "fun": sum, "jac": np.diag}}, r"\['jac'\] must return"),
        ({"constraints": LinearConstraint([1, 1, 1], 0)}, "needs 2 columns"),
        ({"constraints": NonlinearConstraint(sum, [0, 0], 1)}, r"\.lb has length 2"),
        ({"constraints": NonlinearConstraint(sum, 2, 1)}, "no value lies between"),
        ({"constraints": [sum]}, "must be a dict"),
    ],
)
def test_bad_input_is_named(given, words):
    with pytest.raises((ValueError, TypeError), match=words):
        minimize(**({"fun": rosen, "x0": [0, 0]} | given))


def test_importing_karush_leaves_scipy_optimize_alone():
    script = "import sys, karush; sys.exit('scipy.optimize' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


@pytest.mark.parametrize(
    "fun", [lambda x: x[0] < 0.5, lambda x: x < 0.5, lambda x: [x[1], bool(x[0] < 0.5)]]
)
def test_a_comparison_is_no_constraint(fun):
    with pytest.raises(ValueError, match=r"constraints\[0\].* not a comparison"):
        minimize(rosen, [0, 0], constraints={"type": "ineq", "fun": fun})


def test_a_strategy_must_be_an_object():
    with pytest.raises(ValueError, match=r"give BFGS\(\)"):
        minimize(rosen, [0, 0], jac=rosen_der, hess=BFGS)


def test_an_infinite_start_is_moved_into_finite_bounds():
    assert np.allclose(minimize(rosen, [np.inf, 0], bounds=[(0, 3)] * 2).x, 1, atol=1e-4)
    for start in np.inf, np.nan:
        with pytest.raises(ValueError, match=r"x0\[0\]"):
            minimize(rosen, [start, 0], bounds=[(0, None)] * 2)


def test_the_default_is_as_feasible_as_slsqp():
    constraints = [
        NonlinearConstraint(np.prod, 25, np.inf, product_gradient, "cs"),
        NonlinearConstraint(lambda x: x @ x, 40, 40, lambda x: 2 * x, "cs"),
    ]
    x = minimize(cost, START, jac=gradient, hess="cs", bounds=BOUNDS, constraints=constraints).x
    assert abs(x @ x - 40) + max(25 - x.prod(), 0) < 1e-6


def test_keywords_for_the_function_are_refused_and_not_dropped():
    with pytest.raises(TypeError, match=r"functools\.partial"):
        minimize(lambda x, a=1: (x[0] - a) ** 2, [0], kwargs={"a": 2})
