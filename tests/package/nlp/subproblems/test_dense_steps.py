"""The dense first try at a tiny subproblem, against the KKT conditions and the sparse method."""

import numpy as np
import pytest

import karush
from karush.model.pattern import Matrix, Pattern
from karush.nlp.subproblems.dense_steps import DenseSteps
from tests.package.nlp.planted import planted
from tests.package.nlp.problems import HS

inf = np.inf


def solve(H, g, J, lower, upper, side=None, shift=0.0):
    (m, n), matrices = np.shape(J), []
    for dense in np.array(H, float), np.array(J, float):
        matrices.append(Matrix(Pattern(np.arange(dense.size), *dense.shape), dense.flatten("F")))
    steps = DenseSteps(np.ones(n), m)
    steps.load(*matrices, shift, False)
    g, lower, upper = (np.array(vector, float) for vector in (g, lower, upper))
    side = np.zeros(n + m, np.int8) if side is None else side
    return steps.solve((g, np.zeros(n), np.zeros(m), lower, upper), side)


def test_what_it_returns_meets_the_kkt_conditions_from_any_guess():
    solved = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        n, m, shift = rng.integers(1, 12), rng.integers(0, 6), rng.choice([0.0, 0.3])
        root, g, J = rng.normal(size=(n + 1, n)), rng.normal(size=n), rng.normal(size=(m, n))
        lower = rng.choice([-inf, -1, -0.2], n + m)
        upper = rng.choice([inf, 1, 0.2, -0.2], n + m, p=[0.4, 0.25, 0.25, 0.1])
        guess = rng.choice([-1, 0, 1], n + m, p=[0.1, 0.8, 0.1]).astype(np.int8)
        if (step := solve(root.T @ root, g, J, lower, upper, guess, shift)) is None:
            continue
        solved, H, (p, multiplier, side, *_) = solved + 1, root.T @ root + shift * np.eye(n), step
        value = np.r_[p, J @ p]
        assert np.allclose(H @ p + g + multiplier[:n] + J.T @ multiplier[n:], 0, atol=1e-11)
        assert np.allclose(value, np.clip(value, lower, upper), rtol=0, atol=1e-12)
        assert np.allclose(value[side != 0], np.where(side > 0, upper, lower)[side != 0])
        assert np.all(side * multiplier >= 0) and not multiplier[side == 0].any()
        assert np.allclose([step.slope, step.curvature], [g @ p, p @ H @ p])
        assert np.array_equal(guess, side)
    assert solved > 140


@pytest.mark.parametrize(
    ("H", "J", "l", "u"),
    [
        ([[1, 0], [0, -1]], [[1, 0]], [-1], [1]),
        ([[1, 1], [1, 1]], [[1, 0]], [-1], [1]),
        ([[1, 0], [0, np.nan]], [[1, 0]], [-1], [1]),
        (np.eye(2), [[1, 1], [1, 1 + 1e-9]], [0, 1e-10], [0, 1e-10]),
        (np.eye(2), [[1, 1]], [3], [inf]),
        (np.eye(2), [[1, 0], [0, 1], [1, 1]], [0, 0, 0], [0, 0, 0]),
    ],
    ids=["indefinite", "singular", "nan", "dependent", "infeasible", "too many rows"],
)
def test_it_gives_up_and_leaves_the_guess(H, J, l, u):
    guess = np.r_[0, -1, np.zeros(len(l))].astype(np.int8)
    side = guess.copy()
    assert solve(H, [1, 1], J, np.r_[-1, -1, l], np.r_[1, 1, u], side) is None
    assert np.array_equal(side, guess)


@pytest.mark.parametrize("derivatives", ["hessian", "first"])
def test_it_takes_the_elastic_methods_steps(derivatives):
    for seed in range(10):
        nlp = planted(seed).nlp(derivatives)
        first, second = (
            karush.solve_nlp(nlp, method="filter-sqp", subproblem=name, max_iter=3).x
            for name in ("auto", "elastic")
        )
        assert np.allclose(first, second, atol=1e-7)


def test_a_regular_tiny_problem_never_needs_the_sparse_method(monkeypatch):
    monkeypatch.delattr("karush.nlp.subproblems.subproblem.Subproblem._build")
    HS[65].check(karush.solve_nlp(HS[65].nlp("forward")))
