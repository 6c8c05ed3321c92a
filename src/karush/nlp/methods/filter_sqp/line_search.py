"""Filter SQP's line search, in x alone."""

import math
from collections.abc import Callable

from karush.model.result import Ending
from karush.model.status import Status
from karush.nlp.deadline import once
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.acceptance import SMALL_STEP, Globalization
from karush.nlp.globalization.backtracking import Backtracking, Take, Trial
from karush.nlp.methods.filter_sqp.options import PARAMETERS
from karush.nlp.subproblems.step import Step
from karush.nlp.termination.violation import ViolationNorm
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.vectors import move, scaled_size

Corrector = Callable[[Sample, Step, Sample], Step | Status]  # The start, a step, and its end.


class LineSearch(Backtracking[Step]):
    """`trials` holds the x, violation and objective of each point that the last search tried."""

    small_step = SMALL_STEP
    most_corrections = PARAMETERS.most_corrections

    def __init__(
        self,
        evaluator: Evaluator,
        violation: ViolationNorm,
        acceptance: Globalization,
        corrector: Corrector | None,
    ) -> None:
        self._evaluator, self._violation, self._acceptance = evaluator, violation, acceptance
        self._corrector = corrector

    def aim(self, start: Sample, step: Step) -> None:
        self._start, self._step = start, step
        self.trials: list[tuple[Floats, float, float]] = []

    def search(self, size: float, take: Take[Step]) -> Ending | bool:
        return self._backtrack(size, 0.0, take)

    @once
    def _try(self, length: float, corrected: Step | None = None) -> Trial[Step]:
        evaluator, x, step = self._evaluator, self._start.x.copy(), corrected or self._step
        move(x, length, step.p, step.side, evaluator.lower, evaluator.upper)
        sample = evaluator.probe(x, (OverflowError,))
        violation = math.nan if sample.fault else self._violation.of(sample.c)
        self.trials.append((x, violation, sample.f))
        return Trial(step, sample, length, violation, sample.f, corrected is not None)

    def _needs_correction(self, whole: Trial[Step]) -> bool:
        return self._corrector is not None and 0 < whole.violation >= self._acceptance.ray.violation

    def _correct(self, trial: Trial[Step]) -> Trial[Step] | None:
        """The corrected point, unless the correction is longer than the step itself."""
        assert self._corrector is not None
        step, first = self._corrector(self._start, trial.move, trial.sample), self._step.p
        scale = self._evaluator.scale
        if isinstance(step, Step) and scaled_size(step.p - first, scale) <= scaled_size(
            first, scale
        ):
            return self._try(1.0, step)
        return None
