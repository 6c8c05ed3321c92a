"""A two-metric projection method with limited-memory BFGS, for problems with bounds alone."""

from typing import Any

import numpy as np

from karush.model.result import Ending
from karush.nlp.deadline import once
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.restoration import sharpen
from karush.nlp.methods.base import NEAR, NLPMethod
from karush.nlp.methods.projected_lbfgs.approach import Approach
from karush.nlp.methods.projected_lbfgs.options import PARAMETERS, ProjectedLBFGSOptions
from karush.nlp.methods.projected_lbfgs.search import ProjectedSearch, Trial
from karush.nlp.subproblems.hessians import first_curvature
from karush.nlp.termination.progress import TINY
from karush.solving.start import Start
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.model.point import Point
from karush_kernels.nlp.projected.memory import Memory, find_active, find_direction, remember


class ProjectedLBFGS(NLPMethod):
    name = "projected-lbfgs"
    Options = ProjectedLBFGSOptions
    default_options = ProjectedLBFGSOptions()
    kernel_packages = "nlp.common", "nlp.projected"
    default_max_iter = 100_000  # Its iterations are cheap, and grow in number with the condition.

    def _iterate(self) -> Ending | bool:
        if self._sharpen_differences():
            return True
        if (trial := self._plan_search().find()) is None:
            return False
        return self._take(trial)

    def _set_up(self) -> None:
        n, m, room = self.evaluator.n, self.evaluator.m, self._options.memory
        if m > 0 or self.evaluator.uncounted:
            raise ValueError(
                f"method={self.name!r} takes bounds alone, but the NLP has constraints. "
                "Use method='auto'"
            )
        self._memory = Memory(n, room, n * room)
        self._memory.least_curvature = PARAMETERS.least_curvature
        self._memory.most_softening = PARAMETERS.most_softening

    def _initialize(self, sample: Sample, guess: Start) -> str | None:
        if self._fresh:
            self._forget(sample)
        self.sample = sample
        self._approach = Approach(self.evaluator)
        self.multiplier, self.side = self._active_bounds(sample)
        return None

    def _forget(self, sample: Sample) -> None:
        """Begin again with steepest descent in the typical sizes."""
        sizes = self.evaluator.sizes(sample.x)
        self._memory.diagonal[:] = sizes / first_curvature(self.evaluator, sample, sizes) * sizes
        self._memory.count = 0

    def _active_bounds(self, sample: Sample) -> tuple[Floats, Bytes]:
        multiplier, side = np.empty(len(sample.x)), np.empty(len(sample.x), np.int8)
        find_active(side, multiplier, sample.x, sample.gradient, *self.evaluator.bounds)
        return multiplier, side

    @once
    def _sharpen_differences(self) -> bool:
        """Near a solution, or where their error has left only a tiny step."""
        evaluator, test, last = self.evaluator, self.test, self.previous
        if not evaluator.takes_differences:
            return False
        is_stuck = last is not None and evaluator.distance(last.x, self.sample.x) < TINY
        is_near = test.error < NEAR or test.has_small_residuals
        return (is_near or is_stuck) and sharpen(evaluator, self.sample)

    @once
    def _plan_search(self) -> ProjectedSearch:
        memory, sample, test = self._memory, self.sample, self.test
        find_direction(memory, sample.x, sample.gradient, *self.evaluator.bounds)
        return ProjectedSearch(
            self.evaluator, sample, memory.direction, test.unit, test.objective_noise
        )

    @once
    def _take(self, trial: Trial) -> Ending | bool:
        old, new = self.sample, trial.sample
        multiplier, side = self._active_bounds(new)
        point, ending = self._check_when_close(new, multiplier, side)
        remember(self._memory, old.x, old.gradient, new.x, new.gradient)
        self._approach.follow(new.x, self.test.error, self.iterations)
        self.step_length = trial.length
        self.move_to(new, multiplier, side, point)
        return ending or True

    def _check_when_close(
        self, new: Sample, multiplier: Floats, side: Bytes
    ) -> tuple[Point, Ending | None]:
        """Where the curvatures are far apart, the residuals get small long before x is found.

        The whole test waits until x has nearly arrived, as it costs more than an iteration.
        """
        point, is_candidate = self._assess(new, multiplier, side)
        if is_candidate and self._approach.is_close(new.x, self.test.error, self.test.share):
            return self.check_termination(new, multiplier, side)
        return point, None

    @property
    def patience(self) -> int:
        """The error falls linearly and unevenly, at a rate that the iterations so far show."""
        return max(PARAMETERS.least_patience, int(PARAMETERS.patience_share * self.iterations))

    def best_multipliers(self) -> Floats:
        return self._active_bounds(self.sample)[0]

    def reset_models(self, stalls: int) -> None:
        self._forget(self.sample)

    def enter_restoration(self, theta: float) -> None:
        """Every iterate is feasible, so there is none."""

    def continue_from(self, sample: Sample, theta: float, feasible: bool) -> Floats | None:
        multiplier, self.side = self._active_bounds(sample)
        return multiplier

    def _details(self, has_stepped: bool) -> dict[str, Any]:
        step = self.step_length if has_stepped else 1.0
        return {"step": step, "pairs": self._memory.count, "free": int(self._memory.free.sum())}
