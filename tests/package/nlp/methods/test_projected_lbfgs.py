import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import karush
from benchmarks import bounds_only
from karush_kernels.nlp.projected.memory import Memory, find_direction, remember

NAME, N = "projected-lbfgs", 240


def second_differences(n):
    return sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n)).tocsc()


class Planted:
    """A strictly convex function, with some bounds active at a known minimum, and some weakly."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.x, self.start = rng.uniform(0.5, 1.5, N), rng.uniform(0.3, 2, N)
        self.side = rng.choice([-1, 0, 0, 1], N)
        self.z = self.side * rng.random(N) * (rng.random(N) < 0.9)
        self.lb, self.ub = self.x - 3 * (self.side >= 0), self.x + 3 * (self.side <= 0)
        self.coupling = 10 ** rng.uniform(-1, 1) * second_differences(N)

    def __call__(self, x):
        miss = x - self.x
        pull, root = self.coupling @ miss, np.sqrt(1 + miss * miss)
        return miss @ (pull / 2 - self.z) + root.sum(), pull - self.z + miss / root

    def nlp(self, unit=1.0, origin=0.0, weight=1.0, constant=0.0):
        def function(v):
            value, gradient = self((v - origin) / unit)
            return weight * value + constant, weight * gradient / unit

        start, lb, ub = (origin + unit * x for x in (self.start, self.lb, self.ub))
        return karush.NLP(function, start, gradient=True, lb=lb, ub=ub)


def test_the_direction_is_that_of_dense_bfgs_on_the_free_variables():
    rng, n, room = np.random.default_rng(0), 12, 3
    memory, root = Memory(n, room, n * room), rng.standard_normal((n, n))
    memory.diagonal[:], memory.most_softening = 0.01, 100.0
    points = rng.standard_normal((6, n))
    gradients = points @ (root @ root.T + n * np.eye(n))
    for k in range(5):
        remember(memory, points[k], gradients[k], points[k + 1], gradients[k + 1])
    x, gradient, free = points[-1], gradients[-1], np.arange(n) >= 4
    lb = np.where(~free & (gradient > 0), x, -np.inf)
    ub = np.where(~free & (gradient < 0), x, np.inf)
    find_direction(memory, x, gradient, lb, ub)
    H = np.diag(memory.diagonal[free])
    for s, y in zip(*(np.diff(a, axis=0)[-room:, free] for a in (points, gradients)), strict=True):
        V = np.eye(len(s)) - np.outer(s, y) / (s @ y)
        H = V @ H @ V.T + np.outer(s, s) / (s @ y)
    assert memory.direction[free] == pytest.approx(-H @ gradient[free])
    assert not memory.direction[~free].any()


@pytest.mark.parametrize("seed", range(4))
def test_auto_finds_a_planted_minimum_and_its_multipliers(seed):
    result = karush.solve_nlp((problem := Planted(seed)).nlp())
    assert result.success and result.method == NAME
    assert result.x == pytest.approx(problem.x, abs=1e-6)
    assert result.z == pytest.approx(problem.z, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "disguise",
    [
        {"unit": 1e-9},
        {"unit": 1e6},
        {"unit": np.logspace(-6, 6, N)},
        {"origin": 1e5},
        {"origin": np.logspace(0, 5, N)},
        {"weight": 1e-30},
        {"weight": 1e30},
        {"constant": 1e9},
    ],
)
def test_units_and_origins_change_nothing(seed, disguise):
    result = karush.solve_nlp((problem := Planted(seed)).nlp(**disguise))
    x = (result.x - disguise.get("origin", 0)) / disguise.get("unit", 1)
    assert result.success and x == pytest.approx(problem.x, abs=1e-5)


@pytest.mark.parametrize("size", [0, 1e-12, 1e5])
def test_a_poor_start(size):
    problem = Planted(0)
    problem.start, problem.z, problem.lb, problem.ub = size * problem.start, 0, -np.inf, np.inf
    result = karush.solve_nlp(problem.nlp())
    assert result.success and result.x == pytest.approx(problem.x, abs=1e-5)


def test_by_differences():
    target = np.linspace(-2, 2, N)
    result = karush.solve_nlp(karush.NLP(lambda x: np.cosh(x - target).sum(), np.ones(N), lb=-1))
    assert result.success and result.x == pytest.approx(target.clip(-1), abs=1e-5)


def test_a_gradient_of_the_wrong_sign_soon_ends_the_solve():
    problem = Planted(0)
    nlp = karush.NLP(lambda x: problem(x)[0], problem.start, gradient=lambda x: -problem(x)[1])
    assert karush.solve_nlp(nlp, max_iter=200).status == "inaccurate"


def test_a_factorization_leaves_the_saddle_at_zero():
    rng = np.random.default_rng(0)
    data = np.outer(rng.random(N // 2), rng.random(N // 2)) + 0.1 * rng.random((N // 2, N // 2))

    def misfit(x):
        u, v = x.reshape(2, -1)
        miss = np.outer(u, v) - data
        return (miss * miss).sum() / 2, np.r_[miss @ v, u @ miss]

    result = karush.solve_nlp(karush.NLP(misfit, np.zeros(N), gradient=True, lb=0))
    least = (np.linalg.svd(data)[1][1:] ** 2).sum() / 2
    assert result.success and result.objective == pytest.approx(least, rel=1e-8)


def test_small_residuals_do_not_end_a_solve_that_is_far_from_its_end():
    rng, n = np.random.default_rng(0), 60
    Q, x = np.linalg.qr(rng.standard_normal((n, n)))[0], rng.uniform(0.5, 1.5, n)
    H = Q * np.logspace(-7, 0, n) @ Q.T
    nlp = karush.NLP(lambda v: ((v - x) @ H @ (v - x) / 2, H @ (v - x)), np.ones(n), gradient=True)
    result = karush.solve_nlp(nlp, method=NAME)
    assert result.success and result.x == pytest.approx(x, abs=1e-3)


def test_the_default_limit_lets_a_slow_solve_end():
    rosen = scipy.optimize.rosen, np.tile([-1.2, 1], 250)
    result = karush.solve_nlp(karush.NLP(*rosen, gradient=scipy.optimize.rosen_der))
    assert result.success and result.iterations > 3000 and result.x == pytest.approx(1)


def test_updates_and_a_pickled_copy():
    n, load = N, np.sin(np.arange(N) / 9)
    P = second_differences(n) + 0.01 * sp.eye(n)
    nlp = karush.NLP(quadratic, np.zeros(n), gradient=True, lb=-1, ub=1, parameters=load)
    solver = karush.NLPSolver(nlp, memory=5, method=NAME)
    solver.solve(max_iter=10)
    copy = pickle.loads(pickle.dumps(solver))
    assert np.array_equal(copy.solve().x, solver.solve().x)
    lb = np.where(np.arange(n) % 7 == 0, 0.5, -1)
    solver.update(parameters=load / 2, lb=lb, ub=0.5)
    assert solver.solve().x == pytest.approx(
        karush.solve_qp(P, load / 2, lb=lb, ub=0.5).x, abs=1e-5
    )


def quadratic(x, load):
    pull = np.convolve(x, [-1, 2.01, -1], "same")
    return x @ (pull / 2 + load), pull + load


def test_the_log_and_the_details(capsys):
    solver = karush.NLPSolver((problem := Planted(0)).nlp(), verbose=True)
    details = list(solver.iterate())[-1].details
    assert "free pairs" in capsys.readouterr().out and details.pairs == 10
    assert (problem.side == 0).sum() <= details.free <= (problem.z == 0).sum()


@pytest.mark.parametrize("rows", [{"constraints": sum, "l": 1}, {"linear": ([[1, 1]], 1, 1)}])
def test_constraints_are_refused(rows):
    with pytest.raises(ValueError, match="takes bounds alone"):
        karush.solve_nlp(karush.NLP(lambda x: x @ x, [1, 2], **rows), method=NAME)


@pytest.mark.parametrize("name", bounds_only.PROBLEMS)
def test_it_stands_beside_scipys_lbfgsb(name):
    ours, theirs = bounds_only.compare(bounds_only.PROBLEMS[name](1600))
    assert ours.success and ours.objective == pytest.approx(theirs.objective, rel=1e-9)
    assert ours.error < 1e-7 and ours.evaluations < 1.5 * theirs.evaluations


def test_the_benchmark_runs(capsys):
    bounds_only.main(["--size", "400", "--repeats", "1"])
    assert capsys.readouterr().out.count("karush    True") == 3
