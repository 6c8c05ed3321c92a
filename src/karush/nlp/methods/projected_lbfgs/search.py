"""The line search along the projection of a direction onto the bounds."""

from typing import NamedTuple

import numpy as np

from karush.nlp.deadline import once
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.acceptance import ARMIJO, Ray, is_worth_trying, shortening
from karush.nlp.methods.projected_lbfgs.options import PARAMETERS
from karush_kernels.compiler import Floats
from karush_kernels.nlp.projected.memory import project_step


class Trial(NamedTuple):
    sample: Sample
    length: float
    ray: Ray  # Its slope is that of the chord to this point, for a length of 1.


class ProjectedSearch:
    """It goes by values, and takes a gradient only at its end or where rounding hides the fall."""

    def __init__(
        self, evaluator: Evaluator, start: Sample, direction: Floats, unit: float, noise: float
    ) -> None:
        self._evaluator, self._start, self._direction = evaluator, start, direction
        self._unit, self._noise = unit, noise

    @once
    def find(self) -> Trial | None:
        """An acceptable point, with its gradient."""
        size = self._evaluator.relative_size(self._direction, self._start.x)
        if not 0 < size < np.inf:
            return None
        longest = PARAMETERS.longest / size
        length = first = min(1.0, longest)
        while is_worth_trying(length, size, 0.0):
            trial = self._try(length)
            if self._passes(trial, length < first):
                furthest = self._extended(trial, longest) if length == first else trial
                for candidate in furthest, trial:
                    if self._evaluator.differentiate(candidate.sample):
                        return candidate
            length *= shortening(trial.ray, 1.0, trial.sample.f)
        return None

    @once
    def _try(self, length: float) -> Trial:
        """Bounds may bend the step uphill, and then it is not worth a value."""
        evaluator, start, x = self._evaluator, self._start, np.empty(self._evaluator.n)
        slope = project_step(x, start.x, length, self._direction, start.gradient, *evaluator.bounds)
        sample = evaluator.probe(x, (OverflowError,)) if slope < 0 else start
        return Trial(sample, length, Ray(0.0, start.f, slope, 0.0, 0.0, self._unit, self._noise))

    def _passes(self, trial: Trial, is_shortened: bool) -> bool:
        """Armijo's test. Where rounding hides the fall, the slopes at both ends stand for it.

        A shortened step must then also show curvature, or a wrong gradient would creep uphill.
        """
        start, end, ray = self._start, trial.sample, trial.ray
        if end is start or end.fault:
            return False
        if end.f - start.f <= ARMIJO * ray.slope:
            return True
        if not (self._is_hidden(trial) and self._evaluator.differentiate(end)):
            return False
        with np.errstate(all="ignore"):
            share = 0.5 + 0.5 * float(end.gradient @ (end.x - start.x)) / ray.slope
        return share >= ARMIJO and not (is_shortened and share > PARAMETERS.straight)

    def _is_hidden(self, trial: Trial) -> bool:
        ray = trial.ray
        return ray.explains(0.0, max(trial.sample.f, ray.objective - ray.slope))

    def _extended(self, trial: Trial, longest: float) -> Trial:
        """Go on while f falls as its slope says, as such a step would show no curvature."""
        while self._is_straight(trial) and (length := PARAMETERS.growth * trial.length) <= longest:
            further = self._try(length)
            if further.sample.fault or not further.sample.f < trial.sample.f:
                break
            trial = further
        return trial

    def _is_straight(self, trial: Trial) -> bool:
        fall = trial.sample.f - self._start.f
        return fall < PARAMETERS.straight * trial.ray.slope and not self._is_hidden(trial)
