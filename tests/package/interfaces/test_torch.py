import importlib

import numpy as np
import pytest

import karush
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
    with pytest.warns(RuntimeWarning, match="entry 1: .*Weakly.*variable 1.* 1 more") as caught:
        x.sum().backward()
    assert len(caught) == 1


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
