import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu, spsolve

from karush.linalg.lu import SparseLU, as_columns
from karush.linalg.pause import Paused
from karush.linalg.pivoted_ldl import PivotedLDL
from karush.linalg.symmetric import Rules, SymmetricFactorization
from karush.linalg.updated_kkt import UpdatedKKT, UpdateOptions
from karush_kernels.qp.active.block_lu import cancel_inside, toggle
from tests.problems import grid_flow

RULES = Rules(0.1, False, 1e-9)


def grid_kkt(side, grounded=True):
    data = grid_flow(side, grounded)
    return sp.block_array([[1e-3 * data["P"], data["A"].T], [data["A"], None]], format="csc")


def factorized(K):
    own = SymmetricFactorization(K.shape[0], K.nnz)
    return own, own.factorize(as_columns(K), RULES, True, False)


def test_on_a_grid_the_ldl_wins_with_less_work_than_the_lu_and_less_fill_than_superlu():
    K = grid_kkt(40)
    (own, dependent), lu, peer = factorized(K), SparseLU(K.shape[0], K.nnz), splu(K)
    lu.factorize(as_columns(K))
    assert isinstance(own.winner, PivotedLDL) and len(dependent) == 0
    assert own.cycles < lu.cycles / 4
    assert own.winner.factor.start[own.winner.factor.steps] < peer.L.nnz
    b = np.random.default_rng(0).normal(size=K.shape[0])
    np.testing.assert_allclose(own.solve(b), peer.solve(b), atol=1e-7)


def test_at_a_vertex_the_lu_wins_before_any_analysis():
    B = sp.diags_array([1.0, -0.5, 0.2], offsets=[0, -1, -60], shape=(5000, 5000))
    own, _ = factorized(sp.block_array([[sp.eye_array(5000), B.T], [B, None]]))
    assert own.winner is own.lu and own.cycles == own.lu.cycles


def test_the_last_winner_goes_first():
    K = grid_kkt(40)
    own, _ = factorized(K)
    first = own.cycles
    own.factorize(as_columns(K), RULES, True, False)
    assert own.cycles - first == pytest.approx(own.ldl_cycles) and own.ldl_cycles < first


@pytest.mark.parametrize("trusted", [False, True])
def test_a_repair_takes_the_one_dependent_row_out_of_a_closed_grid(trusted):
    K, edges = grid_kkt(40, grounded=False), 2 * 40 * 39
    kkt = UpdatedKKT(as_columns(K), edges, UpdateOptions())
    kkt.updates.inside[:] = 1
    kkt.factorize(trusted)
    (removed,) = np.flatnonzero(kkt.updates.inside == 0)
    assert removed >= edges


def test_pauses_and_pickling_change_no_bit_and_a_new_matrix_starts_afresh():
    K, b = grid_kkt(40), np.ones(grid_kkt(40).shape[0])
    own, pauses = SymmetricFactorization(K.shape[0], K.nnz), 0
    with pytest.raises(Paused):
        own.factorize(as_columns(2 * K), RULES, True, True)
    while True:
        try:
            own.factorize(as_columns(K), RULES, True, True)
            break
        except Paused:
            own, pauses = pickle.loads(pickle.dumps(own)), pauses + 1
    assert pauses > 1 and np.array_equal(own.solve(b), factorized(K)[0].solve(b))


def test_the_ldl_goes_on_from_any_front():
    K = grid_kkt(25)
    ldl, slices, b = PivotedLDL(K.shape[0], 0), 0, np.ones(K.shape[0])
    ldl.begin(as_columns(K))
    while not ldl.advance(1e-4, 1e-13, ldl.cycles):
        slices += 1
    assert slices > 100 and max(ldl.errors()) < 1e-8
    np.testing.assert_allclose(ldl.solve(b), spsolve(K, b), atol=1e-7)


@pytest.mark.parametrize("separate", [True, False])
def test_updates_on_the_ldl_match_superlu_and_separate_solves_keep_Z_sparse(separate):
    K, rng = grid_kkt(40), np.random.default_rng(0)
    kkt = UpdatedKKT(as_columns(K), 2 * 40 * 41, UpdateOptions(separate_solves=separate))
    b = kkt.updates
    b.inside[:] = np.arange(K.shape[0]) % 500 != 77
    kkt.factorize()
    for node in 77, 300, 577, 1200, 300, 2222:
        toggle(b, node)
    assert isinstance(kkt.own.winner, PivotedLDL) and not b.due
    inside, right_side = b.inside.astype(bool), rng.normal(size=K.shape[0])
    cancel_inside(b, w := np.zeros(K.shape[0]), -right_side)
    expected = spsolve(K[inside][:, inside], right_side[inside])
    np.testing.assert_allclose(w[inside], expected, atol=1e-9 * abs(expected).max())
    assert (b.Z.start[b.Z.columns] < 0.2 * b.Z.columns * K.shape[0]) == separate
