import numpy as np
import pytest
from numpy.testing import assert_allclose

import karush
from tests.package.nlp.control import elliptic
from tests.package.nlp.names import WITH_CONSTRAINTS
from tests.package.nlp.problems import complex_step
from tests.package.sensitivity.test_qp import regular

P = np.array([25.0, 40.0, 1.0])


def objective(x, p):
    return p[2] * x[0] * x[3] * x[:3].sum() + x[2]


def constraints(x, p):
    return np.array([x.prod() - p[0], x @ x - p[1] * p[2] ** 0.1])


def hessian(x, y, obj_factor, p):
    def gradient(x):
        return complex_step(lambda x: obj_factor * objective(x, p) + y @ constraints(x, p), x)

    matrix = np.array([gradient(x + h) - gradient(x - h) for h in 1e-4 * np.eye(4)]) / 2e-4
    return (matrix + matrix.T) / 2


FIRST = {
    "gradient": lambda x, p: complex_step(lambda x: objective(x, p), x),
    "jacobian": lambda x, p: complex_step(lambda x: constraints(x, p), x),
}
DERIVATIVES = {"hessian": FIRST | {"hessian": hessian}, "first": FIRST, "none": {}}


def solved(p=P, derivatives="hessian", method="auto", **changes):
    limits = {"l": [0, 0], "u": [np.inf, 0], "lb": 1, "ub": 5} | changes
    nlp = karush.NLP(
        objective, [1, 5, 5, 1], constraints=constraints, parameters=p, **limits,
        **DERIVATIVES[derivatives],
    )  # fmt: skip
    solver = karush.NLPSolver(nlp, method=method)
    result = solver.solve()
    assert result.success
    return solver, result


def exact(p, **changes):
    return solved(p, method="filter-sqp", **changes)[1]


@pytest.mark.parametrize("derivatives", DERIVATIVES)
@pytest.mark.parametrize("method", WITH_CONSTRAINTS)
def test_against_central_differences_of_solves(method, derivatives):
    solver, result = solved(derivatives=derivatives, method=method)
    found, moves = solver.sensitivity(), np.diag(1e-4 * P)
    ends = [(exact(P + move), exact(P - move), 2 * move.sum()) for move in moves]
    assert found.differentiable and solver.solve().evaluations == result.evaluations
    for name in "x", "y", "z", "objective":
        expected = np.array([(getattr(a, name) - getattr(b, name)) / h for a, b, h in ends])
        assert_allclose(getattr(found, f"d{name}"), expected, atol=1e-6 * np.abs(expected).max())


def test_limits_move_too():
    found, h = solved()[0].sensitivity(dl=[1, 2], du=[0, 2], dlb=0.3), 1e-4
    ahead, behind = (exact(P, l=[t, 2 * t], u=[np.inf, 2 * t], lb=1 + 0.3 * t) for t in (h, -h))
    assert_allclose(found.dx, (ahead.x - behind.x) / (2 * h), atol=1e-6)


def test_a_prediction_is_of_second_order_and_its_correction_feasible():
    solver, errors = solved()[0], []
    for step in 0.02, 0.002:
        p = P * (1 + step * np.array([1, -1, 1]))
        plain, corrected, true = solver.predict(p, correct=False), solver.predict(p), exact(p)
        assert corrected.primal_residual < 1e-12 < 1e-6 < plain.primal_residual
        assert corrected.same_active_set and corrected.objective == objective(corrected.x, p)
        errors.append([np.abs(each.x - true.x).max() for each in (plain, corrected)])
    assert_allclose(np.divide(*errors), 100, rtol=0.2)


def tracking(**changes):
    nlp = karush.NLP(
        lambda x, p: ((x - p) ** 2).sum(), [0, 0], constraints=lambda x, p: x @ x, u=1,
        **{"parameters": [2.0, 0]} | changes,
    )  # fmt: skip
    solver = karush.NLPSolver(nlp)
    solver.solve()
    return solver


def test_the_range_and_a_prediction_beyond_it():
    solver = tracking()
    assert_allclose(solver.sensitivity(dp=[1, 0]).range, [-1, np.inf], rtol=1e-6)
    assert solver.predict([1.1, 0]).same_active_set
    assert not solver.predict([0.9, 0]).same_active_set


def test_a_weakly_active_row_is_named():
    assert tracking(parameters=[1.0, 0]).sensitivity().weakly_active == (("row", 0),)


@pytest.mark.parametrize("stress", [1e-9, 1, 1e13])
@pytest.mark.parametrize("units", [[1, 1], [1e-6, 1], [1e-6, 1e6]])
@pytest.mark.parametrize("least", [0.1, 1])
def test_units_do_not_decide_whether_a_derivative_exists(stress, units, least):
    # x = p in these units, unless x[0] also meets its bound there.
    units = np.array(units)
    found = sensitivity_of(
        lambda x, p: (x / units).sum(),
        2 * units,
        1.0,
        constraints=lambda x, p: [stress, 1] * (p * units / x),
        u=[stress, 1],
        lb=[least, 0.1] * units,
    )
    assert found.differentiable == (least < 1)
    if found.differentiable:
        assert_allclose(found.dx.ravel(), units, rtol=1e-4)


def test_a_scalar_parameter_at_the_edge_of_its_domain():
    nlp = karush.NLP(lambda x, p: (x[0] - p) ** 2 if p >= 0 else np.nan, [1], parameters=0.0)
    solver = karush.NLPSolver(nlp)
    solver.solve()
    assert_allclose(solver.sensitivity(dp=2).dx, [2], rtol=1e-6)
    assert solver.sensitivity(dp=[1, 2, 3]).dx.shape == (3, 1)


def test_a_sparse_hessian_by_differences():
    arguments, found = elliptic(7), []
    for hessian in arguments["hessian"], None:
        solver = karush.NLPSolver(karush.NLP(**arguments | {"hessian": hessian}))
        solver.solve()
        found.append(solver.sensitivity().dx)
    assert_allclose(*found, atol=1e-6 * np.abs(found[0]).max())


def test_clear_errors():
    solver = tracking()
    with pytest.raises(ValueError, match="dp has the shape"):
        solver.sensitivity(dp=[1, 2, 3])
    with pytest.raises(ValueError, match="parameters has the shape"):
        solver.predict([1])
    solver.update(parameters=[3, 0])
    with pytest.raises(RuntimeError, match="predict needs an optimal solution"):
        solver.predict([3, 1])
    plain = karush.NLPSolver(karush.NLP(lambda x: x @ x, [1], lb=0.5))
    plain.solve()
    with pytest.raises(ValueError, match="has no parameters"):
        plain.sensitivity()
    assert_allclose(plain.sensitivity(dlb=1).dobjective, 1, rtol=1e-6)


def sensitivity_of(objective, x0, p, method="auto", **more):
    solver = karush.NLPSolver(karush.NLP(objective, x0, parameters=p, **more), method=method)
    assert solver.solve().success
    return solver.sensitivity()


@pytest.mark.parametrize("method", WITH_CONSTRAINTS)
@pytest.mark.parametrize("shape", [np.square, lambda d: np.exp(d) - d])
def test_a_weakly_active_bound_at_the_origin(method, shape):
    found = sensitivity_of(lambda x, p: shape(x[0] - p), [1], 0.0, method, lb=0)
    assert found.weakly_active == (("bound", 0),)


QUARTIC = {
    "gradient": lambda x, p: 4 * x**3 - p,
    "hessian": lambda x, y, factor, p: factor * np.diag(12 * x**2),
}


@pytest.mark.parametrize("method", WITH_CONSTRAINTS)
@pytest.mark.parametrize(
    ("objective", "x0", "more"),
    [
        (lambda x, p: x[0] ** 4 - p * x[0], [1], {}),
        (lambda x, p: x[0] ** 4 - p * x[0], [1], QUARTIC),
        (lambda x, p: np.cosh(x[0] + 0.7 * x[1] - 2 - p), [1, 3], {}),
        (lambda x, p: x @ x, [1, 3], {"constraints": lambda x, p: x @ x - p, "l": 2}),
    ],
)
def test_a_flat_minimum_has_no_derivative(method, objective, x0, more):
    assert sensitivity_of(objective, x0, 0.0, method, **more).undetermined == tuple(range(len(x0)))


@pytest.mark.parametrize(
    ("target", "p", "slope"),
    [
        (lambda p: np.sin(1e7 * p), 1e-7, 1e7 * np.cos(1)),
        (lambda p: 1e-9 / p, 1e-9, -1e9),
        (lambda p: 1 + p, 1e-9, 1),
        (np.sin, 1e4, np.cos(1e4)),
        (lambda p: 1 + p**3, 0.0, 0),
    ],
)
def test_parameters_of_any_size(target, p, slope):
    found = sensitivity_of(lambda x, p: (x[0] - target(p)) ** 2, [2], p)
    assert found.differentiable
    assert_allclose(found.dx, [[slope]], rtol=1e-5, atol=1e-7)


def test_an_infinite_slope_is_refused():
    with pytest.raises(ValueError, match="no finite slope"):
        sensitivity_of(lambda x, p: (x[0] - p**0.5) ** 2 if p >= 0 else np.nan, [1], 0.0)


@pytest.mark.parametrize("seed", [80, 112, 164, 252])
def test_a_vertex_stays_whatever_the_noise_in_a_zero_hessian(seed):
    data, x, *_ = regular(seed, 6, 4, linear=True)
    _, q, A = (data.pop(name) for name in "PqA")
    found = sensitivity_of(lambda x, p: p @ x, x + 0.1, q, constraints=lambda x, p: A @ x, **data)
    assert found.differentiable and np.abs(found.dx).max() < 1e-10
