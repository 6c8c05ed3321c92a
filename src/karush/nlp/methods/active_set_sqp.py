"""What the SQP methods with an active-set subproblem do before and after a line search."""

from abc import abstractmethod

import numpy as np

from karush.model.result import Ending
from karush.nlp.evaluation.sample import Sample
from karush.nlp.methods.base import NEAR, NLPMethod
from karush.nlp.subproblems.step import Step
from karush.nlp.termination import messages
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point

_SHORT_STEP = 1e-3  # Relative to x.


class ActiveSetSQP(NLPMethod):
    @abstractmethod
    def _jump(self, further: Sample, step: Step) -> Ending | None:
        """Move to a point that no line search has found."""

    def _size_of(self, step: Step) -> float:
        return self._evaluator.relative_size(step.p, self.sample.x)

    def _before_search(self, step: Step, size: float) -> tuple[bool, Ending | None]:
        """Whether the iteration is over, and how.

        A step's multipliers may show that no step is needed, or that the derivatives are too rough.
        """
        test = self._test
        if size >= _SHORT_STEP and not test.has_small_residuals:
            return False, None
        if ending := self._verdict(self.sample, step.multiplier, step.side)[1]:
            return True, self._conclude(step, ending)
        if self._is_diverted:
            return True, None
        return (
            test.error < NEAR or size < 0.1 * NEAR or test.has_small_residuals
        ) and self._sharpen(), None

    def _conclude(self, step: Step, ending: Ending) -> Ending | None:
        if self._is_suspect(step.multiplier) and (further := self._beyond(step.p)):
            return self._jump(further, step._replace(multiplier=np.zeros_like(step.multiplier)))
        self.multiplier, self.side = step.multiplier, step.side
        return ending

    def _assess_move(
        self, new: Sample, step: Step, length: float
    ) -> tuple[Floats, Point, Ending | None]:
        """The multipliers after this share of a step, and the verdict with them."""
        multiplier = step.multiplier
        if length < 1:
            multiplier = self.multiplier + length * (multiplier - self.multiplier)
        point, ending = self._verdict(new, multiplier, step.side)
        doubted = ending is messages.OPTIMAL and self._is_suspect(multiplier)
        return multiplier, point, None if doubted else ending
