"""The null-space method as reduced-Hessian SQP wants it: its basis and R outlast the matrix."""

import numpy as np
from numpy.typing import NDArray

from karush.linalg import cholesky
from karush.model import storage
from karush.model.pattern import Matrix, Pattern
from karush.model.status import Status
from karush.nlp import deadline
from karush.nlp.deadline import once
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.methods.reduced_sqp.options import PARAMETERS
from karush.nlp.subproblems.elastic_steps import VERDICTS, steps_in_a_slice
from karush.nlp.subproblems.step import Step
from karush.qp.methods.active_set.null_space.workspace import NullSpaceOptions, NullSpaceWorkspace
from karush.solving.start import Start
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.nlp.common.subproblem import load_model
from karush_kernels.nlp.common.vectors import choose_row_weights
from karush_kernels.nlp.reduced.coordinates import improve_coordinates, track
from karush_kernels.nlp.reduced.product import multiply_by_model
from karush_kernels.nlp.reduced.transport import follow_Z
from karush_kernels.qp.active import exchange
from karush_kernels.qp.active import state as codes
from karush_kernels.qp.null_space import basis
from karush_kernels.qp.null_space.exchanges import drop_superbasic
from karush_kernels.qp.null_space.reduced_model import ReducedHessian
from karush_kernels.qp.null_space.state import FACTOR_B, FACTOR_R
from karush_kernels.sparse.columns import Columns

_FAINTEST = 1e-12  # Times σ: any curvature at all counts.
_HUGE = 1e150


def _problem_like(jacobian: Matrix) -> Problem:
    n = jacobian.pattern.shape[1]
    no_hessian = Matrix(Pattern(jacobian.pattern.keys[:0], n, n), np.zeros(0))
    return storage.problem_with_patterns(no_hessian, jacobian)


class ReducedQP(NullSpaceWorkspace):
    """Its variables are the step, and each constraint's slack, which is 0 until `relax`."""

    def __init__(
        self, evaluator: Evaluator, jacobian: Matrix, model: ReducedHessian, stop_early: bool
    ) -> None:
        n, m = evaluator.n, evaluator.m
        self._evaluator, self._problem = evaluator, _problem_like(jacobian)
        self._pattern: Pattern | None = jacobian.pattern
        options = NullSpaceOptions(stop_at_stationary=stop_early)
        super().__init__(self._problem, options, np.zeros(n + m), m)
        self.space.model, self.space.product = model, multiply_by_model
        self.state.scale[:n], self.state.cost_scale = evaluator.scale, 1.0
        self.slacks, self.rows = slice(n, n + m), slice(n + m, None)
        self.state.prices.side[self.slacks] = codes.LOCKED
        self.state.lower[:] = self.state.upper[:] = 0.0
        self._slice = steps_in_a_slice(n + m + len(jacobian.values))
        self.recomputations = 0
        self.relaxed = self.overflowed = False

    @property
    def side(self) -> Bytes:
        return self.state.prices.side

    def linearize(self, sample: Sample) -> None:
        """Take a new Jacobian. The basis and R stay, as long as B is sound."""
        jacobian, state, s = sample.jacobian, self.state, self.space
        if jacobian.pattern is not self._pattern:
            self._pattern, self._problem = None, _problem_like(jacobian)
            entries, m = len(jacobian.values), self._evaluator.m
            state.matrix = Columns(state.count, 2 * entries + state.count + 2 * m + 1)
            self._columns = Columns(m, entries + 2 * m + 1)
            self._pattern = jacobian.pattern  # Only now that all has room, should Ctrl-C come.
        self._problem.value[:] = jacobian.values
        self._scale_rows(sample)
        self.load_matrix(self._problem)
        basis.find_A(s)
        s.linear, s.column_of, self.repairs = 0, -1, 0
        self.request_factorization()

    def _scale_rows(self, sample: Sample) -> None:
        evaluator, scale = self._evaluator, self.state.scale
        excess = evaluator.excess(sample.c)
        weight, room = np.empty(evaluator.m), np.abs(excess) * (0.1 / evaluator.reach(sample.x))
        choose_row_weights(weight, room, evaluator.scale, *sample.jacobian.arrays)
        old = scale[self.rows]
        drift = PARAMETERS.drift
        drifted = (weight > drift * old) | (old > drift * weight) | (self.factorizations == 0)
        if drifted.any():
            s, factor = self.space, np.ones(len(scale))
            factor[self.rows][drifted] = old[drifted] / weight[drifted]
            cholesky.scale_columns(s.R, factor[s.superbasic[: s.R.order]])
            old[drifted] = weight[drifted]
            scale[self.slacks] = 1 / old

    def adopt(self, sample: Sample, side: Bytes) -> None:
        """Choose a basis for this working set."""
        self._load_vectors(sample)
        limit = np.where(side > 0, self._problem.upper, self._problem.lower)
        side = np.where(np.isfinite(limit), side, 0)  # A guess may name a bound that is not there.
        self.take(Start(None, None, side), self._problem)
        self.overflowed = False

    def _load_vectors(self, sample: Sample) -> None:
        limits = self._evaluator.lower, self._evaluator.upper
        load_model(self._problem, 1.0, sample.gradient, sample.x, sample.c, *limits)
        exchange.load_vectors(self.state, self._problem)

    @once
    def settle(self) -> None:
        """Do all the factorizations that are due for B and R."""
        self.state.curvature[:] = _FAINTEST * self.space.model.sigma
        while self.space.due:
            if not self._catch_up():
                deadline.check()

    def recompute_R(self) -> None:
        self.space.built, self.space.due = 0, self.space.due | FACTOR_R

    def _factorize_reduced_hessian(self) -> bool:
        self.recomputations += 1
        return super()._factorize_reduced_hessian()

    def _make_room(self) -> None:
        """At the cap, end if the point is feasible, or else drop the newest superbasic."""
        s = self.space
        if s.R.order < s.most_superbasics:
            super()._make_room()
        elif self.state.infeasibilities == 0:
            self.overflowed = True
        else:
            self.side[s.superbasic[s.R.order - 1]] = codes.TEMPORARY
            drop_superbasic(s, s.R.order - 1)

    def improve_coordinates(self) -> None:
        for _ in range(4):
            is_unfinished = self._exchange_coordinates()
            self.settle()
            if not is_unfinished:
                return

    @once
    def _exchange_coordinates(self) -> bool:
        improve_coordinates(self.space)
        return bool(self.space.due)

    def follow_Z(self) -> None:
        work = np.empty((2, self.space.R.order))
        follow_Z(self.space, PARAMETERS.R_error, PARAMETERS.R_corrections, *work)

    def track(self, nodes: NDArray[np.intp]) -> None:
        s = self.space
        while s.R.order + len(nodes) >= s.R.room:
            s.R = cholesky.grown_factor(s.R, len(nodes))
        track(s, nodes.astype(np.int32))

    def pose(self, sample: Sample, feasibility: float, optimality: float) -> None:
        """Begin a subproblem, with the superbasics at 0."""
        state = self.state
        self.close_slacks()
        self._load_vectors(sample)
        np.clip(0.0, state.lower, state.upper, out=state.limits.value)
        slopes = np.abs(state.q)  # A steep one into a bound must loosen nothing.
        free = slopes[self.side[: state.n] == codes.FREE].max(initial=0.0) / (slopes.max() or 1.0)
        state.feasibility, state.optimality = feasibility, max(optimality * free, 1e-15)
        self._begin()

    def _begin(self) -> None:
        self.state.curvature[:] = _FAINTEST * self.space.model.sigma
        self.begin(self._problem)
        self._stationary_points, self.overflowed = 0, False

    def row_moves(self, sample: Sample, move: Floats) -> Floats:
        """J times a move, both scaled."""
        scale = self._evaluator.scale
        return self.state.scale[self.rows] * sample.jacobian.times(scale * move[: len(scale)])

    def relax(self, penalty: float, hard: int) -> None:
        """Open the violated constraints' slacks, but for the last `hard`, at this unit price."""
        state, slacks = self.state, self.slacks
        lower, upper = state.lower[self.rows], state.upper[self.rows]
        sense = np.select([lower > 0, upper < 0], [1.0, -1.0])
        first = len(sense) - hard
        sense[first:] = 0.0
        lower[first:], upper[first:] = np.minimum(lower[first:], 0), np.maximum(upper[first:], 0)
        state.lower[slacks] = np.where(sense < 0, -np.inf, 0.0)
        state.upper[slacks] = np.where(sense > 0, np.inf, 0.0)
        state.q[slacks] = penalty * sense
        self.relaxed = True
        self._begin()

    def close_slacks(self) -> None:
        """Fix the slacks at 0 again. One that is basic leaves its place to its row's node."""
        if not self.relaxed:
            return
        state, slot, slacks, rows = self.state, self.space.slot, self.slacks, self.rows
        if (self.side[slacks] == codes.FREE).any():
            basic = slot[slacks] >= 0
            self.side[rows][basic], slot[rows][basic] = codes.FREE, 0
            self.space.due |= FACTOR_B
            self.recompute_R()
        self.side[slacks], slot[slacks] = codes.LOCKED, -1
        state.lower[slacks] = state.upper[slacks] = state.q[slacks] = 0.0
        self.relaxed = False

    def _is_in_range(self) -> bool:
        """Whether its products stay finite, which the null-space iteration takes for granted."""
        state = self.state
        entries = state.matrix.value[: state.matrix.start[state.count]]
        parts = state.q, state.limits.value, entries, self.space.model.sigma
        sizes = [np.abs(part).max(initial=0.0) for part in parts]
        sizes += state.lower.max(initial=0.0), -state.upper.min(initial=0.0)
        sizes += state.feasibility, state.optimality
        return all(size <= _HUGE for size in sizes)

    def go_on(self) -> Status | None:
        """Take one slice of iterations. An early end counts as optimal."""
        if not self._is_in_range():
            return Status.INACCURATE
        outcome = self.advance(self._slice)
        if self.paused:
            self._stationary_points += 1
        if self.overflowed or self._stationary_points > PARAMETERS.releases:
            return Status.OPTIMAL
        if self.state.iterations > 1000 + 20 * self.state.count:
            return Status.ITERATION_LIMIT
        return VERDICTS.get(outcome)

    def step(self, sample: Sample) -> Step:
        point, state = Point(self._evaluator.n, self._evaluator.m), self.state
        exchange.publish(state, point)
        value, n = state.limits.value, state.n
        # The multipliers of all nodes give g + Hp, since A times the nodes' values is 0.
        curvature = -float(value @ state.prices.multiplier + value[:n] @ state.q)
        slope = float(sample.gradient @ point.x)
        return Step(point.x, point.multiplier, point.side, slope, max(curvature, 0.0))

    def partition(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The basic and the superbasic nodes, with the constraints numbered after the variables."""
        kept = np.r_[: self.slacks.start, self.slacks.stop : self.state.count]
        basic, side = self.space.slot[kept] >= 0, self.side[kept]
        free = (side == codes.FREE) | (side == codes.TEMPORARY)
        return np.flatnonzero(basic), np.flatnonzero(free & ~basic)
