"""Step 5 of Algorithm 2.1: interior-point iterations on the quadratic model."""

import math

from karush.nlp.evaluation.sample import Sample
from karush.nlp.methods.sqp_ipm.barrier_parameter import BarrierParameter
from karush.nlp.methods.sqp_ipm.newton import NewtonSystem
from karush_kernels.nlp.barrier import model as kernels
from karush_kernels.nlp.barrier import outer, steps
from karush_kernels.nlp.barrier.state import Iterate

_FIRST_SHIFT, _SHIFT_DECAY = 1e-3, 0.25
_SHIFT_GROWTHS = (5.0,) * 7 + (30.0,) * 40
_SHORT = 0.1  # A line search that ends below this length has found the model too bold.
_SINGULAR = 1e-2  # Of the first shift.
_ACCURACY, _FAILED = 1e-6, 1e4  # Of a solve, relative to the errors; and a miss of that by far.
# r in (10), over the objective's unit and over the multipliers. The violation shrinks by |y| / r.
_LEAST_PENALTY, _PENALTY_LEAD = 1e6, 1e3
_BOUNDARY_SHARE = 0.995  # τ in (12). It tends to 1 with μ.


class InnerIterations:
    """After `find_step`, the system's state holds the step, with its slacks and multipliers.

    A step is `bold` if it has correctors or several iterations. It may then fail to descend.
    """

    def __init__(self, system: NewtonSystem, barrier: BarrierParameter, convex: bool) -> None:
        self._system, self._barrier, self._convex = system, barrier, convex
        self._last_shift = self._least_shift = self._penalty = 0.0
        self.count, self.share, self.bold = 0, _BOUNDARY_SHARE, False

    def begin(self, at: Iterate, sample: Sample) -> None:
        kernels.begin_inner(self._system.model, at, sample.gradient, sample.c)
        kernels.find_residuals(self._system.model)

    def review_barrier(self, least_mu: float) -> None:
        state, barrier = self._system.state, self._barrier
        off_centre, unit = outer.off_centre(state, barrier.mu), self._system.model.unit
        barrier.review(self._error(), off_centre, state.mu, unit, least_mu)

    def find_step(self, most: int, least_mu: float, plain: bool) -> bool:
        """Follow `begin`. Returns whether a step was found, which if `plain` is not bold."""
        model, state, barrier = self._system.model, self._system.state, self._barrier
        least_penalty = _LEAST_PENALTY * model.unit * math.sqrt(model.n)
        self._penalty = max(self._penalty or least_penalty, _PENALTY_LEAD * model.pull)
        model.give, self.count, self.bold = model.violation / self._penalty, 0, False
        if not self._first_direction(least_mu, plain):
            return False
        enough = 0.1 * max(self._error(), barrier.mu)
        self.share = max(_BOUNDARY_SHARE, 1 - max(barrier.mu / model.unit, 1e-8))
        while True:
            steps.take_inner_step(model, self.share)
            kernels.find_residuals(model)
            self.count += 1
            self.bold |= self.count > 1
            solved = min(state.primal_step, state.dual_step) == 1 and self._error() <= enough
            centred = solved and outer.off_centre(state, barrier.mu) <= 5 * barrier.mu
            if plain or centred or self.count == most:
                return True
            model.give = model.violation / self._penalty
            if not (self._system.factorize(self._convex) and self._aim()):
                return True

    def learn(self, length: float) -> None:
        """After a step that had to be cut much, shift the next as a trust region would."""
        if length < _SHORT:
            least = max(3 * self._system.model.shift, 1e-2 * self._first_shift())
            self._least_shift = least / math.sqrt(length)
        elif length == 1 and self._least_shift > 0:
            self._least_shift *= 0.1 * (self._least_shift > 1e-4 * self._first_shift())

    @property
    def has_met_negative_curvature(self) -> bool:
        """Whether the last shift was more than a singular Hessian needs."""
        return self._system.model.shift > _SINGULAR * self._first_shift()

    def distrust(self) -> None:
        """Turn the next steps toward steepest descent."""
        self._least_shift = max(30 * self._least_shift, self._first_shift())

    def _error(self) -> float:
        model = self._system.model
        return model.unit * max(model.primal_error, model.dual_error)

    def _first_shift(self) -> float:
        model = self._system.model
        size = float((model.size / model.metric)[: model.n].max())
        return max(_FIRST_SHIFT * model.unit / size / size, 1e-200)

    def _first_direction(self, least_mu: float, plain: bool) -> bool:
        """Raise the shift until the inertia is right, and the system can be solved."""
        system, model = self._system, self._system.model
        model.shift, free = self._least_shift, self._barrier.free and model.sides > 0
        for tries, growth in enumerate(_SHIFT_GROWTHS):
            if system.factorize(self._convex):
                if self._probe_and_correct(least_mu, plain) if free else self._aim():
                    self._last_shift = model.shift or self._last_shift
                    return True
                kernels.find_residuals(model)
                if system.turn_to_pivoting():
                    continue
            first = _SHIFT_DECAY * self._last_shift or self._first_shift()
            model.shift = max(
                model.shift * (2.0 if tries < 4 and self._last_shift else growth), first
            )
        return False

    def _prepare(self) -> None:
        model = self._system.model
        error = min(max(self._error(), self._system.state.mu) / model.unit, 1e6)
        kernels.prepare_solves(model, max(_ACCURACY * error, 1e-15))

    def _aim(self) -> bool:
        self._prepare()
        return steps.aim_at(self._system.model, self._barrier.mu) <= _FAILED

    def _probe_and_correct(self, least_mu: float, plain: bool) -> bool:
        model = self._system.model
        self._prepare()
        miss, share = steps.probe(model)
        if not miss <= _FAILED:
            return False
        self._barrier.follow_probe(share, model.state.mu, self._error(), model.unit, least_mu)
        steps.correct_probe(model, self._barrier.mu, not plain)
        self.bold = not plain
        return True
