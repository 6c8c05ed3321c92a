from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import karush
from tests.checks import data_of

INF, NAN = np.inf, np.nan
BASE = {
    "P": np.array([[4.0, 1, 0], [1, 2, 0], [0, 0, 1]]),
    "q": np.array([1.0, -2, 3]),
    "A": np.array([[1.0, 1, 0], [0, 2, -1]]),
    "l": np.array([1.0, 1]),
    "u": np.array([5.0, 5]),
    "lb": np.zeros(3),
    "ub": np.full(3, 7.0),
}


def assert_base(qp):
    for name, value in data_of(qp).items():
        np.testing.assert_array_equal(value.toarray() if sp.issparse(value) else value, BASE[name])


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    return np.frombuffer(b"x" + array.tobytes(), offset=1).reshape(array.shape)


def split_and_reversed(matrix):
    """CSC storage with each entry in two halves, and the rows in falling order."""
    clean = sp.csc_array(matrix[::-1])
    rows = np.repeat(matrix.shape[0] - 1 - clean.indices, 2)
    return sp.csc_array((np.repeat(clean.data, 2) / 2, rows, 2 * clean.indptr), shape=matrix.shape)


def wide_indices(matrix):
    matrix = sp.csc_array(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        lambda a: a.astype(np.int8),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(">f8"),
        lambda a: np.vectorize(Fraction, otypes=[object])(a),
        lambda a: a.reshape(len(a), -1),
        lambda a: np.repeat(a, 2, axis=0)[::2],
        lambda a: sp.csr_array(a.reshape(len(a), -1)),
        lambda a: pd.DataFrame(a),
        np.asfortranarray,
        np.ma.array,
        read_only,
        unaligned,
    ],
)
def test_every_array_form_gives_the_same_problem(form):
    assert_base(karush.QP(**{name: form(value) for name, value in BASE.items()}))


@pytest.mark.parametrize(
    "form",
    [
        *(
            getattr(sp, f"{name}_{kind}")
            for name in ("csc", "csr", "coo", "bsr", "lil", "dok", "dia")
            for kind in ("array", "matrix")
        ),
        lambda a: sp.csc_array(a.astype(np.int8)),
        split_and_reversed,
        wide_indices,
    ],
)
def test_every_sparse_form_gives_the_same_problem(form):
    assert_base(karush.QP(**BASE | {"P": form(BASE["P"]), "A": form(BASE["A"])}))


def test_scalars_huge_limits_and_one_row():
    assert_base(karush.QP(**BASE | {"l": 1, "u": np.float32(5), "lb": 0.0, "ub": np.array(7)}))
    qp = karush.QP(None, [1, 2], A=[3, 4], u=1e19, lb=[-1e20, -9e18])
    assert (qp.m, qp.P.nnz, qp.l[0], qp.u[0], list(qp.lb)) == (1, 0, -INF, INF, [-INF, -9e18])


def test_the_callers_arrays_are_neither_changed_nor_kept():
    given = {name: value.copy() for name, value in BASE.items()}
    given["P"], given["A"] = split_and_reversed(BASE["P"]), sp.csc_array(BASE["A"])
    indices = given["P"].indices.copy()
    qp = karush.QP(**given)
    karush.QPSolver(qp).solve()
    np.testing.assert_array_equal(given["P"].indices, indices)
    for value in given.values():
        (value.data if sp.issparse(value) else value)[:] = NAN
    qp.P.data[:] = NAN
    assert_base(qp)


def test_asymmetry_within_rounding_is_averaged():
    P = karush.QP([[2, 1 + 2e-7, 1e-18], [1, 2, 0], [0, 0, 2]], np.ones(3)).P.toarray()
    np.testing.assert_array_equal(P, P.T)
    assert P[0, 1] == pytest.approx(1 + 1e-7, abs=1e-15)


def with_entry(name, place, value):
    array = BASE[name].astype(type(value))
    array[place] = value
    return {name: array}


def corrupt(form, field, place, value):
    matrix = form(BASE["A"])
    getattr(matrix, field)[place] = value
    return {"A": matrix}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (with_entry("P", (2, 2), NAN), r"P\[2, 2\] is NaN"),
        (with_entry("A", (1, 0), -INF), r"A\[1, 0\] is -inf"),
        (with_entry("q", 1, INF), r"q\[1\] is inf"),
        *(
            (with_entry(name, 1, NAN), rf"^{name}\[1\] is NaN")
            for name in ("q", "l", "u", "lb", "ub")
        ),
        (with_entry("q", 2, 1j), r"q\[2\] is 1j, which is complex"),
        (
            {"A": sp.csr_array(with_entry("A", (1, 2), 2j)["A"])},
            r"A\[1, 2\] is 2j, which is complex",
        ),
        (with_entry("P", (0, 1), 1.1), r"P\[1, 0\] is 1.0, but P\[0, 1\] is 1.1"),
        ({"P": np.triu(BASE["P"])}, "one triangle"),
        ({"P": sp.tril(sp.coo_array(BASE["P"]))}, "one triangle"),
        ({"P": np.eye(2)}, r"P has the shape \(2, 2\), but needs the shape \(3, 3\)"),
        ({"P": np.ones(3)}, "P has the shape"),
        ({"A": sp.csc_array(np.ones((2, 4)))}, "A has the shape"),
        ({"A": np.ones((2, 3, 1))}, "A must be a matrix"),
        ({"A": [[1, 2, 3], [1]]}, "A is not an array"),
        ({"q": np.ones((3, 3))}, "q must be a vector"),
        ({"q": []}, "q is empty"),
        ({"q": ["1", "2", "3"]}, "q must hold real numbers"),
        ({"q": np.ma.masked_less([1.0, -1, 1], 0)}, "q has masked"),
        ({"ub": [1, None, 1]}, r"ub\[1\] is None"),
        ({"ub": [1, 10**400, 1]}, "ub has an entry too large"),
        ({"u": [1.0]}, "u has length 1, but needs length 2"),
        ({"l": None, "u": None}, "A needs l, u or both"),
        ({"A": None}, "there is no A"),
        ({"constant": NAN}, "constant must be"),
        ({"row_names": ["a"]}, "row_names has length 1"),
        ({"column_names": "abc"}, "column_names must be a sequence"),
        (corrupt(sp.csc_array, "indices", 1, 2), "A has corrupt.*entry 1 has the index 2"),
        (corrupt(sp.csc_array, "indices", 0, -1), "A has corrupt.*index -1"),
        (corrupt(sp.csc_array, "indptr", 1, 99), r"A has corrupt.*indptr\[1\] is 99"),
        (corrupt(sp.csc_array, "indptr", 2, 0), r"A has corrupt.*indptr\[2\] is 0"),
        (corrupt(sp.csc_array, "indptr", 3, 99), r"A has corrupt.*indptr\[3\] is 99"),
        (corrupt(sp.csr_array, "indices", 0, 10**8), "A has corrupt"),
        (corrupt(sp.bsr_array, "indices", 0, 10**8), "A has corrupt"),
        (corrupt(sp.coo_array, "col", 0, 10**8), "A has corrupt"),
        (corrupt(sp.lil_array, "rows", 0, [0, 10**8]), "A has corrupt"),
        (corrupt(wide_indices, "indices", 0, 2**32), "A has corrupt"),
        ({"G": np.eye(3)}, "Gx <= h as A=G, u=h"),
        ({"b": [1, 1]}, "Ax = b as A=A, l=b, u=b"),
    ],
)
def test_bad_data_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        karush.solve_qp(**BASE | change)


def test_constraints_cannot_be_positional():
    with pytest.raises(TypeError):
        karush.solve_qp(BASE["P"], BASE["q"], BASE["A"], BASE["u"])


def test_pandas_labels_become_names_and_must_agree():
    columns, rows = ["a", "b", "c"], ["r", "s"]
    labelled = BASE | {
        "P": pd.DataFrame(BASE["P"], columns, columns),
        "A": pd.DataFrame(BASE["A"], rows, columns),
        "q": pd.Series(BASE["q"]),
    }
    qp = karush.QP(**labelled)
    assert (qp.row_names, qp.column_names) == (("r", "s"), ("a", "b", "c"))
    shuffled = pd.Series(BASE["ub"], ["a", "c", "b"])
    with pytest.raises(ValueError, match=r"P's columns and ub disagree: entry 1 is 'b'.*'c'"):
        karush.QP(**labelled | {"ub": shuffled})
    with pytest.raises(ValueError, match="disagree"):
        karush.QPSolver(qp).update(ub=shuffled)
    with pytest.raises(ValueError, match="disagree"):
        karush.QP(**BASE | {"q": pd.Series(BASE["q"]), "ub": pd.Series(BASE["ub"], [2, 0, 1])})
