"""Where the SQP methods with an active-set subproblem call the termination test."""

from karush.model.result import Ending
from karush.nlp.deadline import once
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.restoration import sharpen
from karush.nlp.methods.base import NEAR, NLPMethod
from karush.nlp.subproblems.step import Step
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point

_SHORT_STEP = 1e-3  # Relative to x.


class ActiveSetSQP(NLPMethod):
    @once
    def _check_before_step(self, step: Step) -> Ending | bool:
        """Test x with a short step's multipliers. Returns any ending, or whether to begin again.

        They may show that no step is needed, or that the derivatives are too rough.
        """
        self._size = size = self.evaluator.relative_size(step.p, self.sample.x)
        if size >= _SHORT_STEP and not self._had_small_residuals:
            return False
        if ending := self.check_termination(self.sample, step.multiplier, step.side)[1]:
            self.multiplier, self.side = step.multiplier, step.side
            return ending
        is_near = self.test.error < NEAR or size < 0.1 * NEAR or self.test.has_small_residuals
        is_near = is_near and self._has_arrived(self.sample)
        return self.is_redirected or (is_near and sharpen(self.evaluator, self.sample))

    def _check_after_step(
        self, new: Sample, step: Step, length: float
    ) -> tuple[Floats, Point, Ending | None]:
        """The multipliers after this share of a step, and the termination test with them."""
        multiplier = step.multiplier
        if length < 1:
            multiplier = self.multiplier + length * (multiplier - self.multiplier)
        return multiplier, *self.check_termination(new, multiplier, step.side)
