"""SQP-IPM's global phase on large problems, against known answers and the KKT conditions."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import brentq

import karush


def differences(n):
    return sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")


def hanging_chain(links, length=2.0):
    """Equal links between (0, 0) and (1, 0). The objective is linear, so only y gives curvature."""
    D, nodes = differences(links + 1), links + 1
    t = np.linspace(0, 1, nodes)
    start, lb = np.r_[t, 2 * t * (t - 1)], np.full(2 * nodes, -np.inf)
    ends, ub = [0, links, nodes, nodes + links], -lb
    lb[ends] = ub[ends] = start[ends]

    def spans(x):
        return D @ x[:nodes], D @ x[nodes:]

    return karush.NLP(
        lambda x: x[nodes:].sum(),
        start,
        gradient=lambda x: np.repeat([0.0, 1.0], nodes),
        constraints=lambda x: sum(span**2 for span in spans(x)),
        jacobian=lambda x: sp.hstack([2 * sp.diags_array(span) @ D for span in spans(x)]),
        hessian=lambda x, y, factor: sp.block_diag([2 * D.T @ sp.diags_array(y) @ D] * 2),
        l=np.full(links, (length / links) ** 2),
        u=np.full(links, (length / links) ** 2),
        lb=lb,
        ub=ub,
    )


def test_a_hanging_chain_is_a_catenary_after_few_iterations():
    result = karush.solve_nlp(hanging_chain(400))
    a = brentq(lambda a: 2 * a * np.sinh(0.5 / a) - 2, 0.05, 1)
    across, height = np.split(result.x, 2)
    assert result.success and result.iterations < 40
    assert height == pytest.approx(a * (np.cosh((across - 0.5) / a) - np.cosh(0.5 / a)), abs=1e-4)


@pytest.mark.parametrize("n", [2000, 10_000])
def test_many_small_multipliers_do_not_hold_a_string_off_its_place(n):
    """Over a parabola, the string is two tangents and the arc between them."""
    t, D = np.linspace(-1, 1, n + 2)[1:-1], differences(n + 2)[:, 1:-1]
    H, floor = (D.T @ D).tocsc(), 0.5 - t * t
    nlp = karush.NLP(
        lambda x: x @ (H @ x) / 2,
        np.ones(n),
        gradient=lambda x: H @ x,
        hessian=lambda x, y, factor: factor * H,
        lb=floor,
    )
    result, touch = karush.solve_nlp(nlp, method="sqp-ipm"), 1 - np.sqrt(0.5)
    string = np.where(np.abs(t) < touch, floor, 2 * touch * (1 - np.abs(t)))
    assert result.success and result.x == pytest.approx(string, abs=1e-4)


def waechter_biegler(copies):
    """Their example on which line searches jam against the bounds, many times over."""
    eye, zero = sp.eye_array(copies), sp.csr_array((copies, copies))

    def constraints(x):
        a, b, c = np.split(x, 3)
        return np.r_[a * a - b - 1, a - c - 0.5]

    return karush.NLP(
        lambda x: x[:copies].sum(),
        np.repeat([-2.0, 3, 1], copies),
        gradient=lambda x: np.repeat([1.0, 0, 0], copies),
        constraints=constraints,
        jacobian=lambda x: sp.bmat(
            [[sp.diags_array(2 * x[:copies]), -eye, zero], [eye, zero, -eye]]
        ),
        hessian=lambda x, y, factor: sp.diags_array(np.r_[2 * y[:copies], np.zeros(2 * copies)]),
        l=np.zeros(2 * copies),
        u=np.zeros(2 * copies),
        lb=np.repeat([-np.inf, 0, 0], copies),
    )


def test_restoration_frees_a_jam_on_the_method_s_own_factorization():
    solver = karush.NLPSolver(waechter_biegler(150), method="sqp-ipm")
    details = [iterate.details for iterate in solver.iterate()]
    counts = [each["factorizations"] for each in details if each["phase"] == "restoration"]
    result = solver.solve()
    assert counts[0] < counts[-1] and result.success
    assert result.x == pytest.approx(np.repeat([1, 0, 0.5], 150), abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "sqp-ipm"])
@pytest.mark.parametrize(("n", "near_pole"), [(40, 1e-10), (400, 1e-14)])
def test_a_start_beside_a_pole_leaves_no_constraint_without_weight(method, n, near_pole):
    """Equal ratios make x a multiple of a geometric sequence, which a projection gives."""
    i, targets, ratio = np.arange(n - 1), np.linspace(1, 2, n), 1 + 0.1 / n
    nlp = karush.NLP(
        lambda x: ((x - targets) ** 2).sum(),
        np.r_[near_pole, near_pole, np.ones(n - 2)],
        gradient=lambda x: 2 * (x - targets),
        constraints=lambda x: x[1:] / x[:-1],
        jacobian=lambda x: np.r_[1 / x[:-1], -x[1:] / x[:-1] ** 2],
        jacobian_structure=(np.r_[i, i], np.r_[i + 1, i]),
        l=ratio,
        u=ratio,
    )
    result, powers = karush.solve_nlp(nlp, method=method, max_iter=300), ratio ** np.arange(n)
    assert result.success and np.allclose(result.x, powers * (targets @ powers) / (powers @ powers))


@pytest.mark.parametrize("n", [3, 400])
def test_a_start_far_up_an_exponential(n):
    """With equal prices, each variable solves exp(x) + x² = 3."""
    i = np.arange(n)
    nlp = karush.NLP(
        lambda x: -x.sum(),
        np.r_[40, np.zeros(n - 1)],
        gradient=lambda x: -np.ones(n),
        constraints=lambda x: np.exp(x) + np.roll(x, -1) ** 2,
        jacobian=lambda x: np.r_[np.exp(x), 2 * np.roll(x, -1)],
        jacobian_structure=(np.r_[i, i], np.r_[i, (i + 1) % n]),
        hessian=lambda x, y, factor: y * np.exp(x) + 2 * np.roll(y, 1),
        hessian_structure=(i, i),
        u=3,
    )
    result = karush.solve_nlp(nlp, method="sqp-ipm", max_iter=100)
    assert result.success and np.allclose(result.x, brentq(lambda x: np.exp(x) + x * x - 3, 0, 1))
