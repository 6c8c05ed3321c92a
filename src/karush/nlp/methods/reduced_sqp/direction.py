"""The search direction, and what one subproblem hands to the next."""

import numpy as np
from numpy.typing import NDArray

from karush.model.status import Status
from karush.nlp import deadline
from karush.nlp.deadline import once
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.methods.reduced_sqp.hessian import ReducedModel, Secant
from karush.nlp.methods.reduced_sqp.options import PARAMETERS, ReducedSQPOptions
from karush.nlp.methods.reduced_sqp.subproblem import ReducedQP
from karush.nlp.methods.reduced_sqp.surplus import Surplus
from karush.nlp.subproblems.hessians import first_curvature, secant_pair
from karush.nlp.subproblems.step import Step
from karush_kernels.compiler import Bytes
from karush_kernels.nlp.reduced.quasi_newton import copy_factor
from karush_kernels.qp.active import state as codes


class ReducedDirection:
    """`find` may be called again at one point: only `follow` changes H."""

    def __init__(self, evaluator: Evaluator, sample: Sample, options: ReducedSQPOptions) -> None:
        n, m = evaluator.n, evaluator.m
        self._evaluator, self._options = evaluator, options
        self.model = ReducedModel(n, m, options.range_space, options.self_scaling)
        self.qp = ReducedQP(evaluator, sample.jacobian, self.model.block, options.early_termination)
        self._surplus = Surplus(self.qp, self.model)
        self._last_free = np.zeros(n + 2 * m)  # The move after which each node last was.
        self._tracked: NDArray[np.int32] = np.zeros(0, np.int32)
        self._superbasics, self._basic = 0, np.zeros(0, bool)
        self.iterations = self._moves = 0
        self._room = PARAMETERS.first_room
        self.has_surplus = self._busy = self._posed = False
        self._jacobian = sample.jacobian
        self.forget(sample)

    def forget(self, sample: Sample) -> None:
        self._has_basis = False
        self._secant: Secant | None = None
        self._last_free.fill(0)
        self.model.reset(first_curvature(self._evaluator, sample))
        self._surplus.secants.clear()

    def restart(self, side: Bytes, hard_rows: int) -> None:
        """From this working set, with the H that there is."""
        self._side, self._hard_rows = side, hard_rows
        self._has_basis = False
        self._size, self._price = 1.0, PARAMETERS.prices[0]
        self._secant = None

    @np.errstate(all="ignore")
    def follow(self, old: Sample, new: Sample, step: Step, length: float, size: float) -> None:
        """Note a move, and the multipliers after it. The next `find` does the work."""
        evaluator, slacks = self._evaluator, np.zeros(self._evaluator.m)
        move, change = secant_pair(old, new, step.multiplier[evaluator.n :])
        self._secant = Secant(
            np.concatenate([move / evaluator.scale, slacks]),
            np.concatenate([change * evaluator.scale, slacks]),
            length,
        )
        self._surplus.secants.append(self._secant)
        if self.has_surplus and self.qp.overflowed and length < 1:  # R was too small for the QP.
            self._room = min(2 * self._room, self._options.max_superbasics)
        self._side, self._size = step.side, min(length * size, 1.0)
        first, last = PARAMETERS.prices
        self._price = min(10 * self._price, last) if self.qp.relaxed else first

    @once
    @np.errstate(all="ignore")
    def find(self, sample: Sample, unit: float) -> Step | Status:
        """The step, or why there is none."""
        self._linearize(sample)
        while (outcome := self._solve_slice(sample, unit)) is None:
            deadline.check()
        return outcome

    @once
    def _linearize(self, sample: Sample) -> None:
        """Bring B and R to this point."""
        self._begin_work(sample)
        if not self._has_basis:
            self._start_at(sample)
            if self.has_surplus:  # Otherwise the subproblem does this.
                self.qp.settle()
        elif self._secant is not None or sample.jacobian is not self._jacobian:
            self._carry_to(sample)
        else:
            return
        if self.has_surplus:
            self._surplus.plan(sample, self._loose() & (self.qp.space.slot < 0))
        self._jacobian, self._secant = sample.jacobian, None
        self._posed = False
        self._has_basis = True

    @once
    def _begin_work(self, sample: Sample) -> None:
        if self._busy:  # Ctrl-C or an update came in the midst of a change to B and R.
            self.forget(sample)
        self._busy = True

    @once
    def _solve_slice(self, sample: Sample, unit: float) -> Step | Status | None:
        self._busy = True
        outcome = self._solve(sample, unit)
        self._busy = False
        return outcome

    def _solve(self, sample: Sample, unit: float) -> Step | Status | None:
        qp = self.qp
        if not self._posed:
            qp.pose(sample, *self._tolerances(sample))
            if self.has_surplus:
                self._surplus.steer(sample)
        before, self._posed = qp.state.iterations, True
        status = qp.go_on()
        self.iterations += qp.state.iterations - before
        if status is Status.INFEASIBLE and not qp.relaxed:
            qp.relax(self._price * unit, self._hard_rows)
            return None
        self._posed = status is None
        if status is not Status.OPTIMAL:
            return status
        step = qp.step(sample)
        return self._surplus.review(step) if self.has_surplus else step

    def _tolerances(self, sample: Sample) -> tuple[float, float]:
        """Of feasibility and optimality, which follow the steps and the Jacobian's error."""
        evaluator = self._evaluator
        blur = 1e-9 if self._hard_rows else max(1e-9, 10 * evaluator.jacobian_error)
        feasibility = max(blur * self._size, 1e-14 * evaluator.size_of(sample.x))
        return feasibility, min(max(1e-7 * self._size, 1e-15), 1e-10)

    @once
    def _start_at(self, sample: Sample) -> None:
        self._tracked = self._tracked[:0]
        self.qp.close_slacks()
        self.qp.linearize(sample)
        self.qp.adopt(sample, self._side)
        self.has_surplus = False
        self._choose_mode()

    def _carry_to(self, sample: Sample) -> None:
        """Extend R while the old Z is at hand, change the Jacobian, and update R (§4.2.2)."""
        qp, s, model = self.qp, self.qp.space, self.model
        once(qp.close_slacks)()
        qp.settle()
        self._follow_freedom(sample)
        qp.settle()
        if self.has_surplus:
            return
        qp.improve_coordinates()
        recomputations = self._change_jacobian(sample)
        qp.settle()
        live = self._follow_Z(recomputations)
        if s.R.order > 0:
            model.split_by(s, live, orthogonal=False)
        if self._secant is not None:
            model.update(s, self._secant)
        model.keep(s)
        s.R.order = self._superbasics

    @once
    def _follow_freedom(self, sample: Sample) -> None:
        """Note the free nodes, and pass to or from limited memory as their number requires."""
        qp, had_surplus = self.qp, self.has_surplus
        self._moves += 1
        self._last_free[qp.side == codes.FREE] = self._moves
        self._choose_mode()
        if self.has_surplus:
            qp.linearize(sample)
        elif had_surplus:
            qp.side[qp.side == codes.TEMPORARY] = codes.FREE
            self._tracked = self._tracked[:0]
            qp.recompute_R()

    def _loose(self) -> NDArray[np.bool_]:
        """The nodes that would be superbasic, if R had no cap."""
        qp = self.qp
        loose = (qp.side == codes.TEMPORARY) | (qp.side == codes.FREE)
        if qp.overflowed:
            prices = qp.state.prices
            loose |= (np.abs(qp.side) == 1) & (qp.side * prices.multiplier < -prices.tolerance)
        return loose

    def _choose_mode(self) -> None:
        cap, count = self._options.max_superbasics, self._loose().sum() - self._evaluator.m
        self.has_surplus = bool(count > (0.8 * cap if self.has_surplus else cap))
        self.qp.space.most_superbasics = min(cap, self._room) if self.has_surplus else cap

    @once
    def _change_jacobian(self, sample: Sample) -> int:
        """Returns how often R had been computed afresh."""
        self._extend_R()
        self.qp.linearize(sample)
        if self.qp.space.R.order <= PARAMETERS.recomputed_order:
            self.qp.recompute_R()
        return self.qp.recomputations

    @once
    def _follow_Z(self, recomputations: int) -> NDArray[np.bool_]:
        """Make R that of the new Z. Returns the nodes that are basic or have a column in it."""
        qp, s = self.qp, self.qp.space
        if qp.recomputations > recomputations:  # As also after a repair of B.
            self._tracked = self._tracked[:0]
            self._extend_R()
        else:
            qp.follow_Z()
        self._tracked, self._basic = s.superbasic[: s.R.order].copy(), s.slot >= 0
        live = self._basic.copy()
        live[self._tracked] = True
        return live

    def _extend_R(self) -> None:
        """Add columns for the active nodes that were free last (§5.4.1)."""
        qp, s, order = self.qp, self.qp.space, self.qp.space.R.order
        unchanged = (
            0 < len(self._tracked) < s.R.room
            and order == self._superbasics
            and np.array_equal(s.superbasic[:order], self._tracked[:order])
            and np.array_equal(s.slot >= 0, self._basic)
        )
        if not unchanged:
            recent = np.flatnonzero((self._last_free > 0) & (np.abs(qp.side) == 1))
            most = min(self._options.recent, s.most_superbasics - order)
            qp.track(recent[np.argsort(-self._last_free[recent], kind="stable")[:most]])
        elif len(self._tracked) > order:
            copy_factor(s.R, self.model.block.R)
            s.superbasic[: s.R.order] = self._tracked
        self._superbasics = order
