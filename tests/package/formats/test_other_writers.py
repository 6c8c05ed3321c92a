"""Files as other tools write them."""

import gzip
import struct

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import karush

BAKERY = (
    "NAME bakery\nROWS\n N gain\n L oven\nCOLUMNS\n bread oven 2 gain 3\nRHS\n r oven 10\nENDATA\n"
)
SHOP = """\\ A shop
Maximize
 gain: 3 x + 2 y + [ -2 x^2 + 2 x * y - 2 y^2 ] / 2 + 1
Subject To
 room: x + y <= 4
 mix: x - y >= -1
Bounds
 -5 <= x <= 2
 y free
End
"""


@pytest.fixture
def saved(tmp_path):
    def save(name, text):
        (path := tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return save


@pytest.mark.parametrize(
    ("text", "negated"),
    [
        ("*SENSE:Maximize\n" + BAKERY, True),
        ("*SENSE:Minimize\n" + BAKERY, False),
        ("*SENSE:Maximize\n" + BAKERY.replace("ROWS", "OBJSENSE\n MIN\nROWS"), False),
        (BAKERY.replace("RHS", "*SENSE:Maximize\nRHS"), False),
    ],
)
def test_pulps_comment_gives_the_sense(saved, text, negated):
    qp = karush.read_qps(saved("bakery.mps", text))
    assert qp.negated == negated and qp.q[0] == (-3 if negated else 3)


def test_a_variable_that_only_the_hessian_has_needs_no_column(saved):
    text = BAKERY.replace(
        "ENDATA", "BOUNDS\n FR b cake\nQUADOBJ\n bread cake 1\n cake cake 2\nENDATA"
    )
    qp = karush.read_qps(saved("bakery.mps", text))
    assert qp.column_names == ("bread", "cake") and list(qp.lb) == [0, -np.inf]
    assert np.array_equal(qp.P.toarray(), [[0, 1], [1, 2]])
    with pytest.raises(ValueError, match="line 10: the variable 'cake' is not in COLUMNS"):
        karush.read_qps(saved("slip.mps", text.replace(" cake cake 2\n", "")))


@pytest.mark.parametrize(
    "pack", [str.encode, lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-16"))]
)
def test_an_lp_file_means_what_it_says(saved, pack):
    qp = karush.read_lp(saved("shop.lp", pack(SHOP)))
    assert (qp.negated, qp.column_names, qp.row_names) == (True, ("x", "y"), ("room", "mix"))
    assert np.array_equal(qp.P.toarray(), [[2, -1], [-1, 2]]) and qp.constant == -1
    assert np.array_equal(qp.A.toarray(), [[1, 1], [1, -1]]) and list(qp.q) == [-3, -2]
    limits = [[-np.inf, -1], [4, np.inf], [-5, -np.inf], [2, np.inf]]
    assert np.array_equal([qp.l, qp.u, qp.lb, qp.ub], limits)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SHOP[:-12], "without End"),
        (SHOP.replace("End", "General\n x\nEnd"), "'x' is discrete"),
        (SHOP.replace("x - y", "[ x^2 ]"), "cannot read"),
        (SHOP.replace("x - y", "1e-13 x - y"), "ignored"),
        (BAKERY, "the MPS format"),
    ],
)
def test_a_bad_lp_file_is_refused_with_the_cause(saved, text, words):
    with pytest.raises(ValueError, match=words):
        karush.read_lp(saved("shop.lp", text))


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (SHOP, "CPLEX's LP"),
        ("g3 1 1 0\n", "AMPL's"),
        ('{"x": 1}', "JSON"),
        ("max: 3x;", "lp_solve"),
    ],
)
def test_another_format_is_named(saved, text, name):
    with pytest.raises(ValueError, match=f"line 1: this is {name}"):
        karush.read_qps(saved("model.txt", text))


def test_a_mat_file_has_bounds_and_empty_parts(tmp_path):
    def read(**data):
        scipy.io.savemat(path := tmp_path / "a.mat", {"P": np.eye(2), "q": [1.0, 1]} | data)
        return karush.read_mat(path)

    qp = read(A=np.eye(2), l=[-5.0, -5], u=[], lb=0.0, ub=[1.0, 2], r=[])
    assert np.array_equal([qp.l, qp.u, qp.lb, qp.ub], [[-5, -5], [np.inf] * 2, [0, 0], [1, 2]])
    for qp in read(P=[], A=[], l=[], u=[], lb=[3.0, 4]), read(P=[], lb=[3.0, 4]):
        assert (qp.m, qp.P.nnz, list(qp.lb)) == (0, 0, [3, 4])
    with pytest.raises(ValueError, match="has Aeq"):
        read(lb=0.0, Aeq=np.ones((1, 2)))


def test_matlabs_logical_sparse_matrix_has_bytes_that_are_tagged_as_doubles(tmp_path):
    A = sp.csc_matrix(np.array([[True, True, False], [False, False, True]]))
    scipy.io.savemat(
        path := tmp_path / "a.mat", {"P": [], "q": [1.0] * 3, "l": [1.0] * 2, "u": [], "A": A}
    )
    contents = path.read_bytes()
    assert contents.endswith(struct.pack("<HH", 2, 3) + b"\1\1\1\0")
    path.write_bytes(contents[:-8] + struct.pack("<HH", 9, 3) + contents[-4:])
    assert np.array_equal(karush.read_mat(path).A.toarray(), A.toarray())
