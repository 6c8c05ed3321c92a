"""Filter SQP's line search, in x alone."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from karush.model.status import Status
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.acceptance import SMALL_STEP, Globalization
from karush.nlp.globalization.backtracking import Backtracking
from karush.nlp.subproblems.step import Step
from karush.nlp.termination.violation import Violation
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.vectors import move, scaled_size

Corrector = Callable[[Sample, Step, Sample], Step | Status]  # The start, a step, and its end.


class Trial(NamedTuple):
    sample: Sample
    step: Step
    length: float
    violation: float
    objective: float
    corrected: bool


class LineSearch(Backtracking[Trial]):
    """`trials` holds the x, violation and objective of each point that the last search tried."""

    small_step, most_corrections = SMALL_STEP, 4

    def __init__(
        self,
        evaluator: Evaluator,
        violation: Violation,
        acceptance: Globalization,
        corrector: Corrector | None,
    ) -> None:
        self._evaluator, self._violation, self._acceptance = evaluator, violation, acceptance
        self._corrector = corrector
        self.trials: list[tuple[Floats, float, float]] = []

    def acceptable_points(self, start: Sample, step: Step, size: float) -> Iterator[Trial]:
        self._start, self._step, self.trials = start, step, []
        return self._backtrack(size, 0.0)

    def _try(self, length: float, corrected: Step | None = None) -> Trial:
        evaluator, x, step = self._evaluator, self._start.x.copy(), corrected or self._step
        move(x, length, step.p, step.side, evaluator.lower, evaluator.upper)
        sample = evaluator.probe(x, (OverflowError,))
        violation = math.nan if sample.fault else self._violation.of(sample.c)
        self.trials.append((x, violation, sample.f))
        return Trial(sample, step, length, violation, sample.f, corrected is not None)

    def _needs_correction(self, whole: Trial) -> bool:
        return self._corrector is not None and 0 < whole.violation >= self._acceptance.ray.violation

    def _correct(self, trial: Trial) -> Trial | None:
        """A correction longer than the step itself is no longer of second order."""
        assert self._corrector is not None
        step, first = self._corrector(self._start, trial.step, trial.sample), self._step.p
        if not isinstance(step, Step) or self._norm(step.p - first) > self._norm(first):
            return None
        return self._try(1.0, step)

    def _norm(self, p: Floats) -> float:
        return scaled_size(p, self._evaluator.scale)
