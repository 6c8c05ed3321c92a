"""A principal submatrix of a symmetric matrix, kept factorized by block-LU updates and repaired."""

import math
from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from karush.linalg import backends
from karush.linalg.lu import SparseLU, from_columns
from karush.linalg.pivoted_ldl import PivotedLDL
from karush.linalg.symmetric import Rules, SymmetricFactorization
from karush_kernels.compiler import Ints
from karush_kernels.dense.lu_update import DenseLU
from karush_kernels.qp.active import block_lu, parameters
from karush_kernels.qp.active.block_lu import BorderedLU
from karush_kernels.qp.active.ldl_backend import SymmetricFactors, solve_with_ldl
from karush_kernels.qp.active.lu_backend import Triangles, solve_with_triangles
from karush_kernels.sparse.columns import Columns, SparseVector
from karush_kernels.sparse.lu import LOWER, UPPER, UPPER_TRANSPOSED
from karush_kernels.sparse.matching import Matching, match_columns

REASONS = "none", "requested", "updates", "columns", "nonzeros", "order", "condition", "work"
BACKENDS = "lu", "ldl", "superlu", "umfpack"

_THRESHOLD, _ROOK_THRESHOLD = 0.1, 0.5
# A guessed working set is cut down until it is well conditioned. One that the iteration built is
# nonsingular in exact arithmetic, and cutting it would only undo the last steps.
_GUESSED_RANK_TOLERANCE, _TRUSTED_RANK_TOLERANCE = 1e-9, 1e-15
_CALL_CYCLES = 3e5  # Python's part in a factorization.
_CYCLES_PER_BORDER_ENTRY = 1.5
_CYCLES_PER_ENTRY = 2.0  # Of a factorization's work, against the border's.


@dataclass(frozen=True)
class UpdateOptions:
    """How K₀ is factorized, and when (Huynh, §6.5.5).

    Attributes
    ----------
    linear_solver
        "lu", "ldl", "superlu", "umfpack", or a function from a matrix to its factors.
    separate_solves
        Solve with L and U apart, which keeps Z as sparse as Y. None does so if the factors can.
    pivot_tolerance
        In our LU and SuperLU, a pivot is at least this share of the largest entry in its column.
        None is 0.1.
    max_updates
        Changes of the working set between factorizations. None factorizes when the updates have
        cost as much counted work as a factorization does.
    max_border
        The largest order of C.
    max_columns, max_nonzeros
        What each of Y and Z can store, deleted columns included. None follows the problem's size.
    max_condition
        The largest estimate of C's condition number.
    """

    linear_solver: str | backends.LinearSolver = "lu"
    separate_solves: bool | None = None
    pivot_tolerance: float | None = None
    max_updates: int | None = None
    max_border: int = 200
    max_columns: int | None = None
    max_nonzeros: int | None = None
    max_condition: float = 1e18

    @property
    def threshold(self) -> float:
        return _THRESHOLD if self.pivot_tolerance is None else self.pivot_tolerance

    def check_backend(self) -> None:
        """Refuse an option that the linear solver cannot honour."""
        solver = self.linear_solver
        name = f'linear_solver="{solver}"' if isinstance(solver, str) else "your own linear_solver"
        if self.pivot_tolerance is not None and solver not in ("lu", "superlu"):
            raise ValueError(f"pivot_tolerance must be None with {name}, which cannot be given one")
        if self.separate_solves and isinstance(solver, str) and solver != "lu":
            raise ValueError(f"separate_solves must be None or False with {name}, which has none")


class UpdatedKKT:
    """K₀ and its updates. Call `factorize` when `updates`, which kernels work on, says it is due.

    The first `variables` nodes matter only to the LDL', which regularizes them with the other sign.
    With `may_pause`, a long `factorize` raises `Paused`, and stays due.
    """

    def __init__(self, matrix: Columns, variables: int, options: UpdateOptions) -> None:
        self.options, self._variables = options, variables
        self._first_nodes = matrix.columns
        self.factorizations = self.repairs = 0
        self._spent = 0.0  # The cycles of factorizations that `own` does not count.
        self.may_pause = self._needs_rook = False
        self.reason = REASONS[block_lu.REQUESTED]
        nodes = matrix.most_columns
        order = min(options.max_border, nodes + 64)
        self.updates = b = BorderedLU(nodes, order)
        columns = 2 * order if options.max_columns is None else min(options.max_columns, 2**20)
        if (room := options.max_nonzeros) is None:
            room = 20 * nodes + 10 * matrix.room + 20_000
        room = min(room, columns * nodes, 2**30) + nodes  # The last column may be full.
        b.Y, b.Z = Columns.roomy(columns, room), Columns.roomy(columns, room)
        b.C = DenseLU.roomy(order, order**2)
        b.most_updates = 2**62 if options.max_updates is None else min(options.max_updates, 2**62)
        b.most_condition = options.max_condition
        b.due = block_lu.REQUESTED
        b.vector = SparseVector(nodes)
        self.own = SymmetricFactorization(nodes, matrix.room // 2)
        self._triangles = Triangles()
        self._python: backends.PythonSolves | None = None
        if options.linear_solver == "lu":
            b.factors, b.solve_function = self._triangles, solve_with_triangles
        else:
            b.solve_function = self._python = backends.PythonSolves()
        b.matrix, self.base = matrix, Columns(*matrix.sizes)
        self._count_costs(0.0, 0)

    @property
    def lu(self) -> SparseLU:
        """Our LU, which others may use as work space while a factorization is due."""
        return self.own.lu

    @property
    def refinements(self) -> int:
        """The steps of refinement that a solve with the present factors needs."""
        if self._python is not None:
            return int(self.options.linear_solver == "ldl")
        return int(self.own.error > parameters.REFINED_ERROR)

    @property
    def spent_cycles(self) -> float:
        """What all factorizations have cost."""
        return self._spent + self.own.cycles

    @property
    def committed_cycles(self) -> float:
        """Those spent, and what a paused factorization is predicted to need yet."""
        return self.spent_cycles + self.own.cycles_to_come

    def _count_costs(self, cycles: float, entries: float) -> None:
        """Estimate a factorization and an iteration, from the factors' own work and entries."""
        M = self.updates.matrix
        self.factor_cycles = cycles + _CALL_CYCLES + 20 * M.room
        solves = (1 + self.refinements) * (2 * M.room + 3 * float(entries))
        self.step_cycles = 1000 + 15 * M.columns + solves

    def extend(self, matrix: Columns) -> None:
        """Take the matrix with more nodes at its end, and bring those in by updates alone."""
        if self.lost_factors:
            self.updates.due = block_lu.REQUESTED
        old, base, nodes = self.updates, self.base, matrix.columns
        self.updates = b = old.grown(nodes, old.most_order)
        b.position[old.nodes :] = b.slot[old.nodes :] = -1
        b.matrix = matrix
        self.base = base.grown(nodes, max(base.room, matrix.room))
        for node in range(old.nodes, nodes):
            block_lu.toggle(b, node)

    def raise_error(self) -> None:
        """Raise what a factorization in Python raised inside a kernel."""
        if self._python is not None and (error := self._python.error) is not None:
            self._python.error = None
            self.updates.failed = 0
            raise error

    @property
    def lost_factors(self) -> bool:
        """Whether this is a copy that another library's factors did not come with."""
        return self._python is not None and not self._python.ready

    def factorize(self, trusted: bool = True, noise: float = 0.0) -> None:
        """Make K the new K₀. Each of `repairs` took nodes out to make it nonsingular.

        A matrix that is not `trusted` is cut down until it is well conditioned, and its columns
        that differ by less than `noise` are dependent.
        """
        b = self.updates
        if not self.own.is_paused:
            self.reason = REASONS[b.due]
        b.due = block_lu.REQUESTED
        if b.vector.n < b.nodes:  # The matrix has been extended.
            b.Y, b.Z = (Columns(b.Y.most_columns, b.Y.room + b.nodes - b.vector.n) for _ in "YZ")
            b.vector = SparseVector(b.nodes)
            self._spent += self.own.cycles
            self.own = SymmetricFactorization(b.nodes, self.base.room // 2)
        block_lu.take_base(b, self.base)
        tolerance = _TRUSTED_RANK_TOLERANCE if trusted else max(_GUESSED_RANK_TOLERANCE, noise)
        if self._python is None:
            self._repair(tolerance, self.may_pause)
            work = self._use_own_factors() + _CYCLES_PER_ENTRY * 6 * b.matrix.room + 60_000
        else:
            self._factorize_elsewhere(self._python, trusted, tolerance)
            entries = int(self.base.start[self.base.columns])
            work = 1e6 + 1000 * entries
            self._count_costs(work, 1e4 + 10 * entries)
            self._spent += work
        b.most_work = work if self.options.max_updates is None else math.inf
        b.due = block_lu.NOT_DUE
        self._spent += _CALL_CYCLES
        self.factorizations += 1

    def _use_own_factors(self) -> float:
        """Hand them to the kernels, and return what they cost."""
        b, winner = self.updates, self.own.winner
        if isinstance(winner, PivotedLDL):
            b.factors, b.solve_function = SymmetricFactors(), solve_with_ldl
            b.factors.factor = winner.factor
            self._count_costs(self.own.ldl_cycles, winner.factor.start[winner.factor.steps])
            work = self.own.ldl_cycles / _CYCLES_PER_BORDER_ENTRY
        else:
            b.factors, b.solve_function = self._triangles, solve_with_triangles
            b.factors.lower, b.factors.upper = winner.triangle(LOWER), winner.triangle(UPPER)
            b.factors.upper_transposed = winner.triangle(UPPER_TRANSPOSED)
            e = winner.elimination
            self._count_costs(winner.cycles, 0.5 * (e.L_count + e.U_count))
            work = _CYCLES_PER_ENTRY * e.work
        b.factors.separate = self.options.separate_solves is not False
        return work

    def patterns(self) -> tuple[Any, Any, Any, Any]:
        """K₀, the columns of Y and of Z that are in use, and where C is not zero."""
        b, order = self.updates, self.updates.C.order
        Y, Z = (from_columns(store)[:, b.in_use[:order]] for store in (b.Y, b.Z))
        L, U = (part.reshape(b.most_order, b.most_order)[:order, :order] for part in (b.C.L, b.C.U))
        C = np.abs(np.linalg.solve(L, np.triu(U)))
        return from_columns(self.base), Y, Z, 1e-12 * C.max(initial=0.0) < C

    def _repair(self, tolerance: float, may_pause: bool = False) -> None:
        """Factorize by our own kernels, and take out dependent columns' nodes until none is left.

        In a symmetric matrix, any largest set of independent columns marks a nonsingular principal
        submatrix. That holds whatever the Hessian is, so this goes further than Huynh's §5.2.
        """
        b, base, own = self.updates, self.base, self.own
        self._needs_rook = self._needs_rook and own.is_paused
        is_guess = tolerance > _TRUSTED_RANK_TOLERANCE
        while True:
            rook = self._needs_rook
            threshold = max(self.options.threshold, _ROOK_THRESHOLD if rook else 0.0)
            dependent = own.factorize(base, Rules(threshold, rook, tolerance), is_guess, may_pause)
            if len(dependent) == 0:
                return
            # In an LU, only rook pivoting reveals the rank.
            self._needs_rook = not rook and own.winner is own.lu
            if not self._needs_rook:
                self.repairs += 1
                b.inside[self._dependent_nodes(dependent)] = 0
                block_lu.take_base(b, base)

    def _dependent_nodes(self, columns: Ints) -> Any:
        """The nodes to take out. For one that `extend` added, take a node that it depends on."""
        nodes = self.updates.base_node[: self.base.columns]
        removable = nodes < self._first_nodes
        if removable[columns].any():
            return nodes[columns[removable[columns]]]
        column = from_columns(self.base)[:, columns[:1]].toarray().ravel()
        shares = np.nan_to_num(np.abs(self.own.solve(column)))
        return nodes[shares[removable].argmax()] if removable.any() else nodes[columns]

    def _factorize_elsewhere(
        self, solves: backends.PythonSolves, trusted: bool, tolerance: float
    ) -> None:
        """Our own factorization runs only to repair what the other finds singular.

        Most guesses need no repair, and our factorization may be what the user is avoiding.
        """
        arguments = self.options.separate_solves, self.updates.vector
        if not self.own.is_paused:
            # scipy's `splu` reports a singular matrix by a RuntimeError.
            with suppress(np.linalg.LinAlgError, *(() if trusted else (RuntimeError,))):
                K = from_columns(self.base)
                solves.use(self._other_factors(K.copy()), *arguments, self.base.rows)
                solves.probe(None if trusted else K, tolerance)
                return
        self._repair(max(tolerance, _GUESSED_RANK_TOLERANCE), self.may_pause and not trusted)
        solves.use(self._other_factors(from_columns(self.base)), *arguments, self.base.rows)

    def _other_factors(self, K: Any) -> Any:
        solver = self.options.linear_solver
        if K.shape[0] == 0:
            return SimpleNamespace(solve=np.copy)
        K.sort_indices()
        # SuperLU can crash on a matrix that is singular by its pattern. The structural rank is our
        # own kernel's, as scipy's is very slow on a grid's KKT matrix.
        if match_columns(Matching(*K.shape), self.base, 0.0) < K.shape[0]:
            raise np.linalg.LinAlgError("K₀ is singular")
        if solver == "ldl":
            counts = np.split(self.updates.inside[: self._first_nodes], [self._variables])
            return backends.RegularizedLdl(K, *(int(part.sum()) for part in counts))
        if solver == "superlu":
            return backends.superlu(K, self.options.threshold)
        return backends.Umfpack(K) if isinstance(solver, str) else solver(K)
