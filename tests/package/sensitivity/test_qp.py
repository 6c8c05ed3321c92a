import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import karush
from karush.qp.strategies.registry import NAMES

inf = np.inf
SETTINGS = [
    *({"method": name} for name in NAMES),
    {"method": "interior-point", "crossover": True},
    {"method": "interior-point", "eps_abs": 1e-4, "eps_rel": 1e-4},
    {"method": "block-lu", "linear_solver": "superlu"},
    {"method": "elastic", "kkt_solver": "dense"},
    {"method": "elastic", "least_violation": True},
]
DATA = "q", "l", "u", "lb", "ub", "P", "A"


@pytest.fixture(params=SETTINGS, ids=lambda options: "-".join(map(str, options.values())))
def options(request):
    return request.param


def regular(seed, n=12, m=7, linear=False):
    """A QP built from its solution, whose active set is independent and strictly complementary."""
    rng = np.random.default_rng(seed)
    root, A, x = rng.normal(size=(n, n)), rng.normal(size=(m, n)), rng.normal(size=n)
    P = (root.T @ root + np.eye(n)) * (not linear)
    held = rng.permutation(n + m) < (n if linear else n // 2)
    side = held * rng.choice([-1, 1], n + m)
    multiplier, value = side * rng.uniform(0.5, 2, n + m), np.r_[x, A @ x]
    lower = value.copy()
    upper, equal = value.copy(), held & (rng.random(n + m) < 0.3)
    lower[(side >= 0) & ~equal] -= rng.choice([1, inf])
    upper[(side <= 0) & ~equal] += 2
    q = -P @ x - A.T @ multiplier[n:] - multiplier[:n]
    data = dict(zip(DATA, (q, lower[n:], upper[n:], lower[:n], upper[:n], P, A), strict=True))
    return data, x, multiplier, side


def perturbation(data, seed):
    rng = np.random.default_rng(seed)
    change = {name: rng.normal(size=np.shape(data[name])) for name in DATA}
    for low, high in ("l", "u"), ("lb", "ub"):
        change[high] = np.where(data[low] == data[high], change[low], change[high])
    change["P"] = (change["P"] + change["P"].T) * data["P"].any()
    return change


def solved(data, **options):
    solver = karush.QPSolver(karush.QP(**data), **options)
    assert solver.solve().success
    return solver


def along(solver, change):
    return solver.sensitivity(**{f"d{name}": value for name, value in change.items()})


def by_dense_solve(data, x, multiplier, side, change):
    n, held = len(x), side != 0
    G = np.vstack([np.eye(n), data["A"]])[held]
    moves = np.where(side > 0, np.r_[change["ub"], change["u"]], np.r_[change["lb"], change["l"]])
    moves[n:] -= change["A"] @ x
    force = -change["q"] - change["P"] @ x - change["A"].T @ multiplier[n:]
    K = np.block([[data["P"], G.T], [G, np.zeros((len(G), len(G)))]])
    w, dmultiplier = np.linalg.solve(K, np.r_[force, moves[held]]), np.zeros(len(side))
    dmultiplier[held] = w[n:]
    return np.r_[w[:n], dmultiplier]


def flat(found):
    return np.concatenate([found.dx, found.dz, found.dy], axis=-1)


@pytest.mark.parametrize(("n", "m", "linear"), [(12, 7, False), (60, 40, False), (8, 9, True)])
@pytest.mark.parametrize("seed", range(3))
def test_against_a_dense_solve(options, seed, n, m, linear):
    data, *solution = regular(seed, n, m, linear)
    found = along(solved(data, **options), change := perturbation(data, seed))
    expected = by_dense_solve(data, *solution, change)
    assert found.differentiable and found.message == "The derivative exists."
    assert_allclose(flat(found), expected, atol=1e-9 * np.abs(expected).max(), rtol=0)


@pytest.mark.parametrize("seed", range(3))
def test_against_central_differences_of_solves(options, seed):
    data, h = regular(seed)[0], 1e-5
    change = perturbation(data, seed)
    ahead, behind = (
        karush.solve_qp(**{k: data[k] + t * change[k] for k in DATA}, method="block-lu")
        for t in (h, -h)
    )
    found = along(solved(data, **options), change)
    for name in "x", "y", "z", "objective":
        expected = (getattr(ahead, name) - getattr(behind, name)) / (2 * h)
        assert_allclose(getattr(found, f"d{name}"), expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("method", ["interior-point", "block-lu", "elastic", "null-space"])
def test_the_methods_own_factors_serve(method):
    data = regular(0, 60, 40)[0]
    along(solver := solved(data, method=method), perturbation(data, 0))
    assert solver._derivatives.equations._own is None


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_objectives_units_change_nothing(options, factor):
    data = regular(1)[0]
    scaled, dq = data | {"P": factor * data["P"], "q": factor * data["q"]}, np.arange(12.0)
    options = {name: value for name, value in options.items() if name != "eps_abs"}
    found = solved(scaled, **options).sensitivity(dq=factor * dq)
    assert found.differentiable
    assert_allclose(found.dx, solved(data).sensitivity(dq=dq).dx, atol=1e-9)


@pytest.mark.parametrize("count", [0, 1, 40])
def test_many_at_once(options, count):
    data = regular(2)[0]
    solver, changes = solved(data, **options), [perturbation(data, k) for k in range(count)]
    stacked = {k: np.reshape([c[k] for c in changes], (count, *data[k].shape)) for k in DATA}
    if count:
        stacked["A"] = [sp.csr_array(each) for each in stacked["A"]]
    found = along(solver, stacked)
    assert found.dx.shape == (count, 12) and found.range.shape == (count, 2)
    for k, change in enumerate(changes[:3]):
        assert_allclose(flat(found)[k], flat(one := along(solver, change)), atol=1e-9)
        assert_allclose(found.dobjective[k], one.dobjective)


def test_the_adjoint_is_the_transpose(options):
    data, rng = regular(3)[0], np.random.default_rng(0)
    solver, change = solved(data, **options), perturbation(data, 1)
    loss = {"dx": rng.normal(size=12), "dy": rng.normal(size=7), "dz": rng.normal(size=12)}
    gradient, found = solver.adjoint(**loss, dobjective=0.7), along(solver, change)
    forward = sum(loss[name] @ getattr(found, name) for name in loss) + 0.7 * found.dobjective
    assert_allclose(sum((getattr(gradient, k) * change[k]).sum() for k in DATA), forward)
    assert_allclose(gradient.P.toarray(), gradient.dense_P.T)
    assert_allclose(gradient.A.toarray(), gradient.dense_A)


def test_the_range_ends_where_the_active_set_changes(options):
    data, dq = regular(4)[0], np.sin(np.arange(12.0))
    solver = solved(data, **options)

    def sides(t):
        result = karush.solve_qp(**data | {"q": data["q"] + t * dq}, method="block-lu")
        return np.concatenate(result.working_set) != 0

    for end in solver.sensitivity(dq=dq).range:
        assert (sides(0.9999 * end) == sides(0)).all() and (sides(1.0001 * end) != sides(0)).any()


def test_a_weakly_active_bound_is_named(options):
    data = {"P": np.eye(3), "q": [-1, 0, 1], "lb": 0, "column_names": ["a", "b", "c"]}
    found = solved(data, **options).sensitivity(dq=[1, 1, 1])
    assert not found.differentiable and found.weakly_active == (("bound", 1),)
    assert "variable 1 ('b')" in found.message and "'b'" in repr(found)


def test_dependent_rows_are_named_and_x_still_has_its_derivative(options):
    A, b = [[1, 1, 0], [2, 2, 0], [0, 1, 1]], [1, 2, 3]
    data = {"P": np.eye(3), "q": np.zeros(3), "A": A, "l": b, "u": b, "row_names": list("abc")}
    found = solved(data, **options).sensitivity(dq=[1, 0, 0])
    assert found.dependent == (("row", 0), ("row", 1)) and "row 1 ('b')" in found.message
    assert_allclose(found.dx, np.array([-1, 1, -1]) / 3)


def test_a_row_that_repeats_a_bound_is_named(options):
    data = {"P": np.eye(2), "q": [1, -1], "A": [1, 0], "l": 0, "lb": 0}
    found = solved(data, **options).adjoint(dx=[1, 1])
    assert not found.differentiable
    assert set(found.dependent + found.weakly_active) <= {("row", 0), ("bound", 0)}


def test_a_solution_that_is_not_unique(options):
    data = {"P": np.diag([1.0, 0, 0]), "q": [1, 0, 0], "A": [0, 1, 1], "l": 1, "u": 1}
    assert solved(data, **options).sensitivity(dq=[1, 0, 0]).undetermined == (1, 2)


def test_one_limit_of_an_equality_does_not_move_alone():
    solver = solved({"P": np.eye(2), "q": [0, 0], "A": [1, 1], "l": 1, "u": 1})
    assert "moves without the other: row 0" in solver.sensitivity(du=1).message
    assert_allclose(solver.sensitivity(dl=1, du=1).dx, [0.5, 0.5])


def test_after_updates_of_the_hessian():
    data, *_ = regular(5)
    solver, (u, v) = solved(data, method="block-lu"), np.random.default_rng(0).random((2, 12)) / 9
    solver.update_hessian(u, v)
    solver.solve()
    factor, dq = np.eye(12) + np.outer(u, v), np.eye(12)
    whole = solved(data | {"P": factor.T @ data["P"] @ factor}).sensitivity(dq=dq).dx
    assert_allclose(solver.sensitivity(dq=dq).dx, whole, atol=1e-10)
    solver._derivatives.equations._factorize()
    assert_allclose(solver.sensitivity(dq=dq).dx, whole, atol=1e-10)


def test_an_indefinite_problem():
    data = {"P": np.diag([2.0, -1]), "q": [1, -0.1], "lb": -1, "ub": 1}
    found = solved(data, method="elastic").sensitivity(dq=[1, 1], dub=[0, 3], dlb=[0, 3])
    assert found.differentiable and np.allclose(found.dx, [-0.5, 3])


def test_asking_too_soon_or_too_late(options):
    solver = karush.QPSolver(karush.QP(**regular(0)[0]), **options)
    for change in lambda: 0, lambda: solver.update(q=np.ones(12)), solver.warm_start:
        change()
        for ask in solver.sensitivity, solver.adjoint:
            with pytest.raises(RuntimeError, match=r"Call solve\(\) first"):
                ask()
        solver.solve()
        assert not solver.sensitivity().dx.any()
    solver.update(lb=1, ub=0)
    solver.solve()
    with pytest.raises(RuntimeError, match="ended as infeasible"):
        solver.sensitivity()


def test_later_solves_and_copies_are_not_disturbed(options):
    data = regular(6)[0]
    asked, other = solved(data, **options), solved(data, **options)
    first = asked.sensitivity(dq=np.ones(12))
    assert_allclose(pickle.loads(pickle.dumps(asked)).sensitivity(dq=np.ones(12)).dx, first.dx)
    assert np.array_equal(pickle.loads(pickle.dumps(first)).dx, first.dx)
    for solver in asked, other:
        solver.update(q=2 * data["q"])
    assert_allclose(asked.solve().x, other.solve().x, atol=1e-12)


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ({"dq": [1, 2]}, "dq has the shape"),
        ({"dq": np.full(12, np.nan)}, r"dq\[0\] is NaN"),
        ({"du": inf}, r"du\[0\] is inf"),
        ({"dP": np.triu(np.ones((12, 12)))}, "dP is not symmetric"),
        ({"dA": [np.ones((7, 12)), np.ones((7, 3))]}, r"dA\[1\]"),
        ({"dq": np.ones((2, 12)), "dl": np.ones((3, 7))}, "dl has 3 perturbations, but dq has 2"),
        ({"dlb": "one"}, "dlb"),
    ],
)
def test_bad_perturbations_are_named(bad, words):
    with pytest.raises(ValueError, match=words):
        solved(regular(0)[0]).sensitivity(**bad)


@pytest.mark.parametrize("seed", range(10))
def test_a_loose_limit_through_a_vertex_at_the_origin_is_found(options, seed):
    rng = np.random.default_rng(seed)
    root, A = rng.normal(size=(3, 3)), rng.normal(size=(4, 3))
    qp = karush.QP(root.T @ root + np.eye(3), A[:3].T @ rng.uniform(1, 2, 3), A=A, l=0)
    solver = karush.QPSolver(qp, **options)
    assert solver.solve().success
    assert not solver.sensitivity(dl=[0, 0, 0, 1]).differentiable


def test_a_row_of_fixed_variables_at_its_limit_is_found(options):
    qp = karush.QP(np.eye(2), [1, 1], A=[1, 1], l=0.3, lb=[0.1, 0.2], ub=[0.1, 0.2])
    solver = karush.QPSolver(qp, **options)
    assert solver.solve().success
    assert not solver.sensitivity(dl=1).differentiable
