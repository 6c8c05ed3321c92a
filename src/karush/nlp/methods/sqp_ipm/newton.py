"""The SQP-IPM method's KKT system: its analysis, its inertia, and its term of low rank."""

import numpy as np

from karush.linalg.kkt import analyse, reduce
from karush.linalg.pivoted_ldl import PivotedLDL
from karush.model import storage
from karush.model.pattern import Matrix, Pattern
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.methods.sqp_ipm.options import PARAMETERS
from karush.nlp.subproblems.hessian_model import HessianModel
from karush.nlp.subproblems.hessians import LimitedMemory
from karush_kernels.compiler import Floats
from karush_kernels.compiler.numba_bridge import LANES
from karush_kernels.nlp.barrier import model as kernels
from karush_kernels.nlp.barrier.state import BarrierIterate, BarrierModel
from karush_kernels.nlp.common.subproblem import load_matrices
from karush_kernels.qp.interior.state import InteriorState
from karush_kernels.sparse.block_solve import solve_block
from karush_kernels.sparse.columns import Columns
from karush_kernels.sparse.ldl import factorize_ldl, solve_ldl
from karush_kernels.sparse.low_rank import LowRank
from karush_kernels.sparse.pivoted.factor import solve_pivoted


def _kinds(lower: Floats, upper: Floats) -> Floats:
    return np.array([np.isfinite(lower), np.isfinite(upper), lower < upper])


class NewtonSystem:
    """Static pivots come first, as they keep the supernodal factorization's speed.

    Where the inertia or a solve is unreliable, 2×2 ones serve.
    """

    def __init__(
        self, evaluator: Evaluator, weight: Floats, most_rank: int, correctors: int
    ) -> None:
        n, m, lower, upper = evaluator.n, evaluator.m, evaluator.lower, evaluator.upper
        apart = lower < upper
        below, above = (np.flatnonzero(apart & np.isfinite(limits)) for limits in (lower, upper))
        nodes = int(apart[:n].sum() + (np.isfinite(lower[n:]) | np.isfinite(upper[n:])).sum())
        self._rows, sides = nodes - int(apart[:n].sum()), len(below) + len(above)
        self.model = model = BarrierModel(n, m, nodes, sides)
        self.state = model.state = state = InteriorState(nodes, sides)
        model.low_rank = LowRank(most_rank * nodes, most_rank, most_rank**2)
        model.lower[:], model.upper[:] = lower, upper
        model.metric[:] = np.r_[evaluator.scale, weight]
        model.origin[:] = evaluator.origin
        model.owner[:], state.limit[:] = np.r_[below, above], np.r_[lower[below], upper[above]]
        state.sign[:] = np.repeat([1, -1], [len(below), len(above)])
        state.sides, state.most_correctors = sides, correctors
        state.refining = 1
        self._patterns: tuple[Pattern | None, Pattern | None] = None, None
        self._pivoted: tuple[PivotedLDL, Columns] | None = None
        self.restart()

    def restart(self) -> None:
        self.factorizations = self._failures = 0

    def fits(self, evaluator: Evaluator, weight: Floats) -> bool:
        """Take new bounds and weights, if the same bounds are finite and the same are apart."""
        model, state, lower, upper = self.model, self.state, evaluator.lower, evaluator.upper
        if not np.array_equal(_kinds(lower, upper), _kinds(model.lower, model.upper)):
            return False
        model.lower[:], model.upper[:], model.metric[model.n :] = lower, upper, weight
        state.limit[:] = np.where(state.sign > 0, lower[model.owner], upper[model.owner])
        return True

    def _analyse(self, hessian: Matrix, jacobian: Matrix) -> None:
        model, state = self.model, self.state
        self._problem = problem = storage.problem_with_patterns(hessian, jacobian)
        problem.lower[:], problem.upper[:] = model.lower, model.upper
        self._kkt = analyse(problem, reduction := reduce(problem))
        state.system, state.refiner = self._kkt.system, self._kkt.refiner
        state.refiner.low_rank, self._kkt.factor.any_sign = model.low_rank, True
        label, place = state.system.label, np.zeros(model.n + model.m, np.int32)
        place[label] = np.arange(model.nodes)
        state.role[:], state.node[:] = reduction.role[label], place[model.owner]
        self._patterns, self._pivoted = (hessian.pattern, jacobian.pattern), None

    def load(self, at: BarrierIterate, sample: Sample, hessian: HessianModel) -> None:
        self._load(at, sample, hessian.matrix, sample.gradient)
        if isinstance(hessian, LimitedMemory):
            self._load_low_rank(*hessian.compact_form())

    def begin_flat(
        self, at: BarrierIterate, sample: Sample, gradient: Floats, c: Floats, unit: float
    ) -> None:
        """Load a model with no Hessian, and its first inner iterate."""
        pattern = self._patterns[0]
        assert pattern is not None
        self._load(at, sample, Matrix(pattern, np.zeros(len(pattern.keys))), gradient)
        self.model.unit = unit
        kernels.begin_inner(self.model, at, gradient, c)

    def _load(self, at: BarrierIterate, sample: Sample, matrix: Matrix, gradient: Floats) -> None:
        model = self.model
        is_small = model.nodes <= PARAMETERS.always_pivoted
        self._pivots = is_small or self._failures >= PARAMETERS.most_failures
        if self._patterns != (matrix.pattern, sample.jacobian.pattern):
            self._analyse(matrix, sample.jacobian)
        load_matrices(self._problem, matrix.values, sample.jacobian.values, 0.0, model.metric)
        kernels.load_matrices(model, at, self._problem, gradient)
        model.low_rank.rank = self.state.refiner.extended = 0

    def _load_low_rank(self, N: Floats, inverse_of_M: Floats) -> None:
        term, label, rank = self.model.low_rank, self.state.system.label, len(N)
        term.rank, self._inverse_of_M = rank, inverse_of_M
        self.state.refiner.extended = rank > 0
        columns = term.N[: rank * len(label)].reshape(rank, len(label))
        np.take(N, label, axis=1, out=columns, mode="clip")
        columns *= label < self.model.n
        term.M[: rank * rank] = np.linalg.pinv(inverse_of_M, 1e-15, True).ravel()

    def turn_to_pivoting(self) -> bool:
        """Use pivoting at this point. Returns whether that is news."""
        if self._pivots:
            return False
        self._pivots = True
        self._failures += 1
        return True

    def factorize(self, convex: bool) -> bool:
        """Returns whether the Hessian, with the barrier's terms, is positive on the null space."""
        state, system, factor = self.state, self.state.system, self._kkt.factor
        self.factorizations += 1
        regularization = PARAMETERS.pivoted if self._pivots else PARAMETERS.static
        state.primal_regularization, state.dual_regularization = regularization
        kernels.load_diagonal(self.model)
        if self._pivots:
            right = self._factorize_with_pivots()
        else:
            factor.any_sign = not convex
            factorize_ldl(factor, system)
            system.factors, system.solve_function = factor, solve_ldl
            negative = np.count_nonzero(factor.pivot < 0) if factor.repaired else factor.negative
            right = convex or negative == self._rows
            if not right and (factor.repaired > 0 or negative < self._rows):
                self.turn_to_pivoting()
                return self.factorize(convex)
        if right and self.model.low_rank.rank > 0:
            self._solve_for_low_rank()
        return right

    def _factorize_with_pivots(self) -> bool:
        system, known = self.state.system, self._pivoted is not None
        if self._pivoted is None:
            entries = 2 * system.entries + system.n
            self._pivoted = (
                PivotedLDL(system.n, entries, is_ordered=True),
                Columns(system.n, entries),
            )
        ldl, matrix = self._pivoted
        kernels.expand_matrix(matrix, self.model)
        # A large system keeps its ordering by a loose threshold, since a strict one delays so many
        # pivots that the fill explodes. Refinement recovers the accuracy.
        threshold = PARAMETERS.pivot_thresholds[system.n > PARAMETERS.always_pivoted]
        positive = ldl.factorize(matrix, known, 1e-15, threshold)[0]
        ldl.factor.scale[:] *= self.model.work
        system.factors, system.solve_function = ldl.factor, solve_pivoted
        return positive >= system.n - self._rows

    def _solve_for_low_rank(self) -> None:
        """(20): one block solve, and one small inverse."""
        term, nodes, factor = self.model.low_rank, self.model.nodes, self._kkt.factor
        rank = term.rank
        N, images = (part[: rank * nodes].reshape(rank, nodes) for part in (term.N, term.images))
        images[:] = N
        if self._pivots or factor.border > 0:
            for image in images:
                (solve_pivoted if self._pivots else solve_ldl)(self.state.system.factors, image)
        else:
            solve_block(factor, images.ravel(), np.empty(LANES * nodes))
        with np.errstate(all="ignore"):
            small = np.nan_to_num(self._inverse_of_M + N @ images.T, posinf=0.0, neginf=0.0)
            term.core[: rank * rank] = -np.linalg.pinv(small, 1e-15).ravel()
