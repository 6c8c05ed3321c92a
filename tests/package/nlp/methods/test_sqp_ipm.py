import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import karush
from karush.nlp.methods.sqp_ipm.options import MERITS
from karush_kernels.compiler.numba_bridge import LANES
from karush_kernels.sparse.block_solve import solve_block
from karush_kernels.sparse.low_rank import add_product, correct_solution
from karush_kernels.sparse.system import solve as solve_system
from tests.package.nlp.control import elliptic
from tests.package.nlp.problems import CONFLICTING, HS, MARATOS, chain, inf


def solver(nlp, **options):
    return karush.NLPSolver(nlp, method="sqp-ipm", **options)


def solve(arguments, **options):
    return solver(karush.NLP(**arguments), **options).solve()


@pytest.mark.parametrize("inner_iterations", [1, 100])
@pytest.mark.parametrize("barrier", ["mehrotra", "monotone"])
@pytest.mark.parametrize("merit", MERITS)
def test_every_kind_of_iteration(merit, barrier, inner_iterations):
    """CONFLICTING is where Wächter and Biegler showed plain interior-point methods to jam."""
    options = {"merit": merit, "barrier": barrier, "inner_iterations": inner_iterations}
    for problem in CONFLICTING, MARATOS, *HS.values():
        problem.check(solver(problem.nlp(), **options).solve())


@pytest.mark.parametrize(
    "options",
    [
        *({"hessian_model": name} for name in ("bfgs", "sr1", "block-bfgs", "block-sr1")),
        *({"hessian_model": "limited-memory", "memory": memory} for memory in (1, 8, 100)),
        {"correctors": 0},
        {"correctors": 10},
        {"second_order_correction": False},
    ],
    ids=str,
)
def test_the_other_options(options):
    for problem in CONFLICTING, HS[1], HS[71]:
        nlp = problem.nlp("first", hessian_blocks=[0] * len(problem.x0))
        problem.check(solver(nlp, **options).solve())
    result = solve(chain(150) | {"hessian_blocks": np.arange(150)}, **options)
    assert result.success and np.allclose(result.x, 0.5**0.5, atol=1e-3)


@pytest.mark.parametrize(
    "option",
    [
        {"inner_iterations": 0},
        {"inner_iterations": 101},
        {"merit": "l1"},
        {"barrier": "fixed"},
        {"correctors": 11},
        {"memory": 0},
        {"hessian_model": "dfp"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        solver(HS[1].nlp(), **option)


def test_inner_iterations_trade_factorizations_for_evaluations():
    pure, sqp = (
        [it.details for it in solver(karush.NLP(**chain(300)), inner_iterations=most).iterate()]
        for most in (1, 100)
    )
    assert {details["inner_iterations"] for details in pure} == {1}
    assert len(sqp) < len(pure) and sqp[-1]["factorizations"] > pure[-1]["factorizations"]


def test_a_monotone_barrier_falls_with_the_iterates_inside():
    iterates = list(solver(HS[71].nlp(), barrier="monotone").iterate())
    mu = [iterate.details["mu"] for iterate in iterates]
    assert mu == sorted(mu, reverse=True) and mu[-1] < 1e-6 * mu[0]
    assert all(np.all((iterate.x > 1) & (iterate.x < 5)) for iterate in iterates)


def test_the_correction_saves_whole_steps():
    details = [iterate.details for iterate in solver(MARATOS.nlp()).iterate()]
    assert any(one["corrected"] for one in details) and all(one["step"] == 1 for one in details)


@pytest.mark.parametrize("model", ["exact", "limited-memory"])
def test_elliptic_control_agrees_with_filter_sqp(model):
    nlp = karush.NLP(**elliptic(10))
    ours, theirs = (
        solver(nlp, hessian_model=model).solve(),
        karush.solve_nlp(nlp, method="filter-sqp"),
    )
    assert ours.success and theirs.success and np.any(theirs.z)
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-5)
    assert np.allclose(ours.x[:100], theirs.x[:100], atol=1e-3)


def test_an_update_saves_iterations():
    control = solver(karush.NLP(**elliptic(20)))
    cold = control.solve()
    control.update(parameters=[0.61])
    warm = control.solve()
    assert cold.success and warm.success and warm.iterations <= cold.iterations // 2


@pytest.mark.parametrize("model", ["exact", "limited-memory"])
def test_memory_follows_the_size(model):
    peaks = []
    for n in 300, 300, 3000:  # The first loads the kernels.
        tracemalloc.start()
        try:
            assert solve(chain(n), hessian_model=model).success
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[2] <= 15 * peaks[1]


N = 400  # Enough for static pivots.
WEIGHT = np.random.default_rng(0).uniform(0.5, 2, N)
DIFFERENCES = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(N - 1, N))
CHAIN = chain(N)
CONCAVE = CHAIN | {
    "objective": lambda x: -WEIGHT @ x**2,
    "gradient": lambda x: -2 * WEIGHT * x,
    "hessian": lambda x, y, factor: CHAIN["hessian"](x, y, -factor * WEIGHT),
}
TWICE = CHAIN | {
    "constraints": lambda x: np.tile(CHAIN["constraints"](x), 2),
    "jacobian": lambda x: sp.vstack([CHAIN["jacobian"](x)] * 2),
    "hessian": lambda x, y, factor: CHAIN["hessian"](x, y[: N - 1] + y[N - 1 :], factor),
}
CHANGING = {
    "objective": lambda x: (np.maximum(x - 1, 0) ** 3).sum() - WEIGHT @ x,
    "x0": np.zeros(N),
    "gradient": lambda x: 3 * np.maximum(x - 1, 0) ** 2 - WEIGHT,
    "hessian": lambda x, y, factor: sp.csc_array(np.diag(6 * factor * np.maximum(x - 1, 0))),
    "linear": (DIFFERENCES, -0.1, 0.1),
}
CONFLICT = np.repeat([1, 2], N - 1)
LARGE = {
    "concave": (CONCAVE, "optimal"),
    "dependent equalities": (TWICE | {"l": 1}, "optimal"),
    "dependent inequalities": (TWICE, "optimal"),
    "zero Jacobian": (CHAIN | {"x0": np.zeros(N), "l": 1}, "optimal"),
    "changing pattern": (CHANGING, "optimal"),
    "rows against bounds": (CHAIN | {"lb": 1}, "infeasible"),
    "rows against rows": (TWICE | {"l": CONFLICT, "u": CONFLICT}, "infeasible"),
    "no floor": (CONCAVE | {"l": 1, "u": inf}, "unbounded"),
}


@pytest.mark.parametrize("model", ["exact", "limited-memory"])
@pytest.mark.parametrize("name", LARGE)
def test_large_awkward_problems(name, model):
    arguments, status = LARGE[name]
    result = solve(arguments, hessian_model=model)
    assert result.status == status
    if result.success:
        x, rows = result.x, arguments.get("jacobian", lambda x: DIFFERENCES)
        assert np.abs(arguments["gradient"](x) + rows(x).T @ result.y).max() < 1e-6


@pytest.mark.parametrize("n", [5, 50])
def test_a_ray_along_rows_that_hold(n):
    rows = DIFFERENCES.tocsr()[: n - 1, :n], 0, inf
    ray = {"objective": np.sum, "x0": WEIGHT[:n], "gradient": np.ones_like, "ub": 5 + n}
    result = solve(ray | {"linear": rows})
    assert result.status == "unbounded" and result.feasible and result.x.sum() < -1e20


@pytest.mark.parametrize("factor", [1e-60, 1e-20])
def test_a_tiny_objective_keeps_its_inertia(factor):
    plain, scaled = (solver(HS[39].nlp(factor=f)).solve() for f in (1.0, factor))
    assert scaled.success and abs(scaled.iterations - plain.iterations) <= 1


def limited_memory_system(n):
    """The Newton system some way into a solve, and the dense matrix that it has factorized."""
    stepped = solver(karush.NLP(**chain(n)), hessian_model="limited-memory")
    stepped.solve(max_iter=4)
    newton = stepped._method._system
    system = newton.state.system
    start = np.array(system.start[: system.n + 1])
    half = sp.csc_array(
        (system.value[: start[-1]], system.index[: start[-1]], start), [system.n] * 2
    )
    return newton, (half + half.T).toarray() + np.diag(system.diagonal + system.shift)


@pytest.mark.parametrize("n", [20, 150], ids=["pivoted", "static"])
def test_woodbury_against_a_dense_solve(n):
    newton, K = limited_memory_system(n)
    term, order = newton.model.low_rank, len(K)
    N = term.N[: term.rank * order].reshape(term.rank, order).T
    whole = K + N @ term.M[: term.rank**2].reshape(term.rank, -1) @ N.T
    b = np.random.default_rng(n).normal(size=order)
    add_product(term, b, product := K @ b)
    assert term.rank >= 4 and np.allclose(product, whole @ b)
    solve_system(newton.state.system, x := b.copy())
    correct_solution(term, x)
    assert np.allclose(x, np.linalg.solve(whole, b), atol=1e-6)


@pytest.mark.parametrize("count", [1, LANES, 2 * LANES + 1])
def test_the_block_solve_against_a_dense_one(count):
    newton, K = limited_memory_system(150)
    B = np.random.default_rng(count).normal(size=(count, len(K)))
    solve_block(newton._kkt.factor, X := B.ravel().copy(), np.empty(LANES * len(K)))
    assert np.allclose(X.reshape(B.shape), np.linalg.solve(K, B.T).T)
