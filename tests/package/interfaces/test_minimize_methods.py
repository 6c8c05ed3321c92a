"""scipy's names other than SLSQP and trust-constr, beside scipy's own runs."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import LinearOperator

from karush import minimize

FIRST, SECOND = {"jac": rosen_der}, {"jac": rosen_der, "hess": rosen_hess}
REGION = SECOND | {"options": {"initial_trust_radius": 0.5, "max_trust_radius": 9, "eta": 0.1}}
CALLS = {
    "Nelder-Mead": {"options": {"xatol": 1e-6, "fatol": 1e-9, "adaptive": True, "maxfev": 5000}},
    "Powell": {"options": {"xtol": 1e-6, "ftol": 1e-8, "direc": np.eye(3)}},
    "CG": FIRST | {"options": {"gtol": 1e-7, "norm": 2, "c1": 1e-4, "c2": 0.4}},
    "BFGS": FIRST | {"options": {"xrtol": 0, "hess_inv0": np.eye(3), "return_all": True}},
    "Newton-CG": SECOND | {"options": {"xtol": 1e-8}},
    "L-BFGS-B": FIRST | {"options": {"maxcor": 5, "maxls": 30, "maxfun": 999, "gtol": 1e-14}},
    "TNC": FIRST | {"options": {"maxfun": 999, "ftol": -1, "eta": 0.5, "stepmx": 5}},
    "COBYLA": {"options": {"rhobeg": 0.1, "tol": 1e-2, "catol": 1e-6, "maxiter": 2000}},
    "COBYQA": {"options": {"final_tr_radius": 1e-2, "maxfev": 2000, "scale": False}},
    "dogleg": REGION,
    "trust-ncg": REGION,
    "trust-exact": REGION,
    "trust-krylov": REGION,
}
START = np.full(3, 1.2)


def scipys(name, **call):
    if name == "COBYQA":
        pytest.importorskip("scipy", "1.14")
    return scipy.optimize.minimize(rosen, START, method=name, **call)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CALLS)
def test_a_call_runs_unchanged_and_gets_scipys_fields(name):
    result = minimize(rosen, START, method=name.swapcase(), **CALLS[name])
    assert result.success and result.status == 0 and result.x == pytest.approx(1, abs=1e-5)
    assert set(scipys(name, **CALLS[name])) - set(result) <= {"final_simplex", "direc"}
    assert pickle.loads(pickle.dumps(result)).fun == result.fun


@pytest.mark.parametrize(
    ("name", "option"),
    [(name, "maxiter") for name in CALLS if name not in ("TNC", "COBYLA")]
    + [("L-BFGS-B", "maxfun"), ("TNC", "maxfun")]
    + [(name, "maxfev") for name in ("Nelder-Mead", "Powell", "COBYQA")],
)
def test_limits_give_scipys_status(name, option):
    call = CALLS[name] | {"options": {option: 12 if option == "maxfev" else 2}}
    result = minimize(rosen, START, method=name, **call)
    assert not result.success and result.nit <= 2 and result.status == scipys(name, **call).status


def test_cobyla_takes_constraints_and_counts_evaluations():
    call = {"method": "COBYLA", "constraints": {"type": "ineq", "fun": lambda x: 1 - x.sum()}}
    result = minimize(lambda x: (x - 1) @ (x - 1), START, **call)
    assert result.x == pytest.approx(1 / 3) and result.maxcv < 1e-8
    assert 20 <= minimize(rosen, START, options={"maxiter": 20}, **call).nfev < 40


def test_one_methods_option_is_unknown_to_another():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="maxcor"):
        minimize(rosen, START, method="CG", options={"maxcor": 3})


def test_allvecs_run_from_the_start_to_the_answer():
    result = minimize(rosen, START, method="BFGS", options={"return_all": True})
    assert len(result.allvecs) == result.nit + 1
    assert np.array_equal(result.allvecs[0], START) and np.array_equal(result.allvecs[-1], result.x)


@pytest.mark.parametrize("jac", [None, True])
@pytest.mark.parametrize("method", [None, "BFGS"])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e4])
def test_hess_inv_of_bfgs_is_near_the_true_inverse(method, jac, unit):
    H = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]])

    def function(x):
        gradient = H @ (miss := x / unit - [1, 2, 3])
        return (miss @ gradient / 2, gradient / unit) if jac else miss @ gradient / 2

    inverse = minimize(function, unit * np.array([3, 0.5, 1]), method=method, jac=jac).hess_inv
    assert type(inverse) is np.ndarray
    assert inverse / unit**2 == pytest.approx(np.linalg.inv(H), abs=0.05)


@pytest.mark.parametrize("n", [1, 5, 300])
def test_hess_inv_of_lbfgsb_is_an_operator_that_meets_the_secant_equation(n):
    weights, call = np.linspace(2, 9, n), {"jac": True, "options": {"maxcor": 4}}
    result = minimize(
        lambda x: (weights @ x**2 / 2, weights * x), np.ones(n), method="L-BFGS-B", **call
    )
    inverse, dense = result.hess_inv, result.hess_inv.todense()
    assert isinstance(inverse, LinearOperator) and 1 <= inverse.n_corrs <= 4
    assert inverse @ weights == pytest.approx(dense @ weights) and np.linalg.eigvalsh(dense)[0] > 0
    assert inverse.matvec(weights * inverse.sk[-1]) == pytest.approx(inverse.sk[-1], rel=1e-6)
    assert (result.method == "projected-lbfgs") == (n == 300)


@pytest.mark.parametrize("function", [rosen, lambda x: np.nan])
def test_hess_inv_with_no_step_is_the_identity(function):
    result = minimize(function, np.ones(2), method="BFGS", options={"maxiter": 0})
    assert result.nit == 0 and np.array_equal(result.hess_inv, np.eye(2))


def test_a_large_hessian_is_not_formed_from_products():
    call = {"jac": rosen_der, "hessp": rosen_hess_prod, "method": "Newton-CG"}
    result = minimize(rosen, np.full(1500, 1.2), **call)
    assert result.success and result.x == pytest.approx(1) and result.nhev == 0
