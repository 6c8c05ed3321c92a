"""Sparse LDL' of any symmetric matrix, with its inertia, as an object that can be used again."""

import math

import numpy as np

from karush.linalg import memory
from karush.linalg.analysis import minimum_degree
from karush_kernels.compiler import Floats, Ints
from karush_kernels.dense.blas import DGEMM
from karush_kernels.sparse.columns import Columns
from karush_kernels.sparse.graph import Graph
from karush_kernels.sparse.pivoted.accuracy import solve_errors
from karush_kernels.sparse.pivoted.assembly_tree import AssemblyTree, load_graph, plan_fronts
from karush_kernels.sparse.pivoted.factor import PivotedFactor, solve_pivoted
from karush_kernels.sparse.pivoted.front import BLAS_ROWS, Front
from karush_kernels.sparse.pivoted.multifrontal import (
    DONE,
    LARGEST_UNORDERED,
    NEEDS_FRONT_ROOM,
    NEEDS_STACK_ROOM,
    PAUSED,
    Multifrontal,
    Stack,
    factorize_pivoted,
)
from karush_kernels.sparse.pivoted.pivots import ROOK_THRESHOLD
from karush_kernels.sparse.tree import Tree

_THRESHOLD = 0.01  # No multiplier exceeds its inverse. Pivots near rounding error raise it.


class PivotedLDL:
    """An LDL' of up to n rows and about so many entries, whose storage grows as needed."""

    def __init__(self, n: int, entries: int, is_ordered: bool = False) -> None:
        self._is_ordered = is_ordered
        rows = min(n, LARGEST_UNORDERED)
        self._work = work = Multifrontal()
        work.factor = PivotedFactor(n, 2 * n + 1, entries + rows * rows // 2)
        work.front, work.stack, work.plan = Front(rows, rows * rows), Stack(n, 0), AssemblyTree(n)
        self._n = n
        self._planned: tuple[int, int] | None = None  # The order and entries of the plan's matrix.

    @property
    def factor(self) -> PivotedFactor:
        """The last factor, for kernels' `solve_pivoted`. `factorize` may replace it."""
        return self._work.factor

    def factorize(
        self,
        matrix: Columns,
        same_pattern: bool = False,
        zero_tolerance: float = 1e-13,
        threshold: float = _THRESHOLD,
    ) -> tuple[int, int, int]:
        """Factorize, and return the inertia: how many eigenvalues are positive, negative and zero.

        Parameters
        ----------
        matrix
            Both triangles, with no entry twice. A row with an entry that is not finite counts as
            a row of zeros.
        same_pattern
            The pattern is that of the last call, so its analysis serves again.
        zero_tolerance
            A column of the equilibrated matrix is a zero pivot once it has fallen to this, times
            the sum of the updates to its diagonal where that exceeds 1.
        threshold
            No multiplier exceeds its inverse. With the default, a pivot that is hard to tell from
            rounding has the matrix factorized again by rook pivoting.
        """
        self.begin(matrix, same_pattern)
        self.advance(threshold, zero_tolerance)
        order = matrix.columns
        if order > LARGEST_UNORDERED and threshold == _THRESHOLD and self.factor.near_noise:
            self.advance(ROOK_THRESHOLD, zero_tolerance)
        factor = self.factor
        return factor.positive, factor.negative, order - factor.positive - factor.negative

    def begin(self, matrix: Columns, same_pattern: bool = False) -> None:
        """Analyse a matrix, for `advance` to factorize."""
        order, work = matrix.columns, self._work
        if order > self._n:
            raise ValueError(f"the matrix has {order} rows, but there is room for {self._n}")
        if order <= LARGEST_UNORDERED:
            self._planned = None
        elif not same_pattern or self._planned != (order, matrix.start[order]):
            self._analyse(matrix)
        work.matrix = matrix
        work.next_front, work.cycles = 0, 0.0

    def advance(
        self, threshold: float, zero_tolerance: float, most_cycles: float = math.inf
    ) -> bool:
        """Go on until `cycles` has passed this, and say whether the factorization is done."""
        self._work.most_cycles = most_cycles
        while (outcome := factorize_pivoted(self._work, threshold, zero_tolerance)) != DONE:
            if outcome == PAUSED:
                return False
            self._grow(outcome)
        return True

    @property
    def cycles(self) -> float:
        """The counted work since `begin`."""
        return self._work.cycles

    @property
    def predicted_cycles(self) -> float:
        """The work of the whole factorization, if no pivot is delayed."""
        return self._work.plan.cycles if self._planned else 0.0

    def errors(self) -> tuple[float, float]:
        """The backward and forward errors of a trial solve."""
        return solve_errors(self._work, np.empty(3 * self.factor.order))

    def dependent_columns(self) -> Ints:
        """Those with zero pivots."""
        factor, order = self.factor, self.factor.order
        is_zero = (factor.inverse[:order] == 0) & (factor.partner[:order] < 0)
        return np.flatnonzero(is_zero).astype(np.int32)

    def solve(self, right_side: Floats) -> Floats:
        """The solution. Zero pivots contribute 0, so a consistent singular system is solved."""
        x = np.array(right_side, dtype=np.float64)
        if x.shape != (self.factor.order,):
            raise ValueError(f"the right side has shape {x.shape}, not ({self.factor.order},)")
        solve_pivoted(self.factor, x)
        return x

    def _analyse(self, matrix: Columns) -> None:
        order, plan = matrix.columns, self._work.plan
        self._planned = None
        entries = int(matrix.start[order])
        graph = Graph(order, 0, entries)
        load_graph(graph, matrix)
        if self._is_ordered:
            graph.order[:] = np.arange(order)
        else:
            minimum_degree(graph, graph.edges, True)
        plan_fronts(plan, Tree(order), graph)
        # The margins are for delayed pivots, since running out of room means starting again.
        rows = plan.tallest + plan.tallest // 4 + 16
        room = plan.entries + plan.entries // 2
        self._reserve(self.factor.most_steps, room + order, rows, 2 * rows * rows)
        self._planned = order, entries

    def _grow(self, outcome: int) -> None:
        out_of_steps = self.factor.steps == self.factor.most_steps
        self.factor.order = self.factor.steps = 0  # No solve may use the unfinished factor.
        _, steps, room = self.factor.sizes
        rows, stack_room = self._work.front.most_rows, self._work.stack.room
        if outcome == NEEDS_FRONT_ROOM:
            rows += rows // 2 + 1
        elif outcome == NEEDS_STACK_ROOM:
            stack_room = 2 * stack_room + 8192
        elif out_of_steps:
            steps *= 2
        else:
            room = 2 * room + rows
        self._reserve(steps, room, rows, stack_room)

    def _reserve(self, steps: int, room: int, rows: int, stack_room: int) -> None:
        """Replace the blocks that are smaller than this."""
        n = self._n
        factor = n, steps, max(room, self.factor.room)
        rows = max(min(rows, n), self._work.front.most_rows)
        front, stack = (rows, rows * rows), (n, max(stack_room, self._work.stack.room))
        size = PivotedFactor.bytes_for(*factor) + Front.bytes_for(*front) + Stack.bytes_for(*stack)
        memory.check_factor_fits(factor[2], max(factor), size)
        if factor != self.factor.sizes:
            self._work.factor = PivotedFactor(*factor)
        if stack != self._work.stack.sizes:
            self._work.stack = Stack(*stack)
        if front != self._work.front.sizes:
            self._work.front = Front(*front)
            if rows >= BLAS_ROWS:
                self._work.front.dgemm = DGEMM
