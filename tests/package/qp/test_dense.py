"""Dense arrays from end to end: in a new problem, in a one-off solve and in an update."""

import numpy as np
import pytest
import scipy.sparse as sp

import karush
from karush.jit import Code, Solver
from tests import problems
from tests.checks import assert_optimal

LAYOUTS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "strided": lambda matrix: np.repeat(matrix, 2, axis=1)[:, ::2],
    "csc": sp.csc_array,
}


def dense(seed, n=17, m=13, share=1.0):
    """The seed changes the values, but not the patterns."""
    rng, kept = np.random.default_rng(seed), np.random.default_rng(0).random((n + m, n)) < share
    root, room = rng.normal(size=(n, n)), np.r_[0, 0, np.ones(m - 2)]
    P = root.T @ root * (kept[:n] | kept[:n].T) / n + 3 * np.eye(n)
    A, bound = rng.normal(size=(m, n)) * kept[n:], np.ones(n)
    return {
        "P": P,
        "q": 5 * rng.normal(size=n),
        "A": A,
        "l": -room,
        "u": room,
        "lb": -bound,
        "ub": bound,
    }


def laid_out(data, layout):
    return data | {name: LAYOUTS[layout](data[name]) for name in "PA"}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("share", [1.0, 0.6])
def test_every_layout_is_stored_as_scipy_would(layout, share):
    data = dense(0, share=share)
    qp = karush.QP(**laid_out(data, layout))
    for stored, given in (qp.P, data["P"]), (qp.A, data["A"]):
        assert np.array_equal(stored.toarray(), given) and stored.nnz == np.count_nonzero(given)


@pytest.mark.parametrize("method", ["auto", "dual", "interior-point", "block-lu"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("share", [1.0, 0.6])
def test_a_kept_solver_follows_new_matrices(method, layout, share):
    data = dense(0, share=share)
    solver = karush.QPSolver(karush.QP(**data), method=method)
    for seed, names in enumerate(["PAq", "P", "Aq", "PA", "q", "PA"], 1):
        assert_optimal(data, solver.solve())
        new = dense(seed, share=1.0 if seed == 4 else share)  # One outgrows the patterns.
        solver.update(**{name: laid_out(new, layout)[name] for name in names})
        data |= {name: new[name] for name in names}
    assert_optimal(data, solver.solve())


def test_a_hot_update_makes_no_sparse_matrix_and_no_problem(monkeypatch):
    solver = karush.QPSolver(karush.QP(**dense(0)))
    solver.solve()
    monkeypatch.setattr(karush.model.storage, "store_matrices", None)
    monkeypatch.setattr(karush.QPSolver, "_update", None)
    solver.update(**dense(1))
    assert_optimal(dense(1), solver.solve())


def spoilt(name, place, value):
    data = dense(1)
    data[name][place] = value
    return data


FAULTS = [
    (spoilt("P", (3, 5), 9.0), "not symmetric"),
    (spoilt("P", (3, 3), np.inf), r"P\[3, 3\] is inf"),
    (spoilt("A", (2, 7), np.nan), r"A\[2, 7\] is NaN"),
    (spoilt("u", 4, np.nan), r"u\[4\] is NaN"),
    (dense(1) | {"A": dense(1)["A"].reshape(17, 13)}, "shape"),
    (dense(1) | {"P": np.ones((1, 17 * 17))}, "shape"),
]


@pytest.mark.parametrize(("bad", "words"), FAULTS)
def test_a_bad_update_is_named_and_changes_nothing(bad, words):
    solver, handle = karush.QPSolver(qp := karush.QP(**dense(0))), Solver(qp)
    solver.solve()
    with pytest.raises(ValueError, match=words):
        solver.update(**bad)
    with pytest.raises(ValueError, match=words):
        karush.solve_qp(**bad)
    assert handle.update(**bad) == Code.BAD_DATA
    solver.update(q=dense(2)["q"])
    assert handle.update(q=dense(2)["q"]) == Code.UPDATED and handle.solve() == Code.OPTIMAL
    assert_optimal(dense(0) | {"q": dense(2)["q"]}, result := solver.solve())
    np.testing.assert_allclose(handle.x, result.x, atol=1e-12)


@pytest.mark.parametrize("method", ["auto", "dual", "interior-point"])
def test_a_hot_update_to_an_indefinite_matrix_is_noticed(method):
    data = dense(0)
    qp = karush.QP(**data)
    solver, handle = (
        karush.QPSolver(qp, method=method),
        Solver(qp, method=method.replace("auto", "dual")),
    )
    for shift, status in (0, "optimal"), (-3.5, "nonconvex"), (1, "optimal"):
        P = data["P"] + shift * np.eye(17)
        solver.update(P=P)
        handle.update(P=P)
        assert solver.solve().status == handle.solve().status == status


@pytest.mark.parametrize("method", ["dual", "interior-point"])
def test_compiled_code_gives_matrices_whole_or_by_their_entries(method):
    import numba

    @numba.njit
    def resolve(solver, P, A):
        code = solver.update(P=P, A=A)
        return solver.solve() if code == Code.UPDATED else code

    data = dense(0, share=0.6)
    handle = Solver(karush.QP(**data), method=method)
    forms = np.asfortranarray, lambda matrix: sp.csc_array(matrix).data, np.ascontiguousarray
    for seed, form in enumerate(forms, 1):
        new = dense(seed, share=0.6) | {"q": data["q"]}
        assert resolve(handle, form(new["P"]), form(new["A"])) == Code.OPTIMAL
        assert_optimal(new, expected := karush.solve_qp(**new))
        np.testing.assert_allclose(handle.x, expected.x, atol=1e-7)
    assert resolve(handle, new["P"], dense(1)["A"]) == Code.BAD_DATA  # Outside the pattern.
    with pytest.raises(TypeError, match="A must be a contiguous"):
        handle.update(A=LAYOUTS["strided"](new["A"]))


@pytest.mark.parametrize("seed", range(40))
def test_a_one_off_solve_is_the_solvers_own(seed):
    data = (
        dense(seed)
        if seed % 2
        else (problems.solvable(seed)[0] if seed % 4 else problems.infeasible(seed))
    )
    quick, usual = karush.solve_qp(**data), karush.QPSolver(karush.QP(**data)).solve()
    assert (quick.status, quick.method, quick.iterations) == (
        usual.status,
        usual.method,
        usual.iterations,
    )
    assert np.array_equal(quick.x, usual.x) and np.array_equal(quick.y, usual.y)
    assert quick.explain().summary == usual.explain().summary


@pytest.mark.parametrize("condition", [1, 3e3, 1e6, 1e9])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_tall_fit_is_as_accurate_as_lstsq_on_its_free_columns(condition, form):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 12)))[0] for rows in (400, 12))
    R = left * np.geomspace(1, 1 / condition, 12) @ right * np.geomspace(1e-3, 1e3, 12)
    x = rng.uniform(1, 2, 12) / np.geomspace(1e-3, 1e3, 12)
    x[0] = 0
    away = np.linalg.qr(np.c_[R[:, 1:], R[:, 0]])[0][:, -1]  # It presses on the first bound alone.
    s = R @ x - 1e-3 / condition * away * np.sign(away @ R[:, 0])
    result = karush.solve_ls(form(R), s, lb=0)
    assert result.success and result.x[0] == 0
    np.testing.assert_allclose(result.x, x, rtol=1e-13 * condition)


def test_a_fit_that_underflows_is_refused():
    with pytest.raises(ValueError, match="so small"):
        karush.solve_ls(1e-200 * np.eye(3), 1e-200 * np.arange(3))
