import importlib
import re

import numpy as np
import pytest

import karush
from benchmarks import torch_layer
from karush.qp.strategies.registry import METHODS

torch = pytest.importorskip("torch")
solve_qp = importlib.import_module("karush.interfaces.torch").solve_qp
gradcheck = torch.autograd.gradcheck
inf = np.inf
NAMES = "P", "q", "A", "l", "u", "lb", "ub"


def leaf(values, dtype=torch.float64):
    return torch.tensor(np.array(values), dtype=dtype, requires_grad=True)


def problem(batched=(), size=3):
    """Rows and bounds are active on both sides, and some limits are infinite. P is unsymmetric."""
    rng = np.random.default_rng(0)
    data = {
        "P": 2 * np.eye(5) + 0.2 * rng.normal(size=(5, 5)),
        "q": np.array([-9.0, 8, -6, 5, 0.3]),
        "A": np.eye(5)[2:] + 0.1 * rng.normal(size=(3, 5)),
        "l": np.array([-inf, -0.7, -5]),
        "u": np.array([0.6, inf, 5]),
        "lb": np.array([-1, -1, -inf, -4, -inf]),
        "ub": np.array([1, inf, 4, inf, inf]),
    }
    for name in batched:
        data[name] = data[name] * rng.uniform(0.9, 1.1, (size, *data[name].shape))
    return {name: leaf(value) for name, value in data.items()}


def passes_gradcheck(data, **options):
    def layer(*tensors):
        return solve_qp(**dict(zip(data, tensors, strict=True)), multipliers=True, **options)

    return gradcheck(layer, tuple(data.values()))


@pytest.mark.parametrize("method", METHODS)
def test_gradients_after_each_method(method):
    _, y, z = solve_qp(**problem(), multipliers=True, method=method)
    assert min(y.max(), -y.min(), z.max(), -z.min()) > 1
    assert passes_gradcheck(problem(), method=method)


@pytest.mark.parametrize("seed", range(10))
def test_gradients_of_random_problems(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(6, 4))
    data = {"P": root.T @ root, "q": 3 * rng.normal(size=4), "A": rng.normal(size=(2, 4))}
    data |= {"l": -rng.random(2), "u": rng.random(2), "lb": -rng.random(4)}
    assert passes_gradcheck({name: leaf(value) for name, value in data.items()})


@pytest.mark.parametrize("batched", [NAMES, ("q",), ("P", "lb"), ("A", "u")])
def test_gradients_of_a_batch(batched):
    assert passes_gradcheck(problem(batched, size=2))


@pytest.mark.parametrize("method", ["auto", "interior-point", "block-lu"])
@pytest.mark.parametrize("tracked", [True, False])
@pytest.mark.parametrize("batched", [NAMES, ("q",), ("A",)])
def test_each_entry_is_its_own_solution(batched, tracked, method):
    data = problem(batched)
    with torch.set_grad_enabled(tracked):
        found = solve_qp(**data, multipliers=True, method=method)
    for k in range(3):
        one = {name: (t[k] if name in batched else t).detach().numpy() for name, t in data.items()}
        result = karush.solve_qp(**one | {"P": (one["P"] + one["P"].T) / 2}, method="null-space")
        for part, true in zip(found, (result.x, result.y, result.z), strict=True):
            assert part.requires_grad == tracked and np.allclose(part[k].detach(), true, atol=1e-6)


def test_equalities_scalar_limits_and_a_batch_axis_of_one():
    def layer(P, q, row, b, lb):
        return solve_qp(P, q, A=row, l=b, u=b, lb=lb, ub=10, multipliers=True)

    q = leaf([[-1, -0.5, 3], [4, 0.2, 0.1]])
    data = leaf([np.eye(3)]), q, leaf([1, 1.5, 1]), leaf([[1], [2]]), leaf(0.1)
    assert torch.allclose(layer(*data)[0] @ data[2], data[3][:, 0])
    assert gradcheck(layer, data)


def test_zeros_in_the_matrices_have_gradients_and_patterns_may_differ():
    data = {"P": leaf([np.eye(2), [[2, 1], [1, 2]]]), "q": leaf([-3, -2])}
    assert passes_gradcheck(data | {"A": leaf([[[1, 0]], [[1, 1]]]), "u": leaf([1])})


def test_no_rows_and_no_curvature():
    assert passes_gradcheck({"P": leaf([[2]]), "q": leaf([[1], [3]])})
    lb = leaf([1, 2])
    solve_qp(None, [1, 3], lb=lb).sum().backward()
    assert np.allclose(lb.grad, 1)


def test_single_precision():
    double = problem(("q",))
    single = {name: t.detach().float().requires_grad_() for name, t in double.items()}
    for data in single, double:
        x = solve_qp(**data)
        assert x.dtype == data["q"].dtype
        x.square().sum().backward()
    for name in NAMES:
        assert single[name].grad.dtype == torch.float32
        assert torch.allclose(single[name].grad.double(), double[name].grad, atol=1e-5)
    assert solve_qp(np.eye(5), single["q"], lb=0.0).dtype == torch.float32


def test_backward_survives_later_calls_and_changed_data():
    P, q = torch.eye(2, dtype=torch.float64), leaf([[-1, 1], [1, -1]])
    first = solve_qp(P, q, lb=0)
    P *= 4
    second = solve_qp(P, -q, lb=0)
    for _ in range(2):
        assert np.allclose(torch.autograd.grad(first.sum(), q, retain_graph=True)[0], -np.eye(2))
    assert np.allclose(torch.autograd.grad(second.sum(), q)[0], (1 - np.eye(2)) / 4)


def test_an_empty_batch():
    P = leaf(np.eye(2))
    x = solve_qp(P, torch.zeros(0, 2))
    x.sum().backward()
    assert x.shape == (0, 2) and not P.grad.any()


@pytest.mark.parametrize("tracked", [True, False])
def test_a_failure_names_its_entry(tracked):
    with torch.set_grad_enabled(tracked):
        with pytest.raises(RuntimeError, match="batch entry 1 ended as infeasible"):
            solve_qp(np.eye(2), leaf([0, 0]), A=[1, 1], l=[[1], [3], [1]], ub=1)
        with pytest.raises(ValueError, match=r"(?s)q\[0\].*batch entry 1"):
            solve_qp(np.eye(2), leaf([[0, 0], [np.nan, 0]]))


def test_a_missing_derivative_warns_once():
    x = solve_qp(np.eye(2), leaf([[-1, 1], [-1, 0], [0, 1]]), lb=0)
    with pytest.warns(RuntimeWarning, match="no derivative") as caught:
        x.sum().backward()
        solve_qp(np.eye(2), leaf([0, 0]), lb=0).sum().backward()
    batch, single = (each.message for each in caught)
    assert str(batch) == str(single)  # So Python's default filter shows only the first.
    first, second = batch.__notes__
    assert "entry 1" in first and "Weakly" in first and "variable 1" in first
    assert "entry 2" in second and "variable 0" in second


def test_an_overflow_passes_through_its_own_entry():
    q = leaf([[1, 2], [3, 4]])
    solve_qp(np.eye(2), q).backward(torch.tensor([[inf, 0], [1, 1]]))
    assert q.grad[0].isnan().all() and np.allclose(q.grad[1], -1)


def test_second_derivatives_are_refused():
    P = leaf(np.eye(2))
    with pytest.raises(RuntimeError, match="only first derivatives"):
        torch.autograd.grad(solve_qp(P, [1, 2]).sum(), P, create_graph=True)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"q": torch.ones(3, 2), "lb": torch.zeros(4, 2)}, ValueError, "q has 3, lb has 4"),
        ({"q": torch.ones(1, 1, 2)}, ValueError, "vector or a batch"),
        ({"q": None}, ValueError, "q "),
        ({"P": torch.ones(2, 3)}, ValueError, r"P has the shape \(2, 3\)"),
        ({"P": torch.eye(2).to_sparse()}, TypeError, "real and dense"),
        ({"lb": torch.zeros(3)}, ValueError, "lb"),
        ({"A": torch.ones(2)}, ValueError, "A needs l, u or both"),
        ({"G": torch.ones(2)}, TypeError, "G"),
    ],
)
def test_bad_arguments(changes, error, words):
    with pytest.raises(error, match=words):
        solve_qp(**{"P": torch.eye(2), "q": torch.ones(2)} | changes)


@pytest.mark.parametrize(
    ("P", "options", "dual"),
    [(np.eye(2), {}, True), (None, {}, False), (np.eye(2), {"crossover": False}, False)],
)
def test_auto_takes_the_dual_method_where_it_suits(P, options, dual):
    x = solve_qp(P, leaf([3, -3]), lb=-1, ub=1, **options)
    assert np.allclose(x.detach(), [-1, 1])
    assert x.grad_fn.solutions.data.stack.solved[0] == dual


def dense_batch(count, n, seed=0):
    """With an equality, a fixed variable, two-sided rows and bounds."""
    rng = np.random.default_rng(seed)
    root, A = rng.normal(size=(count, n, n)), rng.normal(size=(count, n // 2, n))
    l, lb = -rng.uniform(0.1, 1, (count, n // 2)), -rng.uniform(0.1, 1, (count, n))
    u, ub = -l, -2 * lb
    l[:, 0] = u[:, 0] = lb[:, 1] = ub[:, 1] = 0.01
    P, q = root @ root.swapaxes(1, 2) / n + 0.1 * np.eye(n), rng.normal(size=(count, n))
    return {"P": P, "q": q, "A": A, "l": l, "u": u, "lb": lb, "ub": ub}


def gradients_of(data, weights, **options):
    leaves = {name: leaf(array) for name, array in data.items()}
    found = solve_qp(**leaves, multipliers=True, **options)
    gradients = torch.autograd.grad(
        found, tuple(leaves.values()), tuple(map(torch.tensor, weights))
    )
    return [part.detach().numpy() for part in found], dict(zip(leaves, gradients, strict=True))


def weights_for(data):
    rng = np.random.default_rng(1)
    return [rng.normal(size=data[name].shape) for name in ("q", "l", "q")]


@pytest.fixture
def no_solvers(monkeypatch):
    monkeypatch.setattr("karush.batch.stacked_solutions.QPSolver", None)
    monkeypatch.setattr("karush.batch.stacked_gradients.ExactSolution", None)


@pytest.mark.parametrize("n", [4, 13, 40])
def test_the_compiled_loops_match_a_dense_solve_that_torch_differentiates(n, no_solvers):
    data = dense_batch(6, n)
    weights = weights_for(data)
    (x, y, z), gradients = gradients_of(data, weights)
    for k in range(6):
        P, q, A, l, u, lb, ub = leaves = [leaf(data[name][k]) for name in NAMES]
        signs, normals = torch.tensor(np.r_[y[k], z[k]]), torch.cat([A, torch.eye(n)])
        lower, upper = torch.cat([l, lb]), torch.cat([u, ub])
        N, bounds = normals[signs != 0], torch.where(signs > 0, upper, lower)[signs != 0]
        top = torch.cat([(P + P.T) / 2, N.T], 1)
        K = torch.cat([top, torch.cat([N, torch.zeros(len(N), len(N))], 1)])
        w = torch.linalg.solve(K, torch.cat([-q, bounds]))
        assert np.allclose(w.detach(), np.r_[x[k], signs[signs != 0]], atol=1e-9)
        assert (normals @ w[:n] - lower).min() > -1e-9 < (upper - normals @ w[:n]).min()
        slopes = np.r_[weights[0][k], np.r_[weights[1][k], weights[2][k]][signs != 0]]
        for name, true in zip(NAMES, torch.autograd.grad(w @ leaf(slopes), leaves), strict=True):
            assert torch.allclose(gradients[name][k], true, atol=1e-8), name


@pytest.mark.parametrize(("method", "count", "n"), [("auto", 48, 40), ("interior-point", 4, 130)])
def test_neither_threads_nor_the_order_change_a_bit(method, count, n):
    data = dense_batch(count, n)
    weights = weights_for(data)
    found, gradients = gradients_of(data, weights, threads=1, method=method)
    turned = {name: array[::-1] for name, array in data.items()}
    again = gradients_of(turned, [w[::-1].copy() for w in weights], threads=3, method=method)
    assert all(np.array_equal(a, b[::-1]) for a, b in zip(found, again[0], strict=True))
    assert all(torch.equal(gradients[name], again[1][name].flip(0)) for name in NAMES)


def test_only_the_gradients_that_are_asked_for_are_formed(monkeypatch):
    monkeypatch.setattr("karush.batch.stacked_gradients.StackedGradients._of_matrix", None)
    q = leaf([[1, 2], [3, 4]])
    solve_qp(torch.eye(2), q, A=torch.ones(2), u=9).sum().backward()
    assert np.allclose(q.grad, -1)


def test_each_entry_can_have_a_status_and_failures_pass_no_gradient():
    eye, singular = np.eye(2), np.ones((2, 2))
    P = leaf([eye, eye, singular, [[1, 2], [2, 1]], eye, singular, 1e300 * eye, eye])
    q = leaf([[1, 1], [0, 0], [1, -1], [0, 0], [np.nan, 0], [-1, -2], [1e300, 1e300], [1, 1]])
    l, lb, ub = np.full((8, 1), -9.0), np.full((8, 2), -inf), np.full((8, 2), inf)
    l[1], ub[1], lb[5], ub[6], l[6] = 3, 1, 0, 1, 1e300
    A = leaf([1, 1])
    x, status = solve_qp(P, q, A=A, l=l, lb=lb, ub=ub, status=True)
    failures = ["infeasible", "unbounded", "nonconvex", "error"]
    assert status[:6].tolist() == ["optimal", *failures, "optimal"] and status[6] != "optimal"
    assert np.allclose(x.detach()[[0, 5, 7]], [[-1, -1], [0, 2], [-1, -1]]) and x[4].isnan().all()
    x.square().sum().backward()
    failed = status != "optimal"
    assert not P.grad[failed].any() and not q.grad[failed].any() and not A.grad.any()
    assert np.allclose(q.grad[~failed], [[2, 2], [0, -4], [2, 2]])


def test_the_status_comes_last_and_has_no_batch_axis_of_its_own():
    *found, status = solve_qp(np.eye(2), [1, 1], multipliers=True, status=True)
    assert len(found) == 3 and status is karush.Status.OPTIMAL
    with pytest.raises(ValueError, match="lb"):
        solve_qp(np.eye(2), [1, 1], lb=[0, 0, 0], status=True)
    with pytest.raises(ValueError, match="threads"):
        solve_qp(np.eye(2), [1, 1], threads=0)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"A": [[1, 1], [2, 2]], "l": [1, 2], "u": [1, 2]}, "Dependent"),
        ({"A": [1, 1], "l": 1, "u": 1, "lb": 0, "ub": 1}, "Weakly|Dependent"),
    ],
)
def test_the_compiled_adjoint_hides_no_degeneracy(data, words):
    x = solve_qp(np.eye(2), leaf([-5, 0]), **data)
    with pytest.warns(RuntimeWarning) as caught:
        x[0].backward()
    assert re.search(words, *caught[0].message.__notes__)


def test_changing_the_result_in_place_leaves_the_gradients():
    P = leaf(np.eye(2))
    x = solve_qp(P, [-1, -1])
    x += 5
    x.sum().backward()
    assert np.allclose(P.grad, -1)


def test_the_benchmark_agrees_with_qpth(capsys):
    pytest.importorskip("qpth")
    tensors = torch_layer.problems(8, 10)
    passes = (torch_layer.run(layer, tensors) for layer in torch_layer.LAYERS.values())
    assert max(torch_layer.differences(*passes)) < 1e-5
    threads = str(torch.get_num_threads())
    torch_layer.main(["--count", "2", "--sizes", "5", "--repeats", "1", "--threads", threads])
    assert "ratio" in capsys.readouterr().out
