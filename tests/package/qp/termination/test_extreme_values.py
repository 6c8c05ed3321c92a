"""Finite data at the ends of the floats give a result, and never an error or a false verdict."""

from fractions import Fraction

import numpy as np
import pytest

import karush
from karush.qp.strategies.registry import NAMES

EXTREMES = 5e-324, 1e-310, 1e-200, 1e-100, 1e100, 1e200, 1e300, 1.7e308


def extreme_problem(seed):
    """x = 0 is feasible and x is boxed, so the only true verdict is `optimal`."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 4, 2)
    curvature, q, A = rng.integers(0, 3, n) * 1.0, rng.normal(size=n), rng.normal(size=(m, n))
    for _ in range(rng.integers(1, 4)):
        entries = (curvature, q, A.ravel())[rng.integers(3)]
        place = rng.integers(len(entries))
        entries[place] = np.copysign(rng.choice(EXTREMES), entries[place])
    u = rng.choice([0, 1, np.inf], m)
    return {"P": np.diag(curvature), "q": q, "A": A, "l": -rng.choice([0, 1], m), "u": u}


@pytest.mark.parametrize("method", NAMES)
def test_extreme_entries_give_no_error_and_no_false_verdict(method, seeds=range(40)):
    for seed in seeds:
        data = extreme_problem(seed)
        result = karush.solve_qp(**data, lb=-1, ub=2, method=method, max_iter=300)
        assert result.status in ("optimal", "inaccurate", "iteration_limit"), seed
        for row, l, u in (
            zip(data["A"], data["l"], data["u"], strict=True) if result.success else ()
        ):
            terms = [Fraction(a) * Fraction(x) for a, x in zip(row, result.x, strict=True)]
            slack = (1 + sum(map(abs, terms))) / 10**7
            assert int(l) - slack <= sum(terms) and (u == np.inf or sum(terms) <= int(u) + slack)


@pytest.mark.parametrize("method", NAMES)
def test_extreme_entries_in_a_conflict_give_no_error_and_no_optimum(method, seeds=range(40)):
    for seed in seeds:
        data = extreme_problem(seed)
        rows = {"A": np.r_[data["A"], np.eye(1, len(data["q"]))], "l": np.r_[data["l"], 3]}
        data |= rows | {"u": np.r_[data["u"], 4]}
        ub = np.r_[2, np.full(len(data["q"]) - 1, np.inf if seed % 2 else 2)]
        result = karush.solve_qp(**data, lb=-1, ub=ub, method=method, max_iter=300)
        assert result.status in ("infeasible", "inaccurate", "iteration_limit"), seed


@pytest.mark.parametrize("method", ["auto", "interior-point", "dual"])
def test_a_subnormal_entry_does_not_spoil_the_scaling(method):
    limits = {"l": [-np.inf, 1], "u": [5, np.inf], "lb": 0, "ub": [0.5, 1]}
    result = karush.solve_qp(None, [0, -4], A=[[1, 0], [1, 5e-324]], **limits, method=method)
    assert result.status == "infeasible"
