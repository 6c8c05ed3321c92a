"""Sparse LU of any matrix, with its rank, as an object that can be used again and again."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.linalg import memory, pause
from karush_kernels.compiler import Floats, Ints
from karush_kernels.sparse import lu as kernels
from karush_kernels.sparse.columns import Columns, SparseVector
from karush_kernels.sparse.lu_replacement import UpdatedLU, load_upper
from karush_kernels.sparse.lu_solves import Triangle, solve_triangle
from karush_kernels.sparse.lu_state import Elimination

RANK_TOLERANCE = 1e-11
_CYCLES_PER_WORK = 6


def as_columns(matrix: Any) -> Columns:
    matrix = sp.csc_array(matrix)
    columns = Columns(matrix.shape[1], matrix.nnz + 1)
    columns.rows, columns.columns = matrix.shape
    columns.start[:] = matrix.indptr
    columns.index[:-1] = matrix.indices
    columns.value[:-1] = matrix.data
    return columns


def from_columns(columns: Columns) -> Any:
    start = columns.start[: columns.columns + 1]
    arrays = columns.value[: start[-1]], columns.index[: start[-1]], start
    return sp.csc_array(arrays, shape=(columns.rows, columns.columns), copy=True)


def identity(matrix: Columns, rules: tuple[Any, ...]) -> tuple[Any, ...]:
    """What must be the same for a paused factorization to go on."""
    start = matrix.start[: matrix.columns + 1]
    arrays = start, matrix.index[: start[-1]], matrix.value[: start[-1]]
    return *rules, matrix.rows, *(array.tobytes() for array in arrays)


class SparseLU:
    """An LU of matrices of up to n rows and columns, whose storage grows as they need.

    `elimination` is the last factorization, with its rank and its pivots.
    """

    def __init__(self, n: int, entries: int) -> None:
        self.elimination = Elimination(n, 2 * entries + 4 * n + 64, entries + 2 * n + 64)
        self._triangles: dict[int, Triangle] = {}
        self.shape = 0, 0
        self._rules = 0.1, False, RANK_TOLERANCE
        self._lost_work = 0  # Of the tries that ran out of room.
        self._unfinished: tuple[Any, ...] | None = None  # What a paused call was given.

    def factorize(
        self,
        matrix: Columns,
        threshold: float = 0.1,
        rook: bool = False,
        rank_tolerance: float = RANK_TOLERANCE,
        *,
        may_pause: bool = False,
    ) -> int:
        """Factorize the matrix, and return its rank.

        A pivot is at least `threshold` times the largest entry in its column, and with `rook` in
        its row too. A column that falls to `rank_tolerance` of its size is dependent. With
        `may_pause`, a long factorization raises `Paused` after each slice of its work.
        """
        rules = (threshold, rook, rank_tolerance)
        if not (self.is_paused and self._unfinished == identity(matrix, rules)):
            self.begin(matrix, *rules)
        self._unfinished = None
        while not self.advance(matrix, pause.SLICE_CYCLES):
            if may_pause:
                self._unfinished = identity(matrix, rules)
                raise pause.Paused
        return self.elimination.rank

    @property
    def is_paused(self) -> bool:
        return self._unfinished is not None

    def begin(self, matrix: Columns, threshold: float, rook: bool, rank_tolerance: float) -> None:
        """Drop any unfinished factorization, and set up one for `advance`."""
        self.shape = matrix.rows, matrix.columns
        self._rules = threshold, rook, rank_tolerance
        self._unfinished = None
        self._lost_work = self.elimination.work = self.elimination.paused = 0

    def advance(self, matrix: Columns, cycles: float) -> bool:
        """Go on for about so many cycles, and say whether the factorization is done."""
        least = 24 * int(matrix.start[matrix.columns])  # Repays each call's pass over the matrix.
        limit = self._lost_work + self.elimination.work + max(int(cycles / _CYCLES_PER_WORK), least)
        while True:
            e = self.elimination
            e.threshold, e.rook, e.rank_tolerance = self._rules
            e.most_work = limit - self._lost_work
            outcome = kernels.factorize_lu(e, matrix)
            e.paused = outcome == kernels.PAUSED
            if outcome in (kernels.DONE, kernels.PAUSED):
                return outcome == kernels.DONE
            self._lost_work += e.work
            self._grow(outcome == kernels.NEEDS_ROOM)

    @property
    def cycles(self) -> float:
        """The counted work of the last factorization, so far."""
        return _CYCLES_PER_WORK * (self._lost_work + self.elimination.work)

    def _grow(self, active: bool) -> None:
        n, room, factor_room = self.elimination.sizes
        sizes = (n, 2 * room, factor_room) if active else (n, room, 2 * factor_room)
        memory.check_factor_fits(sizes[2], 2 * max(sizes), 2 * Elimination.bytes_for(*sizes))
        self.elimination = Elimination(*sizes)

    def dependent_columns(self) -> Ints:
        return self.elimination.pivot_column[self.elimination.rank : self.shape[1]]

    def triangle(self, which: int) -> Triangle:
        """One of the four solves, set up for the last factorization."""
        e, triangle = self.elimination, self._triangles.get(which)
        entries = e.U_count if kernels.UPPER <= which <= kernels.UPPER_TRANSPOSED else e.L_count
        if triangle is None or triangle.room < entries:
            triangle = self._triangles[which] = Triangle(e.n, 2 * entries, (e.n + 63) // 64)
        kernels.store_triangle(triangle, e, which, max(self.shape))
        return triangle

    def updatable(self, replacements: int, old: UpdatedLU | None = None) -> UpdatedLU:
        """The last factors, of a nonsingular matrix, ready for this many column replacements.

        They take the storage of the `old` ones if that is enough.
        """
        e = self.elimination
        slots = self.shape[0] + replacements + 1
        room = 2 * e.U_count + 3 * slots + min(30, e.rank // 4) * replacements
        if old is None or old.slots != slots or old.room < room:
            memory.check_factor_fits(e.U_count, 6 * room, UpdatedLU.bytes_for(slots, 2 * room, 0))
            old = UpdatedLU(slots, 2 * room, (slots + 63) // 64)
        old.lower = self.triangle(kernels.LOWER)
        old.lower_transposed = self.triangle(kernels.LOWER_TRANSPOSED)
        load_upper(old, e)
        return old

    def solve(self, right_side: Floats, *stages: int) -> Floats:
        """Apply these of the four solves in turn. The result has the matrix's larger dimension."""
        vector = SparseVector(max(self.shape))
        nonzero = np.flatnonzero(right_side)
        vector.value[: len(right_side)] = right_side
        vector.index[: len(nonzero)], vector.count = nonzero, len(nonzero)
        for which in stages:
            solve_triangle(self.triangle(which), vector)
        return vector.value
