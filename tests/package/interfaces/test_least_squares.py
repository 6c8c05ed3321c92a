"""`least_squares` and `curve_fit`, against known answers, dense algebra and scipy."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

import karush
from karush.interfaces.scipy_fitting.results import FitSolver

T = np.linspace(0, 5, 40)
NOISE = np.random.default_rng(0).normal(size=40)
TRUE = np.array([2.0, 0.4, 2.0, 0.5])
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def wave(t, height, decay, pace, phase):
    return height * np.exp(-decay * t) * np.cos(pace * t + phase)


Y = wave(T, *TRUE) + 0.05 * NOISE


def misfit(x):
    return wave(T, *x) - Y


BEST = scipy.optimize.least_squares(misfit, TRUE, "cs", **TIGHT)


@pytest.mark.parametrize("method", ["trf", "filter-sqp", "sqp-ipm", "reduced-sqp"])
@pytest.mark.parametrize("seed", range(3))
def test_units_change_nothing(method, seed):
    *units, weight = 10 ** np.random.default_rng(seed).uniform(-8, 8, 5)
    fit = karush.least_squares(
        lambda x: weight * misfit(x / units), 1.2 * TRUE * units, method=method
    )
    assert fit.success
    assert_allclose(fit.x / units, BEST.x, rtol=1e-5)
    expected = np.linalg.inv(BEST.jac.T @ BEST.jac) * 2 * BEST.cost / 36
    assert_allclose(fit.covariance() / np.outer(units, units), expected, rtol=1e-3)


LINE = np.c_[T, np.ones(40)]
METHODS = ["trf", "sqp-ipm", "reduced-sqp"]


def assert_is_linear_fit(fit, A, y, Z):
    """Z's columns span the moves that the active limits leave."""
    expected, (squares,) = np.linalg.lstsq(A @ Z, y, rcond=None)[:2]
    covariance = Z @ np.linalg.inv(Z.T @ A.T @ A @ Z) @ Z.T * squares / (len(y) - Z.shape[1])
    assert fit.success
    assert_allclose(2 * fit.cost, squares, rtol=2e-5)
    assert_allclose(fit.x, Z @ expected, atol=1e-4 * np.abs(expected).max())
    assert_allclose(fit.covariance(), covariance, atol=1e-4 * covariance.max())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [1e-6, 1e-9, 1e-12, 1e-30])
@pytest.mark.parametrize(("lowest", "offset"), [(-np.inf, 1.0), (0.0, 1.0), (0.0, -0.2)])
def test_parameters_far_below_their_start(method, size, lowest, offset):
    y = size * (T + offset + 0.01 * NOISE)
    fit = karush.least_squares(
        lambda x: LINE @ x - y, [1, 1], bounds=(lowest, np.inf), method=method
    )
    assert_is_linear_fit(fit, LINE, y, np.eye(2, 2 if offset > 0 else 1))
    assert fit.active_mask.tolist() == [0, 0 if offset > 0 else -1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [1.0, 1e-9, 1e-12])
@pytest.mark.parametrize("offset", [0.5, 2.0])
def test_a_constraint_is_active_in_any_units(method, size, offset):
    y, order = size * (T + offset + 0.01 * NOISE), LinearConstraint([[1, -1]], 0, np.inf)
    fit = karush.least_squares(lambda x: LINE @ x - y, [2, 1], constraints=order, method=method)
    assert_is_linear_fit(fit, LINE, y, np.eye(2) if offset < 1 else np.ones((2, 1)))


@pytest.mark.parametrize("method", METHODS)
def test_a_limit_that_is_both_bound_and_constraint(method):
    y, limit = T + 1 + 0.1 * NOISE, {"type": "ineq", "fun": lambda x: 0.9 - x[1]}
    fit = karush.least_squares(
        lambda x: LINE @ x - y, [0.5, 0.5], bounds=(0, [9, 0.9]), constraints=limit, method=method
    )
    assert fit.active_mask.tolist() == [0, 1]
    assert_allclose(fit.covariance(True), np.diag([1 / (T @ T), 0]), rtol=1e-6)


def test_small_parameters_off_their_bounds_have_errors():
    @np.errstate(all="ignore")  # A search may try a time of 0.
    def decay(t, height, time, floor):
        return height * np.exp(-t / time) + floor

    y, units = decay(T, 2, 1.5, 0.1) + 0.01 * NOISE, np.array([1e-9, 1, 1e-9])
    found, covariance = karush.curve_fit(decay, T, 1e-9 * y, [1, 1, 1], bounds=(0, np.inf))
    best, expected = scipy.optimize.curve_fit(decay, T, y, [2, 1.5, 0.1], **TIGHT)
    assert_allclose(found / units, best, rtol=1e-5)
    assert_allclose(covariance / np.outer(units, units), expected, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS[:2])
def test_an_idle_parameter_is_not_at_its_bound(method):
    fit = karush.least_squares(lambda x: x[0] * T - Y, [1, 1], bounds=(-9, 9), method=method)
    assert not fit.active_mask.any()


@pytest.mark.parametrize(
    ("residuals", "root", "most_steps"),
    [
        (lambda x: LINE @ x, [0, 0], 4),
        (lambda x: LINE @ x - T, [1, 0], 4),
        (lambda x: x**2, [0, 0], 30),
        (lambda x: (x - [0, 1]) ** 2, [0, 1], 35),
    ],
)
@pytest.mark.parametrize("lowest", [-np.inf, 0.0])
def test_a_root_at_zero_ends_promptly(residuals, root, most_steps, lowest):
    fit = karush.least_squares(residuals, [2, 2], bounds=(lowest, np.inf))
    assert fit.success
    assert fit.nit <= most_steps
    assert_allclose(fit.x, root, atol=1e-8)


def test_a_tiny_root_is_told_from_a_singular_one_at_zero():
    fit = karush.least_squares(lambda x: x**2 - 1e-26, [1.0], lambda x: np.diag(2 * x))
    assert fit.success
    assert_allclose(np.abs(fit.x), 1e-13, rtol=1e-6)


def test_small_residuals_hide_no_wrong_column():
    """A step in proportion to the pace's origin would span many periods."""
    origin, y = np.array([0, 2869.22267, 22056145.1, 291.409182]), wave(T, *TRUE) + 1e-6 * NOISE
    fit = karush.least_squares(
        lambda x: wave(T, *(x - origin)) - y, origin + np.array([2, 0.55, 0.71, 0.32])
    )
    best = scipy.optimize.least_squares(lambda x: wave(T, *x) - y, TRUE, "cs", **TIGHT)
    assert fit.success
    assert_allclose(fit.jac, best.jac, atol=1e-2)
    assert_allclose(fit.x - origin, best.x, atol=3e-6)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_robust_losses(loss):
    def spoilt(x):
        return misfit(x) + 3 * (np.arange(40) % 9 == 4)

    fit = karush.least_squares(spoilt, 1.05 * TRUE, loss=loss, f_scale=0.1)
    best = scipy.optimize.least_squares(spoilt, TRUE, "cs", loss=loss, f_scale=0.1, **TIGHT)
    assert fit.success
    assert_allclose(fit.x, best.x, rtol=1e-5)
    assert_allclose(fit.cost, best.cost, rtol=1e-10)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-np.inf, [np.inf] * 7 + [0.5])])
def test_a_condition_number_whose_square_rounding_would_lose(bounds):
    A = np.vander(np.linspace(1, 1.5, 30), 8)
    assert np.linalg.cond(A) > 1e9
    y = A @ np.ones(8)
    fit = karush.least_squares(lambda x: A @ x - y, np.zeros(8), lambda x: A, bounds)
    expected = np.ones(8)
    if np.ndim(bounds[1]):
        expected = np.r_[np.linalg.lstsq(A[:, :7], y - 0.5, rcond=None)[0], 0.5]
    assert fit.success
    assert_allclose(fit.x, expected, atol=1e-4)


@pytest.mark.parametrize(("method", "n"), [("auto", 3000), ("sqp-ipm", 300)])
def test_a_sparse_ill_conditioned_fit(method, n):
    D = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr() * (n + 1) ** 2
    expected = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    load = D @ expected - np.exp(expected)
    fit = karush.least_squares(
        lambda x: D @ x - np.exp(x) - load, np.zeros(n), jac_sparsity=D, method=method
    )
    assert fit.success
    assert sp.issparse(fit.jac)
    assert_allclose(fit.x, expected, atol=1e-4)


def test_many_bounds():
    y = np.sin(np.arange(1500))
    fit = karush.least_squares(
        lambda x: np.sinh(x) - y, np.full(1500, 0.5), lambda x: sp.diags_array(np.cosh(x)), (0, 2)
    )
    assert fit.success
    assert_allclose(fit.x, np.arcsinh(np.maximum(y, 0)), atol=1e-6)


def test_equal_starts_of_two_decays_are_parted():
    y = 2 * np.exp(-3 * T) + np.exp(-0.4 * T)
    fit = karush.least_squares(lambda x: x[:2] @ np.exp(-np.outer(x[2:], T)) - y, np.ones(4))
    assert_allclose(np.sort(fit.x[2:]), [0.4, 3], rtol=1e-6)


@pytest.mark.parametrize("angle", [0.0, 0.7])
def test_a_saddle_with_a_regular_jacobian_is_left(angle):
    """Every plain Gauss–Newton step from the start keeps v at 0, where the cost is a maximum."""
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    def residuals(x):
        u, v = turn @ x
        return np.array([np.exp(u) - 2, v, 2 - v * v])

    fit = karush.least_squares(residuals, turn.T @ [1.0, 0.0], "cs")
    assert fit.success
    assert_allclose(np.abs(turn @ fit.x), [np.log(2), 1.5**0.5], rtol=1e-5)


def test_a_start_on_a_plateau():
    t = T + 0.1
    y = 5 * t**2 / (1.5**2 + t**2)
    with np.errstate(all="ignore"):
        fit = karush.least_squares(
            lambda x: x[0] * t**2 / ((x[1] / 7e3) ** 2 + t**2) - y, [4, 1e-12]
        )
    assert_allclose(np.abs(fit.x), [5, 1.5 * 7e3], rtol=1e-6)


def test_large_residuals_converge_fast():
    """Brown and Dennis's problem, on which plain Gauss–Newton takes hundreds of steps."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    fit = karush.least_squares(residuals, [25, 5, -5, -1])
    assert fit.success
    assert fit.nit < 40
    assert_allclose(2 * fit.cost, 85822.2016, rtol=1e-8)


TIES = {
    "linear": LinearConstraint([[1, 0, -1, 0]], 0.1, 0.1),
    "inequality": {"type": "ineq", "fun": lambda x: x[0] - x[2] - 0.1},
    "nonlinear": NonlinearConstraint(lambda x: np.exp(x[0] - x[2]), np.exp(0.1), np.inf),
}


@pytest.mark.parametrize("kind", TIES)
def test_an_active_constraint_is_like_a_parameter_less(kind):
    idle = {"type": "ineq", "fun": lambda x: 9 - x[1]}
    found, covariance = karush.curve_fit(wave, T, Y, TRUE, constraints=[idle, TIES[kind]])
    reduced, expected = scipy.optimize.curve_fit(
        lambda t, *x: wave(t, x[1] + 0.1, *x), T, Y, TRUE[1:], **TIGHT
    )
    Z = np.eye(3)[[1, 0, 1, 2]]
    assert_allclose(found, Z @ reduced + [0.1, 0, 0, 0], rtol=1e-5)
    assert_allclose(covariance, Z @ expected @ Z.T, rtol=1e-3)


@pytest.mark.parametrize("lowest", [0.0, 0.3])
def test_an_active_bound_has_no_variance(lowest):
    bounds = [0, lowest, 0, 0], [9, 0.3, 9, 9]
    found, covariance = karush.curve_fit(wave, T, Y, [2, 0.3, 2, 1], bounds=bounds)
    reduced, expected = scipy.optimize.curve_fit(
        lambda t, a, *x: wave(t, a, 0.3, *x), T, Y, [2, 2, 0.5], **TIGHT
    )
    Z = np.eye(4)[:, [0, 2, 3]]
    assert_allclose(found, Z @ reduced + [0, 0.3, 0, 0], rtol=1e-5)
    assert_allclose(covariance, Z @ expected @ Z.T, rtol=1e-3)


def test_a_curved_constraint_gives_its_multiplier():
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    fit = karush.least_squares(lambda x: x - [30, 40], [1.0, 0.0], constraints=circle)
    assert fit.success
    assert fit.nit < 20
    assert_allclose(fit.x, [0.6, 0.8], rtol=1e-6)
    assert_allclose(fit.v[0], 24.5, rtol=1e-5)


def test_a_curved_constraint_on_many_variables():
    y, identity = np.sin(np.arange(400)) + 2, sp.eye_array(400)
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x)
    fit = karush.least_squares(
        lambda x: x - y, np.ones(400), lambda x: identity, constraints=sphere, max_iter=50
    )
    assert fit.success
    assert_allclose(fit.x, y / np.linalg.norm(y), rtol=1e-5)


def test_constraints_that_conflict():
    conflict = LinearConstraint([[1, 0, 0, 0]] * 2, [3, -9], [9, 1])
    fit = karush.least_squares(misfit, TRUE, constraints=conflict)
    assert (fit.success, fit.status, fit.karush.status) == (False, -1, "infeasible")
    with pytest.raises(RuntimeError, match="not found"):
        karush.curve_fit(wave, T, Y, TRUE, constraints=conflict)


@pytest.mark.parametrize("is_matrix", [False, True])
def test_weights_give_generalized_least_squares(is_matrix):
    A, deviations = np.vander(T, 3), 0.1 + 0.1 * T
    noise = np.outer(deviations, deviations) * (0.5 * is_matrix) ** np.abs(np.c_[:40] - np.r_[:40])
    found, covariance = karush.curve_fit(
        lambda t, *x: np.polyval(x, t), T, Y, np.zeros(3), noise if is_matrix else deviations, True
    )
    expected = np.linalg.inv(A.T @ np.linalg.solve(noise, A))
    assert_allclose(found, expected @ A.T @ np.linalg.solve(noise, Y), rtol=1e-6)
    assert_allclose(covariance, expected, rtol=1e-6)


def test_redundant_parameters_have_no_covariance():
    with pytest.warns(OptimizeWarning, match="Covariance"):
        found, covariance = karush.curve_fit(lambda t, a, b: a * b * t, T, Y)
    assert_allclose(found.prod(), T @ Y / (T @ T), rtol=1e-6)
    assert np.isinf(covariance).all()


def test_no_call_leaves_the_bounds():
    def residuals(x):
        assert (x >= 0).all()
        return np.array([x[0] ** 1.5 + 1, x[1] - 2])

    fit = karush.least_squares(residuals, [1, 1], bounds=(0, np.inf))
    assert_allclose(fit.x, [0, 2], atol=1e-6)


def test_a_paused_fit_pickles_and_goes_on(monkeypatch):
    solvers, solve = [], FitSolver.solve
    monkeypatch.setattr(FitSolver, "solve", lambda self: solvers.append(self) or solve(self))
    paused = karush.least_squares(misfit, 1.3 * TRUE, max_iter=2)
    assert (paused.status, paused.nit) == (0, 2)
    assert np.isfinite(pickle.loads(pickle.dumps(paused)).covariance()).all()
    resumed = solve(pickle.loads(pickle.dumps(solvers[0])), max_iter=100)
    assert (resumed.x == karush.least_squares(misfit, 1.3 * TRUE).x).all()


@pytest.mark.parametrize("limit", [{"time_limit": 0}, {"max_iter": 0}, {"max_nfev": 1}])
def test_a_limit_leaves_the_start(limit):
    fit = karush.least_squares(misfit, TRUE, **limit)
    assert fit.status == 0
    assert_allclose(fit.fun, misfit(TRUE))


def test_a_jacobian_that_is_not_finite():
    fit = karush.least_squares(misfit, TRUE, lambda x: np.full((40, 4), np.nan))
    assert (fit.status, fit.karush.status) == (-1, "evaluation_error")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("fun", 3), ("fun", lambda x: x * np.nan), ("fun", lambda x: []), ("x0", [np.nan] * 4),
        ("jac", "5-point"), ("jac", lambda x: np.eye(4)), ("bounds", (1, 0)), ("bounds", (5, 6)),
        ("bounds", None), ("method", "newton"), ("ftol", -1), ("x_scale", [1, 2]), ("x_scale", 0),
        ("loss", "l0"), ("loss", lambda z: z), ("f_scale", 0), ("diff_step", -1), ("args", 3),
        ("jac_sparsity", np.eye(4)), ("max_nfev", 0), ("verbose", 3), ("kwargs", [1]),
        ("callback", 3), ("tr_solver", "qr"), ("workers", "all"), ("time_limit", -1),
        ("constraints", {"type": "less"}),
    ],
)  # fmt: skip
def test_bad_input_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        karush.least_squares(**{"fun": misfit, "x0": TRUE, name: value})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("f", lambda t, *x: t[:3]), ("xdata", T * np.nan), ("ydata", []), ("p0", [np.inf] * 4),
        ("sigma", [1, 2]), ("sigma", 0), ("sigma", -np.eye(40)), ("sigma", np.tri(40)),
        ("nan_policy", "fill"), ("args", (1,)), ("jac", lambda t, *x: t),
    ],
)  # fmt: skip
def test_bad_data_are_named(name, value):
    with pytest.raises(ValueError, match=rf"\b{name}\b"):
        karush.curve_fit(**{"f": wave, "xdata": T, "ydata": Y, "p0": TRUE, name: value})
