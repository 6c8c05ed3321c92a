import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import karush

LAYOUT = {
    "P": sp.csc_array([[2.0, 1], [1, 3]]),
    "q": np.array([[1], [200]], np.uint8),
    "r": np.int16(-100),
    "A": sp.csc_array([[10.0, -1], [1, 0], [0, 1]]),
    "l": np.array([[10], [2], [-50]], np.int16),
    "u": np.array([[1e20], [50], [50]]),
    "note": {"ignored": "text"},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "problem.mat"


@pytest.mark.parametrize("compressed", [False, True])
def test_identity_rows_become_bounds(path, compressed):
    scipy.io.savemat(path, LAYOUT, do_compression=compressed)
    qp = karush.read_mat(path)
    assert (qp.A.toarray().tolist(), qp.P.toarray().tolist()) == ([[10, -1]], [[2, 1], [1, 3]])
    assert [*qp.q, qp.constant, *qp.l, *qp.u] == [1, 200, -100, 10, np.inf]
    assert [*qp.lb, *qp.ub] == [2, -50, 50, 50]


def test_other_rows_stay_rows(path):
    scipy.io.savemat(path, LAYOUT | {"A": np.arange(6.0).reshape(3, 2)})
    qp = karush.read_mat(path)
    assert qp.A.toarray().tolist() == [[0, 1], [2, 3], [4, 5]] and (qp.lb == -np.inf).all()


@pytest.mark.parametrize(
    ("contents", "message"),
    [({"P": 1.0}, "has no q, A, l, u"), (LAYOUT | {"q": "ab"}, "q is not a real matrix")],
)
def test_other_layouts_are_refused(path, contents, message):
    scipy.io.savemat(path, contents)
    with pytest.raises(ValueError, match=message):
        karush.read_mat(path)


@pytest.mark.parametrize("compressed", [False, True])
def test_damage_gives_a_problem_or_a_clear_error(path, compressed):
    scipy.io.savemat(path, LAYOUT, do_compression=compressed)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for place in range(120, len(whole)):
        for damaged in (whole[:place], whole[:place] + rng.bytes(1) + whole[place + 1 :]):
            path.write_bytes(damaged)
            try:
                assert karush.read_mat(path).n == 2
            except ValueError as error:
                assert str(error).startswith(str(path))
