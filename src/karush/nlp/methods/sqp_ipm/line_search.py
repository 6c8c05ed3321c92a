"""Step 6 of Algorithm 2.1: a line search toward the inner iterate, with its correction."""

import numpy as np

from karush.model.result import Ending
from karush.nlp.deadline import once
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.acceptance import SMALL_STEP, AugmentedLagrangian, Globalization, Ray
from karush.nlp.globalization.backtracking import Backtracking, Take, Trial
from karush.nlp.methods.sqp_ipm.options import PARAMETERS
from karush_kernels.compiler import Floats
from karush_kernels.nlp.barrier import outer, steps
from karush_kernels.nlp.barrier.state import BarrierIterate, BarrierModel

BarrierTrial = Trial[BarrierIterate]


class BarrierSearch(Backtracking[BarrierIterate]):
    small_step = PARAMETERS.small_step
    most_corrections = PARAMETERS.most_corrections

    def __init__(
        self, evaluator: Evaluator, model: BarrierModel, acceptance: Globalization
    ) -> None:
        self._evaluator, self._model, self._acceptance = evaluator, model, acceptance
        self._lagrangian = isinstance(acceptance, AugmentedLagrangian)

    def _measure(self, at: BarrierIterate, sample: Sample) -> tuple[float, float, float]:
        violation, logarithms, work = outer.measure(self._model, at, sample.c)
        objective = sample.f - self._mu * logarithms
        return violation, objective + work if self._lagrangian else objective, work

    @once
    def aim(
        self, at: BarrierIterate, sample: Sample, mu: float, last_mu: float, noise: float
    ) -> bool:
        """Returns whether the step promises less of the barrier function or of the violation."""
        if mu != last_mu and self._model.sides:
            self._acceptance.forget()
        model, self._at, self._start, self._mu = self._model, at, sample, mu
        violation, objective, work = self._measure(at, sample)
        slope, new_work, change, self.size = outer.slopes(model, at, mu)
        drop = max(violation - model.violation, 0.0)
        curvature = (new_work * drop / violation if drop else 0.0) - slope
        descends = slope < 0 or (drop > 0 and curvature >= 0)
        if self._lagrangian:
            slope += new_work - work + change
        # Only an inexact solve raises the linearized violation, and f then moves by y times that.
        missed = min(max(model.violation - violation, 1e-14), SMALL_STEP)
        rounding = 1e-15 * (abs(sample.f) + mu * model.sides)
        noise = max(noise, rounding + model.multiplier_norm * missed)
        self._acceptance.aim(Ray(violation, objective, slope, curvature, drop, model.unit, noise))
        return descends

    @once
    def _try(self, length: float, corrected: bool = False) -> BarrierTrial:
        model, at = self._model, BarrierIterate(*self._at.sizes)
        outer.move(at, model, self._at, length)
        sample = self._evaluator.sample(at.level[: model.n].copy())
        violation, objective, _ = (np.nan,) * 3 if sample.fault else self._measure(at, sample)
        return Trial(at, sample, length, violation, objective, corrected)

    def search(
        self, share: float | None, shortest: float, take: Take[BarrierIterate]
    ) -> Ending | bool:
        """A correction goes this `share` of the way to the boundary. With None, there is none."""
        self._share = share
        return self._backtrack(self.size, shortest, take)

    def _needs_correction(self, whole: BarrierTrial) -> bool:
        expected = max(2 * self._model.violation, self._acceptance.ray.violation)
        return self._share is not None and whole.violation > expected

    def _take_corrected(self, trial: BarrierTrial, take: Take[BarrierIterate]) -> Ending | bool:
        """Corrections move the inner iterate, which shorter steps need back."""
        state, kept = self._model.state, self._begin_corrections()
        if not (outcome := super()._take_corrected(trial, take)):
            state.level[:], state.slack[:] = kept
        return outcome

    @once
    def _begin_corrections(self) -> tuple[Floats, Floats]:
        self._made_up = np.zeros_like(self._start.c)
        return self._model.state.level.copy(), self._model.state.slack.copy()

    def _correct(self, trial: BarrierTrial) -> BarrierTrial | None:
        return self._try(1.0, True) if self._correct_inner_iterate(trial.sample) else None

    @once
    def _correct_inner_iterate(self, end: Sample) -> bool:
        assert self._share is not None
        start = self._start
        remainder = end.c - start.c - start.jacobian.times(end.x - start.x)
        change, self._made_up = remainder - self._made_up, remainder
        return steps.correct_curvature(self._model, change, self._share) <= 1
