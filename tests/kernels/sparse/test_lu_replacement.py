import numpy as np
import pytest

from karush.linalg.lu import SparseLU, as_columns
from karush_kernels.sparse.columns import SparseVector
from karush_kernels.sparse.lu_replacement import replace_column, solve_basis, solve_basis_transposed


class Basis:
    """A dense matrix beside its updated factors. Its column j is in slot `slots[j]`."""

    def __init__(self, B, replacements):
        self.B, lu = B.copy(), SparseLU(len(B), 0)
        assert lu.factorize(as_columns(B)) == len(B)
        self.factors = lu.updatable(replacements)
        self.slots = lu.elimination.column_place.copy()

    def _apply(self, solve, places, values, keep):
        vector, nonzero = SparseVector(self.factors.slots), np.flatnonzero(values)
        vector.count, vector.index[: len(nonzero)] = len(nonzero), places[nonzero]
        vector.value[places] = values
        solve(self.factors, vector, keep)
        assert sorted(vector.index[: vector.count]) == np.flatnonzero(vector.value).tolist()
        return vector.value

    def solve(self, b, keep=False):
        return self._apply(solve_basis, np.arange(len(b)), b, keep)[self.slots]

    def solve_transposed(self, b, keep=False):
        return self._apply(solve_basis_transposed, self.slots, b, keep)[: len(b)]

    def replace(self, j, column):
        pivot, slot = self.solve(column, True)[j], int(self.slots[j])
        self.solve_transposed(np.eye(len(column))[j], True)
        self.B[:, j], self.slots[j] = column, self.factors.used
        return replace_column(self.factors, slot, pivot)


def sparse_vector(rng, n, entries):
    return np.bincount(rng.integers(n, size=entries), rng.normal(size=entries), n)


@pytest.mark.parametrize(("n", "entries"), [(1, 1), (5, 5), (40, 3), (70, 30), (300, 1), (300, 2)])
def test_solves_follow_many_replacements(n, entries):
    rng = np.random.default_rng(n)
    B = np.array([sparse_vector(rng, n, entries) for _ in range(n)]).T + 4 * np.eye(n)
    basis = Basis(B[rng.permutation(n)], 40)
    for _ in range(40):
        column = sparse_vector(rng, n, entries + 1)
        assert basis.replace(int(abs(basis.solve(column)).argmax()), column)
        for b in (sparse_vector(rng, n, 1), rng.normal(size=n)):
            np.testing.assert_allclose(basis.B @ basis.solve(b), b, atol=1e-9)
            np.testing.assert_allclose(basis.solve_transposed(b) @ basis.B, b, atol=1e-9)
    assert not basis.factors.work.any() and not basis.factors.pending.any()


def test_a_replacement_that_leaves_a_singular_matrix_is_refused():
    B = np.array([[2.0, 1, 0], [0, 3, 1], [1, 0, 4]])
    assert not Basis(B, 5).replace(0, B[:, 1] + B[:, 2])


def test_a_replacement_with_huge_multipliers_is_refused():
    assert not Basis(np.array([[1.0, 1], [0, 2e-11]]), 5).replace(0, np.array([0, 1.0]))


def test_replacements_end_when_the_slots_do():
    basis = Basis(np.eye(3), 2)
    assert [basis.replace(j, 1 + np.eye(3)[j]) for j in range(3)] == [True, True, False]
