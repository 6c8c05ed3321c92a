"""Step 5 of Algorithm 2.1: interior-point iterations on the quadratic model."""

import math

from karush.nlp import deadline
from karush.nlp.deadline import once
from karush.nlp.evaluation.sample import Sample
from karush.nlp.methods.sqp_ipm.barrier_parameter import BarrierParameter
from karush.nlp.methods.sqp_ipm.newton import NewtonSystem
from karush.nlp.methods.sqp_ipm.options import PARAMETERS
from karush.nlp.subproblems.inertia_correction import SHORT_STEP, InertiaCorrection
from karush_kernels.nlp.barrier import model as kernels
from karush_kernels.nlp.barrier import outer, steps
from karush_kernels.nlp.barrier.state import BarrierIterate


class InnerIterations:
    """After `find_step`, the system's state holds the step, with its slacks and multipliers.

    A step `is_corrected` if it has correctors or several iterations. It may then fail to descend.
    """

    def __init__(self, system: NewtonSystem, barrier: BarrierParameter, convex: bool) -> None:
        self._system, self._barrier, self._convex = system, barrier, convex
        self._inertia = InertiaCorrection(PARAMETERS.shifts)
        self._penalty, self.count = 0.0, 0
        self._was_curved = False

    @once
    def begin(self, at: BarrierIterate, sample: Sample) -> None:
        """Steps 3 and 4: the penalty, and a first inner iterate with no step."""
        model = self._system.model
        kernels.begin_inner(model, at, sample.gradient, sample.c)
        kernels.find_residuals(model)
        chain = max(model.m / PARAMETERS.short_chain, 1) ** 2  # As the condition of J J' may grow.
        least = self._penalty or chain * PARAMETERS.least_penalty * model.unit * math.sqrt(model.n)
        self._penalty = max(least, chain * PARAMETERS.penalty_lead * model.multiplier_norm)
        model.regularization = model.violation / self._penalty
        self.count, self.is_corrected = 0, False

    @once
    def review_barrier(self, least_mu: float) -> None:
        state, barrier = self._system.state, self._barrier
        off_centre, unit = outer.off_centre(state, barrier.mu), self._system.model.unit
        barrier.review(self._error(), off_centre, unit, least_mu)

    @once
    def find_step(self, most: int, plain: bool) -> bool:
        """Returns whether a step was found. A `plain` one has no correctors."""
        if not self._first_direction(plain):
            return False
        while not self._take_inner_step(most) and self._next_direction():
            pass
        return True

    @once
    def find_plain_step(self, at: BarrierIterate, sample: Sample) -> bool:
        """One Newton step, in place of a corrected one that has failed."""
        if not once(bool)(self.is_corrected):  # As it was before `begin`.
            return False
        self.begin(at, sample)
        return self.find_step(1, True)

    @once
    def _first_direction(self, plain: bool) -> bool:
        """Raise the shift until the inertia is right, and the system can be solved."""
        model, inertia = self._system.model, self._inertia
        if not self._try_shift(inertia.least, plain):
            shifts = inertia.larger_shifts(self._typical_shift())
            if not any(self._try_shift(shift, plain) for shift in shifts):
                return False
        inertia.last = model.shift or inertia.last
        self._enough = 0.1 * max(self._error(), self._barrier.mu)
        self.share = max(PARAMETERS.boundary_share, 1 - max(self._barrier.mu / model.unit, 1e-8))
        return True

    @once
    def _try_shift(self, shift: float, plain: bool) -> bool:
        system, model = self._system, self._system.model
        model.shift = shift
        while self._factorize():
            if (
                self._probe_and_correct(plain)
                if self._barrier.free and model.sides
                else self._aim()
            ):
                return True
            kernels.find_residuals(model)
            if not system.turn_to_pivoting():
                break
        return False

    @once
    def _take_inner_step(self, most: int) -> bool:
        """Steps 5(c) and 5(d). Returns whether it was the last."""
        model, state, mu = self._system.model, self._system.state, self._barrier.mu
        steps.take_inner_step(model, self.share, self._is_curved)
        kernels.find_residuals(model)
        self.count += 1
        self.is_corrected |= self.count > 1
        is_solved = min(state.primal_step, state.dual_step) == 1 and self._error() <= self._enough
        is_centred = is_solved and outer.off_centre(state, mu) <= PARAMETERS.solved * mu
        return is_centred or self.count == most

    @once
    def _next_direction(self) -> bool:
        self._system.model.regularization = self._system.model.violation / self._penalty
        return self._factorize() and self._aim()

    def _factorize(self) -> bool:
        deadline.check()
        return self._system.factorize(self._convex)

    def learn(self, length: float) -> None:
        """After a step that had to be cut much, shift the next as a trust region would."""
        self._was_curved = self._is_curved or length < 1
        if length < SHORT_STEP:
            least = max(3 * self._system.model.shift, 1e-2 * self._typical_shift())
            self._inertia.least = least / math.sqrt(length)
        elif length == 1 and self._inertia.least > 0:
            self._inertia.follow_full_step(self._typical_shift())

    def follow_stall(self) -> None:
        self._inertia.follow_stall(self._typical_shift())

    @property
    def has_met_negative_curvature(self) -> bool:
        """Whether the last shift was more than a singular Hessian needs."""
        return self._system.model.shift > 1e-2 * self._typical_shift()

    @property
    def _is_curved(self) -> bool:
        """Whether a step has ever been shifted, or cut by the line search."""
        return self._was_curved or self._system.model.shift > 0

    def _error(self) -> float:
        model = self._system.model
        return model.unit * max(model.primal_error, model.dual_error)

    def _typical_shift(self) -> float:
        model = self._system.model
        size = float((model.size / model.metric)[: model.n].max())
        return max(PARAMETERS.typical_shift * model.unit / size / size, 1e-200)

    def _prepare(self) -> None:
        model = self._system.model
        error = min(max(self._error(), self._system.state.mu) / model.unit, 1e6)
        kernels.prepare_solves(model, max(PARAMETERS.accuracy * error, 1e-15))

    def _aim(self) -> bool:
        self._prepare()
        return steps.aim_at(self._system.model, self._barrier.mu) <= PARAMETERS.failed_solve

    def _probe_and_correct(self, plain: bool) -> bool:
        model = self._system.model
        self._prepare()
        miss, share = steps.probe(model)
        if not miss <= PARAMETERS.failed_solve:
            return False
        self._barrier.follow_probe(share, model.state.mu)
        least = PARAMETERS.least_probe[self._is_curved]
        plain |= min(model.state.primal_step, model.state.dual_step) < least
        steps.correct_probe(model, self._barrier.mu, not plain)
        self.is_corrected = not plain
        return True
