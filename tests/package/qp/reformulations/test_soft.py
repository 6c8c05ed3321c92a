import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import karush

INF = np.inf
METHODS = ["auto", "interior-point", "block-lu", "elastic", "null-space", "dual"]
every_method = pytest.mark.parametrize("method", METHODS)


def generated(seed, conflict=2.0, n=6, m=12):
    """Data and weights. The first two rows are hard, and can hold."""
    rng = np.random.default_rng(seed)
    root, A = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    centre = A @ rng.uniform(-1, 1, n)
    centre[2:] += conflict * rng.normal(size=m - 2)
    l, u = centre - 0.5, centre + 0.5
    l[2], u[3], l[4], u[4] = -INF, INF, centre[4], centre[4]
    weights = np.r_[INF, INF, rng.uniform(0.5, 5, m - 2)]
    P, q = root @ root.T / n + 0.2 * np.eye(n), 3 * rng.normal(size=n)
    bounds = {"lb": np.full(n, -1.5), "ub": np.full(n, 1.5)}
    return {"P": P, "q": q, "A": A, "l": l, "u": u, **bounds}, weights


def by_slacks(data, weights):
    """x and the objective, from a formulation with two slacks for every row."""
    m, n = data["A"].shape
    cost, most = np.where(weights < INF, weights, 0), np.where(weights < INF, INF, 0)
    result = karush.solve_qp(
        sp.block_diag([data["P"], sp.csc_array((2 * m, 2 * m))]),
        np.r_[data["q"], cost, cost],
        A=np.c_[data["A"], np.eye(m), -np.eye(m)],
        l=data["l"],
        u=data["u"],
        lb=np.r_[data["lb"], np.zeros(2 * m)],
        ub=np.r_[data["ub"], most, most],
        method="block-lu",
    )
    assert result.success
    return result.x[:n], result.objective


def excess(data, x):
    Ax = data["A"] @ x
    return Ax - np.clip(Ax, data["l"], data["u"])


def check_conditions(result, data, weights):
    assert result.success and result.feasible and result.primal_residual < 1e-7
    x, y, z, violation = result.x, result.y, result.z, result.violation
    Ax, weights = data["A"] @ x, np.broadcast_to(weights, y.shape)
    assert (data["lb"] <= x).all() and (x <= data["ub"]).all()
    assert np.allclose(violation, excess(data, x), rtol=0, atol=1e-7)
    rounding = 1e-14 * (np.abs(data["A"].T) @ np.abs(y)).max()
    assert np.abs(data["P"] @ x + data["q"] + data["A"].T @ y + z).max() < 2e-7 + rounding
    assert (np.abs(y) <= weights).all() and not violation[weights == INF].any()
    bent = violation != 0
    assert np.abs(weights[bent] * np.abs(violation[bent]) - (y * violation)[bent]).sum() < 1e-6
    nearest = np.clip(Ax, data["l"], data["u"])
    for pull, at, low, high in (y, nearest, data["l"], data["u"]), (z, x, data["lb"], data["ub"]):
        room = np.where(pull > 0, high - at, at - low)[pull != 0]
        assert (np.abs(pull[pull != 0]) * room < 1e-6 + 1e-14 * np.abs(pull).max()).all()


def check(result, data, weights):
    check_conditions(result, data, weights)
    x, objective = by_slacks(data, weights)
    assert np.allclose(result.x, x, atol=1e-4) and np.isclose(result.objective, objective)
    assert [len(part) for part in result.working_set] == [len(weights), len(x)]


def solver_for(data, weights, method="auto", **options):
    return karush.QPSolver(karush.QP(**data), soft=weights, method=method, **options)


@every_method
@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_explicit_slacks(method, seed):
    data, weights = generated(seed)
    result = karush.solve_qp(**data, soft=weights, method=method)
    check(result, data, weights)
    bent = np.abs(result.violation) > 1e-3
    assert bent.any() and (result.working_set[0][bent] == np.sign(result.violation[bent])).all()


@every_method
@pytest.mark.parametrize("weight", [None, 1e6, 1e9, INF])
@pytest.mark.parametrize("scale", [1.0, 1e-4])
def test_rows_that_can_hold_do(method, weight, scale):
    for seed in range(4):
        data, _ = generated(seed, conflict=0)
        data |= {"P": scale * data["P"], "q": scale * data["q"]}
        hard = karush.solve_qp(**data, method="block-lu")
        weights = weight or 1.05 * np.abs(hard.y) + 0.01 * scale
        result = karush.solve_qp(**data, soft=weights, method=method)
        check_conditions(result, data, weights)
        assert np.allclose(result.x, hard.x, atol=1e-4) and np.abs(result.violation).max() < 1e-6
        assert hard.violation is None and (weight is None or not result.violation.any())


@every_method
@pytest.mark.parametrize("weight", [1e3, 1e6, 1e9])
def test_huge_weights_excuse_nothing(method, weight):
    data, _ = generated(1)
    solver, rng = solver_for(data, weight, method), np.random.default_rng(0)
    for _ in range(5):
        data["q"] = data["q"] + 0.1 * rng.normal(size=6)
        solver.update(q=data["q"])
        result = solver.solve()
        check_conditions(result, data, weight)
        assert np.allclose(result.x, by_slacks(data, np.full(12, 1e4))[0], atol=1e-4)
    assert karush.solve_qp(**data, soft=weight, method=method, eps_abs=1e-13 * weight).success


@every_method
def test_a_huge_penalty_does_not_hide_another_variable(method):
    rows = {"A": [[1, 0], [1, 0]], "l": [3, -INF], "u": [INF, 1], "lb": -5, "ub": 5}
    result = karush.solve_qp(np.diag([0, 1.0]), [0, -2], **rows, soft=[1e9, 2e9], method=method)
    assert result.success and np.allclose(result.x, [1, 2], rtol=0, atol=1e-6)


@every_method
def test_updates(method):
    (data, weights), (other, other_weights) = generated(0), generated(5)
    data["P"] = np.diag(np.diag(data["P"]))
    solver = solver_for(data, weights, method)
    assert isinstance(solver, karush.QPSolver)
    first = solver.solve()
    kept = first.x.copy(), first.violation.copy()
    changes = [
        {"q": other["q"]},
        {"l": np.where(np.arange(12) == 2, data["u"] - 0.1, data["l"])},
        {"u": np.where(np.arange(12) > 6, INF, data["u"])},
        {"u": data["u"], "soft": other_weights},
        {"P": other["P"]},
        {"P": 2 * other["P"], "A": other["A"], "l": other["l"], "u": other["u"]},
        {"soft": np.r_[0.1, 0.2, INF, weights[3:]]},
        {"lb": np.r_[1.5, data["lb"][1:]]},
        {"lb": data["lb"], "soft": weights, "A": 1.1 * other["A"]},
    ]
    for change in changes:
        solver.update(**change)
        weights = change.pop("soft", weights)
        data |= change
        check(solver.solve(), data, weights)
        solver = pickle.loads(pickle.dumps(solver))
    assert np.array_equal(first.x, kept[0]) and np.array_equal(first.violation, kept[1])


@every_method
def test_steps_limits_and_pickles(method):
    data, weights = generated(2)
    solver = solver_for(data, weights, method)
    solver.prepare()
    iterate = solver.step()
    paused = pickle.loads(pickle.dumps(solver.solve(max_iter=1)))
    assert paused.status == "iteration_limit" and "violation" in repr(paused)
    assert solver.solve(time_limit=0).status == "time_limit"
    assert all(found.limit.index < 2 for found in paused.explain().violated)
    solver = pickle.loads(pickle.dumps(solver))
    for point in (iterate, paused, *solver.iterate()):
        assert np.allclose(point.violation, excess(data, point.x), atol=1e-7)
        assert np.isclose(point.primal_residual, np.abs(excess(data, point.x)[:2]).max())
        assert point.z.shape == (6,) and (np.abs(point.y) <= weights).all()
    check(solver.solve(), data, weights)


@every_method
def test_warm_starts(method):
    data, weights = generated(3)
    cold = solver_for(data, weights, method).solve()
    solver = solver_for(data, weights, method)
    solver.warm_start(cold)
    assert solver.solve().iterations < cold.iterations
    for guess in {"x": cold.x}, {"y": cold.y}, {"working_set": cold.working_set}, {}:
        solver.warm_start(**guess)
        check(solver.solve(), data, weights)


@every_method
def test_hard_rows_still_conflict(method):
    rows = {
        "A": [[1], [1], [1]],
        "l": [9, 3, -INF],
        "u": [INF, INF, 1],
        "row_names": ["a", "b", "c"],
    }
    solver = karush.QPSolver(karush.QP([[1]], [0], **rows), soft=[5, INF, INF], method=method)
    result = solver.solve()
    assert result.status == "infeasible" and not result.feasible
    y, z = result.certificate
    assert y[0] == 0 and z.shape == (1,) and abs(y.sum() + z[0]) < 1e-12 and 3 * y[1] + y[2] < 0
    solver.update(l=[9, 0, -INF])
    assert np.allclose(solver.solve().violation, [-8, 0, 0])
    assert [limit.index for limit in result.explain().conflict] == [1, 2]
    solver.update(u=[8, INF, 1])
    crossed = solver.solve()
    assert crossed.status == "infeasible" and "row 0 ('a')" in crossed.message
    assert not crossed.feasible and crossed.explain().conflict


@every_method
def test_a_cheap_row_stops_no_ray(method):
    solver = karush.QPSolver(karush.QP(None, [-2], A=[1], u=1), soft=1, method=method)
    result = solver.solve()
    assert result.status == "unbounded" and result.feasible
    assert result.ray.shape == (1,) and result.ray[0] > 0 and result.explain().direction
    solver.update(soft=3)
    assert np.allclose(solver.solve().x, 1)


@every_method
def test_derivatives_match_differences(method):
    data, weights = generated(1)
    solver, rng = solver_for(data, weights, method), np.random.default_rng(0)
    solver.solve()
    move, bend = rng.normal(size=12), rng.normal(size=(6, 6))
    change = {"q": rng.normal(size=6), "l": move, "u": move, "P": bend + bend.T}
    change["A"] = rng.normal(size=(12, 6))
    found = solver.sensitivity(**{f"d{name}": value for name, value in change.items()})
    moved = ({name: data[name] + t * change[name] for name in change} for t in (1e-5, -1e-5))
    ahead, behind = (solver_for(data | new, weights, "block-lu").solve() for new in moved)
    assert found.differentiable
    for name in "x", "y", "z", "objective":
        slope = (getattr(ahead, name) - getattr(behind, name)) / 2e-5
        assert np.allclose(getattr(found, f"d{name}"), slope, atol=1e-4)
    dx, dy = rng.normal(size=6), rng.normal(size=12)
    gradient = solver.adjoint(dx=dx, dy=dy, dobjective=2)
    total = gradient.q @ change["q"] + (gradient.l + gradient.u) @ move
    total += (gradient.dense_P * change["P"]).sum() + (gradient.dense_A * change["A"]).sum()
    assert np.isclose(total, dx @ found.dx + dy @ found.dy + 2 * found.dobjective)


@pytest.mark.parametrize(
    ("q", "dx", "reach"), [(-2, 0, (-1, 1)), (-5, -1, (-INF, 2)), (0, -1, (-1, INF))]
)
def test_range_ends_where_a_row_bends_or_holds_again(q, dx, reach):
    solver = karush.QPSolver(karush.QP([[1]], [q], A=[1], u=1), soft=2)
    solver.solve()
    found = solver.sensitivity(dq=[1])
    assert np.allclose(found.dx, dx) and np.allclose(found.range, reach)


def test_a_row_about_to_bend_has_no_derivative():
    solver = karush.QPSolver(karush.QP([[1]], [-3], A=[1], u=1), soft=2, method="block-lu")
    solver.solve()
    assert solver.sensitivity(dq=[1]).weakly_active == (("row", 0),)


def test_hessian_updates_outlive_new_slacks():
    data, weights = generated(0)
    solver, rng = solver_for(data, weights, "block-lu"), np.random.default_rng(0)
    original = data["P"]
    solver.solve()
    u, v = 0.3 * rng.normal(size=(2, 6))
    solver.update_hessian(u, v)
    factor = np.eye(6) + np.outer(v, u)
    data["P"] = factor @ original @ factor.T
    check(solver.solve(), data, weights)
    data["l"][2] = data["u"][2] - 0.1
    solver.update(l=data["l"])
    check(solver.solve(), data, weights)
    explicit = solver_for(data, weights)
    explicit.solve()
    assert np.allclose(solver.sensitivity(dq=u).dx, explicit.sensitivity(dq=u).dx)
    solver.update(P=original)
    check(solver.solve(), data | {"P": original}, weights)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "interior-point", "crossover": True},
        {"method": "block-lu", "crossover": True},
        {"method": "elastic", "least_violation": True, "penalty": np.ones(12)},
    ],
)
def test_methods_keep_their_options(options):
    data, weights = generated(0)
    check(solver_for(data, weights, **options).solve(), data, weights)


@every_method
def test_least_squares(method):
    data, weights = generated(0)
    rng = np.random.default_rng(0)
    R, s = rng.normal(size=(9, 6)), rng.normal(size=9)
    limits = {name: data[name] for name in ("A", "l", "u", "lb", "ub")}
    result = karush.solve_ls(R, s, **limits, soft=weights, method=method)
    data |= {"P": R.T @ R, "q": -R.T @ s}
    check_conditions(result, data, weights)
    assert np.isclose(result.objective, by_slacks(data, weights)[1] + s @ s / 2)


@pytest.mark.parametrize(
    ("soft", "words"),
    [
        (0, "soft is 0.0, but must be positive"),
        ([1, -1], r"soft\[1\] is -1.0"),
        ([np.nan, 1], r"soft\[0\] is nan"),
        ([1, 2, 3], "soft has length 3"),
        ("high", "soft must hold real numbers"),
        (True, "soft takes weights"),
        ([True, False], "soft takes weights"),
    ],
)
def test_bad_weights_change_nothing(soft, words):
    qp = karush.QP([[1]], [0], A=[[1], [1]], l=[3, -INF], u=[INF, 1])
    with pytest.raises(ValueError, match=words):
        karush.QPSolver(qp, soft=soft)
    solver = karush.QPSolver(qp, soft=[10, 100])
    with pytest.raises(ValueError, match=words):
        solver.update(soft=soft, u=[INF, 2])
    with pytest.raises(ValueError, match=r"q\[0\] is NaN"):
        solver.update(soft=[100, 10], q=[np.nan])
    solver.update(q=[0.1])
    assert np.allclose(solver.solve().violation, [-2, 0])


def test_labels_must_agree():
    pandas = pytest.importorskip("pandas")
    qp = karush.QP([[1]], [0], A=[[1], [1]], u=1, row_names=["a", "b"])
    assert karush.QPSolver(qp, soft=pandas.Series({"a": 1, "b": 2})).solve().success
    with pytest.raises(ValueError, match="row_names and soft disagree"):
        karush.QPSolver(qp, soft=pandas.Series({"b": 1, "a": 2}))


def test_what_is_refused():
    operator, qp = aslinearoperator(np.eye(1)), karush.QP([[1]], [0], A=[1], u=1)
    with pytest.raises(ValueError, match="soft= needs the entries"):
        karush.solve_qp(operator, [0], A=[1], u=1, soft=1, method="elastic")
    with pytest.raises(ValueError, match="soft= needs the entries"):
        karush.QPSolver(qp, soft=1, method="elastic").update(P=operator)
    with pytest.raises(ValueError, match="made with it"):
        karush.QPSolver(qp).update(soft=1)


def test_no_rows():
    result = karush.solve_qp([[1]], [-1], soft=1)
    assert np.allclose(result.x, 1) and result.violation.shape == (0,)
