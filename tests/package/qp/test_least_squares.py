import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear

import karush
from karush.qp.strategies.registry import NAMES
from tests.checks import assert_infeasible, assert_optimal


@pytest.mark.parametrize("shape", [(30, 8), (8, 8), (4, 9)])
@pytest.mark.parametrize("size", [1e-8, 1.0, 1e6])
def test_bounded_fits_match_scipy_in_any_units(shape, size):
    rng = np.random.default_rng(0)
    R, s = rng.normal(size=shape), 5 * rng.normal(size=shape[0])
    result = karush.solve_ls(sp.csr_array(size * R), size * s, lb=-0.3, ub=0.5)
    peer = lsq_linear(R, s, (-0.3, 0.5), method="bvls")
    assert result.success and result.objective == pytest.approx(size**2 * peer.cost, rel=1e-6)
    np.testing.assert_allclose(R @ result.x, R @ peer.x, atol=1e-3)


@pytest.mark.parametrize("method", ["interior-point", "block-lu", "null-space"])
def test_the_answer_is_that_of_the_equivalent_qp(data, method):
    rng, seen = np.random.default_rng(1), []
    R, s = rng.normal(size=(9, 6)), 10 * rng.normal(size=9)
    limits = {name: data[name] for name in ("A", "l", "u", "lb", "ub")}
    result = karush.solve_ls(R, s, **limits, method=method, callback=seen.append)
    assert_optimal(limits | {"P": R.T @ R, "q": -R.T @ s}, result)
    assert [len(part) for part in (*result.working_set, seen[0].x, seen[0].y)] == [5, 6, 6, 5]


def test_a_fit_that_the_normal_equations_would_lose():
    R = np.vander(np.linspace(0, 1, 40), 9)  # R'R has a condition number of 4e11.
    s = R @ np.arange(9.0)
    result = karush.solve_ls(R, s, eps_abs=1e-12, eps_rel=1e-13)
    assert result.success and abs(R @ result.x - s).max() < 1e-9


def test_an_infeasible_fit_gets_a_certificate_in_its_own_rows():
    limits = {"A": np.ones((1, 2)), "l": np.array([3.0]), "u": [np.inf], "lb": [0, 0], "ub": [1, 1]}
    assert_infeasible(limits, karush.solve_ls(np.eye(2), [1, 1], **limits))


@pytest.mark.parametrize(
    ("R", "s", "message"),
    [
        ([[1, np.nan]], [1], r"R\[0, 1\] is NaN"),
        (np.eye(2), [1, np.inf], r"s\[1\] is inf"),
        (np.eye(2), [1], "s has length 1"),
        (np.zeros((0, 2)), [], "R has the shape"),
    ],
)
def test_bad_data_is_named(R, s, message):
    with pytest.raises(ValueError, match=message):
        karush.solve_ls(R, s)


def ill_conditioned(seed, condition):
    """R, a target, and the x that fits it best."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(k, k)))[0] for k in (40, 10))
    R, x = left[:, :10] * np.geomspace(1, 1 / condition, 10) @ right, rng.normal(size=10)
    return R, R @ x + left[:, 10] / condition, x


@pytest.mark.parametrize("method", NAMES)
@pytest.mark.parametrize("condition", [1e3, 1e7, 1e10])
def test_a_fit_is_as_accurate_as_by_qr(condition, method):
    for seed in range(3):
        R, s, x = ill_conditioned(seed, condition)
        for limits in {}, {"lb": -9, "A": np.ones(10), "l": x.sum(), "u": x.sum()}:
            result = karush.solve_ls(R, s, **limits, method=method)
            assert result.success and np.abs(result.x - x).max() < 1e-14 * condition


@pytest.mark.parametrize("condition", [1e7, 1e11])
def test_an_ill_conditioned_fit_finds_its_bounds(condition):
    for seed in range(5):
        R, s, _ = ill_conditioned(seed, condition)
        peer = lsq_linear(R, s, (-0.8, 0.8), "bvls", tol=1e-300, max_iter=500).x
        result = karush.solve_ls(R, s, lb=-0.8, ub=0.8)
        assert result.success
        assert np.linalg.norm(R @ result.x - s) <= np.linalg.norm(R @ peer - s) + 1e-14


def test_a_stiff_sparse_fit_is_optimal():
    line = np.linspace(1, 3, 3000)
    bends = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(2998, 3000))
    result = karush.solve_ls(sp.vstack([sp.eye(3000), 1e6 * bends]), np.r_[line, np.zeros(2998)])
    assert result.success and np.abs(result.x - line).max() < 1e-8
