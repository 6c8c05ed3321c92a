import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import rosen, rosen_der, rosen_hess

from karush import NLP, check_derivatives

X = np.array([0.7, -1.3, 2.1])


def constraints(x):
    return np.array([x[0] * x[1], np.sin(x[2]) + x[0] ** 2])


def jacobian(x):
    return np.array([[x[1], x[0], 0], [2 * x[0], 0, np.cos(x[2])]])


def hessian(x, y, obj_factor):
    own = np.array([[2 * y[1], y[0], 0], [y[0], 0, 0], [0, 0, -y[1] * np.sin(x[2])]])
    return obj_factor * rosen_hess(x) + own


def problem(objective=rosen, **changes):
    given = {"gradient": rosen_der, "jacobian": jacobian, "hessian": hessian}
    return NLP(objective, X, **({"constraints": constraints, "l": 0} | given | changes))


def places(report):
    return [(entry.function, entry.index, entry.part) for entry in report.entries]


def unit(shape, *indices):
    array = np.zeros(shape)
    for index in indices:
        array[index] = 1
    return array


@pytest.mark.parametrize("x", [None, np.zeros(3), np.ones(3), 1e4 * X, 1e-9 * X])
def test_right_derivatives_pass(x):
    report = check_derivatives(problem(), x)
    assert report.ok and report.checked == ["gradient", "jacobian", "hessian"], report


def test_wrong_first_derivatives_are_named():
    nlp = problem(
        gradient=lambda x: rosen_der(x) * [1, 1 + 1e-4, 1],
        jacobian=lambda x: sp.csr_array(jacobian(x) + 1e-3 * unit((2, 3), (1, 1))),
    )
    report = check_derivatives(nlp)
    assert places(report) == [("gradient", (1,), None), ("jacobian", (1, 1), None)]
    assert report.entries[0].estimated == pytest.approx(rosen_der(X)[1], rel=1e-8)
    assert not report and "jacobian[1, 1]: given 0.001, estimated 0" in str(report)
    assert "not checked for the objective, constraint 1" in str(report)


def test_a_wrong_hessian_entry_is_traced_to_its_constraint():
    nlp = problem(hessian=lambda x, y, s: hessian(x, y, s) + y[1] * unit((3, 3), (2, 0), (0, 2)))
    assert places(check_derivatives(nlp)) == [("hessian", (2, 0), 1)]


def test_one_triangle_is_found():
    report = check_derivatives(problem(hessian=lambda *a: np.tril(hessian(*a))))
    assert {entry.index for entry in report.entries} == {(0, 1), (1, 2)}


@pytest.mark.parametrize(
    "wrong", [lambda x, y, s: hessian(x, y, 1.0), lambda x, y, s: hessian(x, abs(y), s)]
)
def test_wrong_weights_are_found(wrong):
    report = check_derivatives(problem(hessian=wrong))
    assert not report.ok and "not linear in y and obj_factor" in str(report)


@pytest.mark.parametrize("x", [X, np.zeros(3)])
@pytest.mark.parametrize("given", [True, False])
def test_gaps_in_the_jacobians_structure_are_found_even_where_they_are_zero(x, given):
    structure = [0, 1, 1], [0, 0, 2]
    values = (lambda x: jacobian(x)[structure]) if given else None
    report = check_derivatives(problem(jacobian=values, jacobian_structure=structure), x)
    assert places(report) == [("jacobian", (0, 1), None)] and report.entries[0].missing


@pytest.mark.parametrize("x", [X, np.zeros(3)])
def test_gaps_in_the_hessians_structure_are_found(x):
    structure = [0, 1, 1, 2], [0, 0, 1, 2]
    nlp = problem(hessian=lambda *a: hessian(*a)[structure], hessian_structure=structure)
    report = check_derivatives(nlp, x)
    assert places(report) == [("hessian", (2, 1), "objective")]
    assert "missing from hessian_structure" in str(report)


@pytest.mark.parametrize("seed", range(60))
def test_bad_scales_neither_raise_alarms_nor_hide_errors(seed):
    rng = np.random.default_rng(seed)
    units, size = 10.0 ** rng.uniform(-7, 7, 3), 10.0 ** rng.uniform(-9, 9)
    offset, x = size * 10.0 ** rng.uniform(0, 6), rng.normal(size=3) * units
    lb = np.where(rng.random(3) < 0.3, x, -np.inf)

    def report(factor):
        nlp = NLP(
            lambda x: size * (rosen(x / units) + np.sin(x / units).sum()) + offset,
            x,
            gradient=lambda x: factor * size * (rosen_der(x / units) + np.cos(x / units)) / units,
            hessian=lambda x, y, s: (
                (s * size * (rosen_hess(x / units) - np.diag(np.sin(x / units))))
                / np.outer(units, units)
            ),
            lb=lb,
        )
        return check_derivatives(nlp)

    assert report(1.0).ok, report(1.0)
    assert places(report(np.array([1, 1.01, 1]))) == [("gradient", (1,), None)]


@pytest.mark.parametrize(
    "blur",
    [
        lambda f: float(np.float32(f)),
        lambda f: (f + 1e11) - 1e11,
        lambda f: f + 1e-6 * np.random.default_rng(np.float64(f).view(np.uint64)).normal(),
    ],
)
def test_noise_raises_no_alarm(blur):
    for x in np.random.default_rng(0).normal(size=(30, 3)):
        report = check_derivatives(NLP(lambda x: blur(rosen(x)), x, gradient=rosen_der))
        assert report.ok, report
    nlp = NLP(lambda x: blur(rosen(x)), X, gradient=lambda x: -rosen_der(x))
    assert len(check_derivatives(nlp).entries) == 3


@pytest.mark.parametrize("seed", range(40))
def test_entries_that_vanish_only_up_to_rounding_raise_no_alarm(seed):
    rng = np.random.default_rng(seed)
    A, start = rng.normal(size=(3, 3)) * 10 ** rng.uniform(-12, 4, (3, 3)), 1e3 * X
    nlp = NLP(
        np.sum,
        start,
        gradient=np.ones_like,
        constraints=lambda x: np.sin(A @ x - A @ start),
        jacobian=lambda x: np.cos(A @ x - A @ start)[:, None] * A,
        hessian=lambda x, y, s: -A.T @ ((y * np.sin(A @ x - A @ start))[:, None] * A),
        l=0,
    )
    report = check_derivatives(nlp)
    assert report.ok and not report.notes, report


def test_calls_stay_within_the_bounds_and_fixed_variables_are_noted():
    lb, ub = np.array([0.7, -1.3, 2.0]), np.array([0.7 + 1e-7, -1.3, 2.05])

    def objective(x):
        assert (lb <= x).all() and (x <= ub).all()
        return rosen(x)

    report = check_derivatives(problem(objective, lb=lb, ub=ub, gradient=lambda x: -rosen_der(x)))
    assert [entry.index for entry in report.entries] == [(0,), (2,)]
    assert "Not checked along the variables 1" in str(report)


def test_pairs_and_parameters():
    nlp = NLP(
        lambda x, p: (p * rosen(x), p * rosen_der(x)),
        X,
        gradient=True,
        constraints=lambda x, p: (constraints(x), jacobian(x)),
        jacobian=True,
        hessian=lambda x, y, s, p: hessian(x, y, s * p),
        u=1,
        parameters=3.0,
    )
    assert check_derivatives(nlp).ok


def test_complex_steps_through_a_function_that_is_not_analytic():
    nlp = NLP(lambda x: x[0] ** 2 + abs(x[1]), X, gradient="complex-step")
    assert places(check_derivatives(nlp)) == [("gradient", (1,), None)]


def test_a_nan_in_a_derivative_is_a_wrong_entry():
    nlp = problem(gradient=lambda x: rosen_der(x) * [1, 1, np.nan])
    assert places(check_derivatives(nlp)) == [("gradient", (2,), None)]


def test_bad_input():
    with pytest.raises(ValueError, match="x has length 2"):
        check_derivatives(problem(), [1, 2])
    with pytest.raises(ValueError, match="tolerance"):
        check_derivatives(problem(), tolerance=-1)
    with pytest.raises(ValueError, match="the objective is nan"):
        check_derivatives(problem(lambda x: np.nan))
    with pytest.raises(TypeError, match="nlp must be"):
        check_derivatives(rosen)
