import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import karush
import karush.interfaces

jax = pytest.importorskip("jax")
jnp, nlp = jax.numpy, karush.interfaces.jax.nlp

HS71 = {"x0": [1, 5, 5, 1], "l": [25, 40], "u": [np.inf, 40], "lb": 1, "ub": 5}


def cost(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def rows(x):
    return [x.prod(), x @ x]


@pytest.mark.parametrize("hessian", [True, False])
def test_hs71_agrees_with_differences_and_pickles(hessian):
    problem = nlp(cost, constraints=rows, hessian=hessian, linear=([1, 1, 0, 0], None, 9), **HS71)
    result = karush.solve_nlp(problem)
    plain = karush.solve_nlp(karush.NLP(cost, constraints=rows, **HS71))
    assert result.success and np.allclose(result.x, [1, 4.743, 3.82115, 1.37941])
    assert np.allclose(np.r_[result.y, result.z], np.r_[plain.y, 0, plain.z], atol=1e-5)
    assert (result.evaluations["hessian"] > 0) == hessian
    assert np.array_equal(karush.solve_nlp(pickle.loads(pickle.dumps(problem))).x, result.x)


def test_double_precision_stays_inside():
    target = np.array([1 + 1e-10, np.pi])
    with jax.enable_x64(False):
        problem = nlp(lambda x: jnp.sum(jnp.cosh(x - target)), [0, 3])
        result = karush.solve_nlp(problem, eps_abs=1e-13)
        assert jnp.ones(1).dtype == np.float32
    assert np.abs(result.x - target).max() < 1e-12


def test_new_parameters_trace_nothing():
    traces = []

    def distance(x, p):
        traces.append(x)
        return jnp.sum((x - p) ** 2)

    problem = nlp(distance, [1, 1], constraints=lambda x, p: x @ x, u=1, parameters=[2, 0])
    solver = karush.NLPSolver(problem)
    assert np.allclose(solver.solve().x, [1, 0])
    before = len(traces)
    solver.update(parameters=[3, 4])
    assert np.allclose(solver.solve().x, [0.6, 0.8]) and len(traces) == before
    assert np.allclose(solver.sensitivity(dp=[1, 0]).dx, [0.128, -0.096], atol=1e-6)


def arrow(n):
    """A chain whose last variable is in every term, and whose last row has every variable."""
    i, every, last = np.arange(n - 2), np.arange(n), np.full(n, n - 1)
    return {
        "objective": lambda x: jnp.sum((x[:-1] - x[-1]) ** 2) + jnp.sum(jnp.cosh(x)),
        "x0": np.linspace(0.5, 1, n),
        "constraints": lambda x: jnp.append(x[:-2] * x[1:-1] + x[-1] ** 2, x @ x),
        "l": np.r_[np.full(n - 2, 0.5), 1],
        "jacobian_structure": (np.r_[i, i, i, last - 1], np.r_[i, i + 1, last[2:], every]),
        "hessian_structure": (np.r_[every, i + 1, last], np.r_[every, i, every]),  # One twice.
    }


def test_compressed_derivatives_equal_whole_ones():
    n, rng = 30, np.random.default_rng(0)
    data = arrow(n)
    sparse = nlp(**data)
    whole = nlp(**{**data, "jacobian_structure": None, "hessian_structure": None})
    x, y = rng.normal(size=n), rng.normal(size=n - 1)
    J = sp.coo_array((sparse._jacobian(x), data["jacobian_structure"]))
    H = sp.coo_array((sparse._hessian(x, y, 0.7), data["hessian_structure"]))
    np.testing.assert_allclose(J.toarray(), whole._jacobian(x), rtol=1e-13)
    np.testing.assert_allclose(H.toarray(), np.tril(whole._hessian(x, y, 0.7)), rtol=1e-13)
    first, second = karush.solve_nlp(sparse), karush.solve_nlp(whole)
    assert first.success and np.allclose(first.x, second.x, atol=1e-6)


def test_a_dense_row_and_column_cost_few_products():
    functions = nlp(**arrow(5000))._jacobian.func.__self__
    for plan in functions.jacobian_plan, functions.hessian_plan:
        assert len(plan.right) + len(plan.left) <= 6


def test_empty_structures():
    data = {"constraints": jnp.sum, "l": 1, "lb": 0, "hessian_structure": ([], [])}
    result = karush.solve_nlp(nlp(lambda x: x[0] + 2 * x[1], [1, 1], **data))
    assert result.success and np.allclose(result.x, [1, 0])


@pytest.mark.parametrize(("name", "gone"), [("jacobian_structure", 3), ("hessian_structure", 15)])
def test_an_entry_that_a_structure_lacks_is_named(name, gone):
    data = arrow(10)
    i, j = data[name]
    data[name] = np.delete(i, gone), np.delete(j, gone)
    with pytest.raises(ValueError, match=rf"{name} lacks \({i[gone]}, {j[gone]}\)"):
        karush.solve_nlp(nlp(**data))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"objective": 3}, "objective must be callable"),
        ({"constraints": 3}, "constraints must be callable"),
        ({"objective": lambda x: x}, "objective must return a number"),
        ({"objective": lambda x: x.astype("float32").sum()}, "objective returns float32"),
        ({"constraints": lambda x: jnp.outer(x, x)}, "constraints must return a vector"),
        ({"constraints": lambda x: x}, "constraints returns 4 values"),
        ({"gradient": cost}, "no argument gradient="),
        ({"hessian": cost}, "hessian must be True or False"),
        ({"hessian_structure": ([0], [1])}, "lower triangle"),
        ({"l": 0, "u": 1, "jacobian_structure": ([2], [0])}, "there are 2 constraints"),
    ],
)
def test_errors_name_the_argument(change, words):
    with pytest.raises(ValueError, match=words):
        nlp(**{"objective": cost, "constraints": rows, **HS71, **change})


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jitted"])
@pytest.mark.parametrize("used_first", [False, True])
def test_numpy_constants_serve_both_precisions(wrap, used_first):
    target, order = np.array([1 + 1e-10, np.pi]), np.array([1, 0])
    distance = wrap(lambda x: jnp.sum((x[order] - target) ** 2))
    single = jax.jit(distance)
    if used_first:
        single(np.ones(2))
    problem = nlp(distance, [0, 0])
    assert np.abs(karush.solve_nlp(problem, eps_abs=1e-13).x[order] - target).max() < 1e-12
    assert jax.jit(jax.grad(single))(np.ones(2)).dtype == np.float32
    assert karush.solve_nlp(problem).success


def test_jaxs_caches_stay_when_nothing_is_shared(monkeypatch):
    cleared, target = [], np.array([1.0, 2.0])
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    assert karush.solve_nlp(nlp(lambda x: jnp.sum((x - target) ** 2), [0, 0])).success
    assert not cleared
