"""Step 6 of Algorithm 2.1: a line search toward the inner iterate, with its correction."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.acceptance import Globalization, Ray
from karush.nlp.globalization.backtracking import Backtracking
from karush.nlp.globalization.merits import AugmentedLagrangian
from karush_kernels.nlp.barrier import outer, steps
from karush_kernels.nlp.barrier.state import Iterate, Model


class BarrierTrial(NamedTuple):
    at: Iterate
    sample: Sample
    length: float
    violation: float
    objective: float  # With the barrier.
    corrected: bool


class BarrierSearch(Backtracking[BarrierTrial]):
    small_step, most_corrections = 1e-9, 3

    def __init__(self, evaluator: Evaluator, model: Model, acceptance: Globalization) -> None:
        self._evaluator, self._model, self._acceptance = evaluator, model, acceptance
        self._lagrangian = isinstance(acceptance, AugmentedLagrangian)

    def _measure(self, at: Iterate, sample: Sample) -> tuple[float, float, float]:
        violation, logarithms, work = outer.measure(self._model, at, sample.c)
        return violation, sample.f - self._mu * logarithms + self._lagrangian * work, work

    def aim(self, at: Iterate, sample: Sample, mu: float, noise: float) -> bool:
        """Returns whether the step promises less of the barrier function or of the violation."""
        model, self._at, self._start, self._mu = self._model, at, sample, mu
        violation, objective, work = self._measure(at, sample)
        slope, new_work, change, self.size = outer.slopes(model, at, mu)
        drop = max(violation - model.violation, 0.0)
        curvature = (new_work * drop / violation if drop else 0.0) - slope
        descends = slope < 0 or (drop > 0 and curvature >= 0)
        if self._lagrangian:
            slope += new_work - work + change
        noise = max(noise, 1e-15 * (abs(sample.f) + model.pull * 10 + mu * model.sides))
        self._acceptance.aim(Ray(violation, objective, slope, curvature, drop, model.unit, noise))
        return descends

    def _try(self, length: float, corrected: bool = False) -> BarrierTrial:
        model, at = self._model, Iterate(*self._at.sizes)
        outer.move(at, model, self._at, length)
        sample = self._evaluator.sample(at.level[: model.n].copy())
        violation, objective, _ = (np.nan,) * 3 if sample.fault else self._measure(at, sample)
        return BarrierTrial(at, sample, length, violation, objective, corrected)

    def acceptable_points(self, share: float | None, shortest: float) -> Iterator[BarrierTrial]:
        """A correction goes this `share` of the way to the boundary. With None, there is none."""
        self._share = share
        return self._backtrack(self.size, shortest)

    def _needs_correction(self, whole: BarrierTrial) -> bool:
        expected = max(2 * self._model.violation, self._acceptance.ray.violation)
        return self._share is not None and whole.violation > expected

    def _corrected(self, trial: BarrierTrial) -> Iterator[BarrierTrial]:
        """Corrections move the inner iterate, which shorter steps need back."""
        state, self._made_up = self._model.state, np.zeros_like(self._start.c)
        kept = state.level.copy(), state.slack.copy()
        yield from super()._corrected(trial)
        state.level[:], state.slack[:] = kept

    def _correct(self, trial: BarrierTrial) -> BarrierTrial | None:
        assert self._share is not None
        start = self._start
        bend = trial.sample.c - start.c - start.jacobian.times(trial.sample.x - start.x)
        if not steps.correct_bend(self._model, bend - self._made_up, self._share) <= 1:
            return None
        self._made_up = bend
        return self._try(1.0, True)
