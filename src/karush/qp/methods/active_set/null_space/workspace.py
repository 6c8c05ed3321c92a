"""The workspace of the null-space iteration: the basis with its LU, and the factor R."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from karush.linalg import cholesky, pause
from karush.linalg.lu import RANK_TOLERANCE, SparseLU
from karush.model.result import Details
from karush.qp.methods.active_set.workspace import ActiveWorkspace
from karush.solving.options import flag, one_of, share, store_checked, whole_number
from karush_kernels.compiler import Floats
from karush_kernels.dense.cholesky import SCRATCH
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.qp.active import crash
from karush_kernels.qp.active import state as codes
from karush_kernels.qp.active.state import Limits
from karush_kernels.qp.null_space import basis, hessian, iteration, parameters
from karush_kernels.qp.null_space import state as tasks
from karush_kernels.qp.null_space.state import CHUNK_BITS, NullSpaceState, Pricer
from karush_kernels.qp.null_space.working_solve import solve_in_null_space
from karush_kernels.qp.outcome import FACTORIZE, RUNNING, STATIONARY
from karush_kernels.sparse.columns import Columns, SparseVector

Nodes = NDArray[np.intp]

_RULES = "dantzig", "devex", "steepest"  # In the order of their codes.
# The size of B⁻¹ that calls for rook pivoting, and the rank tolerance to go with it: for a basis
# that was guessed, and for one that the iteration reached.
_SUSPECT = {False: (1e8, 1e-7), True: (1e13, RANK_TOLERANCE)}
_CALL_WORK = 20_000  # What a return to Python costs, in entries read.


@dataclass(frozen=True)
class NullSpaceOptions:
    """The options of `method="null-space"`.

    Attributes
    ----------
    pricing
        "devex" weighs each multiplier by an estimate of its edge's length, "steepest" by the
        length itself, and "dantzig" not at all.
    partial_pricing
        Split the variables and rows into this many sections, and search one at a time.
    multiple_pricing
        Keep this many candidates from a search, and release them while they are still attractive.
    stop_at_stationary
        End as `interrupted` at each feasible minimizer on a working set that is not optimal.
    max_updates
        The most column replacements between two factorizations of the basis.
    pivot_tolerance
        A pivot of the LU is at least this share of the largest entry in its column.
    """

    pricing: str = "devex"
    partial_pricing: int = 1
    multiple_pricing: int = 1
    stop_at_stationary: bool = False
    max_updates: int = 300
    pivot_tolerance: float = 0.1

    def __post_init__(self) -> None:
        one_of(self.pricing, "pricing", _RULES)
        store_checked(self, flag, "stop_at_stationary")
        store_checked(self, share, "pivot_tolerance")
        store_checked(self, whole_number, "max_updates", most=10_000)
        store_checked(self, whole_number, "partial_pricing", "multiple_pricing", least=1)


class NullSpaceWorkspace(ActiveWorkspace):
    """`space.due` lists the work that the kernels leave to this class."""

    def __init__(
        self, problem: Problem, options: NullSpaceOptions, allowance: Floats, slacks: int = 0
    ) -> None:
        super().__init__(problem, allowance, slacks)
        n, m, entries = self.state.n, problem.m, problem.entries + slacks
        self._replacements = min(options.max_updates, 100 + 2 * m)
        count, slots = n + m, m + self._replacements + 1
        self.space = s = NullSpaceState(n, count, slots)
        s.state, s.packed, s.R = self.state, Limits(count), cholesky.new_factor(min(n, 64))
        s.column, s.combined = SparseVector(slots), SparseVector(slots)
        s.row, s.force = SparseVector(count), SparseVector(count)
        s.product, s.stop_early = hessian.multiply_by_stored, options.stop_at_stationary
        s.most_superbasics = n + 1
        chunks = (count >> CHUNK_BITS) + 1
        s.pricer = pricer = Pricer(chunks, min(options.multiple_pricing, count))
        pricer.rule = _RULES.index(options.pricing)
        pricer.sections = min(options.partial_pricing, chunks)
        basis.find_A(s)
        in_A = entries - int(problem.P_start[-1])
        self._lu, self._columns = SparseLU(max(n, m), in_A + m), Columns(m, in_A + m + 1)
        self._options, self._trusted, self.paused = options, False, False
        self.factorizations = self.repairs = 0
        self._rook = False
        self._last_repair = parameters.MOST_REPAIRS  # Of a factorization, which may pause.

    def crash(self) -> None:
        self.guess_basis(self._lu, self._columns)
        basis.mark_crash_basis(self.space, self._lu.elimination)
        self.space.due = tasks.FACTOR_B
        self._trusted = False

    def adopt_working_set(self) -> None:
        self.space.due, self.space.deferred, self._trusted = tasks.CHOOSE_B, 0, False

    def request_factorization(self) -> None:
        self.space.due |= tasks.FACTOR_B
        self.space.refinements = 0  # Fresh factors may refine what the old ones could not.

    def _solve_scaled(self, vector: Floats) -> None:
        solve_in_null_space(self.space, vector)

    def advance(self, most_steps: int) -> int:
        s = self.space
        state = self.state
        self.paused = False
        last = state.iterations + min(most_steps, 1 + int(pause.SLICE_CYCLES / (1 + s.R.order**2)))
        while not s.due or self._catch_up():
            outcome = iteration.advance(s, last - state.iterations)
            if outcome != FACTORIZE:
                self.paused = outcome == STATIONARY
                return RUNNING if self.paused else outcome
            if s.due != tasks.FACTOR_B:  # R may be about to grow, and its steps to take longer.
                break
        return FACTORIZE

    def _catch_up(self) -> bool:
        """Do what is due, and say whether that is all. Each flag stays until its work is done."""
        s, state = self.space, self.state
        if s.due & tasks.GROW_R:
            self._make_room()
            s.due &= ~tasks.GROW_R
        if s.due & (tasks.FREE_HOLDS | tasks.FREE_MANY):
            nodes = self._attractive() if s.due & tasks.FREE_MANY else self._curved_holds()
            self._free_together(nodes)
        if s.due:
            state.task = min(state.task, codes.REFRESH)
        try:
            if s.due & tasks.CHOOSE_B:
                self._choose_basis()
            if s.due & tasks.FACTOR_B:
                self._factorize_basis()
        except pause.Paused:
            return False
        return not s.due & tasks.FACTOR_R or self._factorize_reduced_hessian()

    def _make_room(self) -> None:
        self.space.R = cholesky.grown_factor(self.space.R)

    def _curved_holds(self) -> Nodes:
        """The variables that the crash held back, unless rows could block most of them."""
        state, n = self.state, self.state.n
        side = state.prices.side
        holds = np.flatnonzero((side[:n] == codes.TEMPORARY) & (state.curvature > 0))
        few_rows = 2 * np.count_nonzero(side[n:] != codes.LOCKED) <= len(holds)
        return holds if few_rows else holds[:0]

    def _attractive(self) -> Nodes:
        """The best nodes to release, if they are enough to repay a new R."""
        prices, order = self.state.prices, self.space.R.order
        side, multiplier = prices.side, prices.multiplier
        wrong = np.where(side == codes.TEMPORARY, np.abs(multiplier), -side * multiplier)
        nodes = np.flatnonzero((wrong > prices.tolerance) & (side != codes.LOCKED))
        nodes = nodes[np.argsort(-wrong[nodes] / np.sqrt(prices.weight[nodes]), kind="stable")]
        return nodes[: 2 * order if len(nodes) > max(order // 8, 32) else 0]

    def _free_together(self, nodes: Nodes) -> None:
        """Make these superbasic. R is then computed afresh, which beats a column at a time.

        A blocked factorization is bound by arithmetic, and a new column by memory.
        """
        s = self.space
        kept = s.due & ~(tasks.FREE_HOLDS | tasks.FREE_MANY)
        s.due = kept | tasks.FACTOR_R if len(nodes) else kept
        self.state.prices.side[nodes] = codes.FREE

    def _choose_basis(self) -> None:
        """Split the free nodes into B and S, by a rank-revealing LU of [B S]'."""
        s = self.space
        crash.list_held_rows(self.state, self._columns)
        threshold, tolerance = parameters.CAREFUL_THRESHOLD, 100 * RANK_TOLERANCE
        self._lu.factorize(self._columns, threshold, True, tolerance, may_pause=True)
        basis.adopt_pivots(s, self._lu.elimination)
        s.built, s.due = 0, s.due & ~tasks.CHOOSE_B | tasks.FACTOR_B | tasks.FACTOR_R

    def _factorize_basis(self) -> None:
        """Factorize B. Slacks take the place of columns that make it singular, or nearly so."""
        s, lu, B = self.space, self._lu, self._columns
        largest_inverse, rank_tolerance = _SUSPECT[self._trusted]
        if self._trusted:  # An ill-conditioned basis that keeps coming back may be the solution's.
            largest_inverse *= 10.0 ** min(self.repairs, 100)
        if not lu.is_paused:
            self._rook, self._last_repair = False, self.repairs + parameters.MOST_REPAIRS
        while True:
            if self.repairs >= self._last_repair:
                self._take_slack_basis()
                self._rook = False
            basis.list_basis(s, B)
            rook, careful = self._rook, self._rook or s.inaccuracies > 2
            threshold = max(self._options.pivot_tolerance, careful * parameters.CAREFUL_THRESHOLD)
            tolerance = rank_tolerance if rook else RANK_TOLERANCE
            rank = lu.factorize(B, threshold, rook, tolerance, may_pause=True)
            self.factorizations += 1
            if rank < B.rows:
                s.built = 0
                s.due = s.due | tasks.FACTOR_R
                self.state.task = codes.RESET
                basis.replace_by_slacks(s, lu.elimination)
                self.repairs += 1
                continue
            s.factors = lu.updatable(self._replacements, s.references.get("factors"))
            if basis.assign_slots(s, lu.elimination) <= largest_inverse or rook:
                break
            self._rook = True
        s.factor_work = lu.elimination.work + 4 * self.state.matrix.room + _CALL_WORK
        s.due = s.due & ~tasks.FACTOR_B
        self._trusted = True

    def _take_slack_basis(self) -> None:
        side, slot, n = self.state.prices.side, self.space.slot, self.state.n
        side[slot >= 0], slot[:n] = codes.TEMPORARY, -1
        side[n:], slot[n:] = codes.FREE, 0

    def _factorize_reduced_hessian(self) -> bool:
        s = self.space
        if s.built == 0:
            listed = basis.list_superbasics(s)
            order = min(listed, s.most_superbasics)
            self.state.prices.side[s.superbasic[order:listed]] = codes.TEMPORARY
            if order > s.R.room:
                try:
                    s.R = cholesky.new_factor(order, order // 8)
                except MemoryError:  # Other data may need fewer, so leave a start for those.
                    self.state.prices.side[s.superbasic[s.R.order : order]] = codes.TEMPORARY
                    raise
            s.R.order = order
        return hessian.factorize_reduced_hessian(s, np.zeros(SCRATCH))

    def details(self, point: Point) -> Details:
        s, state = self.space, self.state
        superbasic = s.superbasic[: s.R.order].astype(np.intp)
        scale = state.scale[superbasic]
        unit = np.where(superbasic < state.n, scale, 1 / scale) * math.sqrt(state.cost_scale)
        return Details(
            **super().details(point),
            basic=np.flatnonzero(s.slot >= 0),
            superbasic=superbasic,
            nonbasic=np.flatnonzero(state.prices.side != codes.FREE),
            entered=self.constraint(s.entered),
            left=self.constraint(s.left),
            R=cholesky.from_factor(s.R) / unit,
            replacements=s.factors.used - s.factors.order,
            factorizations=self.factorizations,
            repairs=self.repairs,
        )
