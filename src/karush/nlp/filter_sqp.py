"""A line-search SQP method with a filter, after Rose's Clean::SQP (Algorithm 5)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from karush.model.result import Details, Ending
from karush.nlp import endings, hessians, judge, subproblem, violation
from karush.nlp.direction import Direction, T
from karush.nlp.evaluator import Evaluator, Sample
from karush.nlp.globalisation import Filter, Merit, Ray
from karush.nlp.hessians import LimitedMemory, choose_model
from karush.nlp.line_search import LineSearch, Trial
from karush.nlp.method import NLPMethod
from karush.nlp.restoration import Restoration
from karush.nlp.subproblem import Step
from karush.nlp.violation import Violation
from karush.qp import methods
from karush.qp.elastic import Elastic
from karush.qp.method import Start
from karush.qp.options import Tolerances, flag, one_of, store_checked, whole_number
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.model.verdict import Point
from karush_kernels.nlp.vectors import (
    first_not_finite,
    move,
    relative_distance,
    relative_size,
    scaled_size,
)

_NEAR = 1e-5  # At this relative error or step, forward differences turn central.
_RESTORED = T.get('rest', 0.9)  # Restoration ends at this share of the violation that it began with.
_PATIENCE = 4  # Iterations of tiny steps that bring no smaller error.
_MOST_RECOVERIES = 12


@dataclass(frozen=True)
class FilterSQPOptions:
    """The options of `method="filter-sqp"`.

    Attributes
    ----------
    hessian_model
        "exact", "bfgs", "sr1", "block-bfgs", "block-sr1" or "limited-memory". "auto" takes the
        first that fits of the exact one, the NLP's blocks, BFGS and limited memory.
    memory
        How many steps the limited-memory model keeps.
    line_search
        "filter", or "merit" for an exact penalty function.
    second_order_correction
        When the whole step is refused, correct it for the constraints' curvature.
    subproblem
        The QP method. "auto" is "elastic", or "block-lu" for the limited-memory model.
    """

    hessian_model: str = "auto"
    memory: int = 8
    line_search: str = "filter"
    second_order_correction: bool = True
    subproblem: str = "auto"

    def __post_init__(self) -> None:
        one_of(self.hessian_model, "hessian_model", hessians.MODELS)
        one_of(self.line_search, "line_search", ("filter", "merit"))
        one_of(self.subproblem, "subproblem", methods.NAMES)
        store_checked(self, flag, "second_order_correction")
        store_checked(self, whole_number, "memory", most=100)
        if self.memory == 0:
            raise ValueError("memory must be at least 1")


class FilterSQP(NLPMethod):
    name = "filter-sqp"
    Options = FilterSQPOptions
    default_options = FilterSQPOptions()
    kernels = (
        *Elastic.kernels,
        *hessians.KERNELS,
        *judge.KERNELS,
        *subproblem.KERNELS,
        *violation.KERNELS,
        first_not_finite,
        move,
        relative_size,
        scaled_size,
    )

    def __init__(self, evaluator: Evaluator, tolerances: Tolerances, options: Any) -> None:
        super().__init__(evaluator, tolerances, options)
        model, qp_method = options.hessian_model, options.subproblem
        takes_factors = qp_method in ("auto", "block-lu")
        if model == "limited-memory" and not takes_factors:
            raise ValueError("hessian_model='limited-memory' needs subproblem='block-lu'")
        self._hessian = choose_model(model, evaluator, options.memory if takes_factors else 0)
        if qp_method == "auto":
            qp_method = "block-lu" if isinstance(self._hessian, LimitedMemory) else "elastic"
        self._direction = Direction(evaluator, self._hessian, qp_method)
        self._acceptance = Filter() if options.line_search == "filter" else Merit()

    def _is_sound(self) -> bool:
        return super()._is_sound() and self._restoring_from is None

    def _begin(self, sample: Sample, guess: Start) -> str | None:
        """Algorithm 4."""
        evaluator, direction = self._evaluator, self._direction
        values, side = np.concatenate([sample.x, sample.c]), direction.subproblem.start.side
        if guess.side is not None:
            side[:] = guess.side
        elif guess.multiplier is not None:
            side[:] = np.sign(guess.multiplier)
        else:
            side[:] = values >= evaluator.upper
            side[values <= evaluator.lower] = -1
        side[(evaluator.lower == evaluator.upper) & (side == 0)] = -1
        multiplier = guess.multiplier
        if multiplier is None:
            needed = evaluator.nonlinear > 0 and isinstance(self._hessian, hessians.ExactHessian)
            multiplier = (
                direction.estimate_multipliers(sample)
                if needed and T.get("ls", 1)
                else np.zeros(len(side))
            )
        if self._fresh or isinstance(self._hessian, hessians.ExactHessian):
            if fault := self._hessian.start(sample, multiplier[evaluator.n :]):
                return fault
        self.sample, self.multiplier, self.side = sample, multiplier, side.copy()
        self._violation = Violation(evaluator, sample)
        self._acceptance.restart(self._violation.of(sample.c))
        self._search = LineSearch(evaluator, self._violation, self._acceptance)
        self._restoration: Restoration | None = None
        self._restoring_from: float | None = None  # The violation at which restoration began.
        self._recoveries = self._idle = self._creeping = 0
        self._least_error = math.inf
        direction.restart()
        return None

    def _iterate(self, tracing: bool) -> Ending | None:
        self._tracing = tracing
        if self._restoring_from is not None:
            return self._restore()
        sample, judge = self.sample, self._judge
        step, violation_left = self._find_step()
        if step is None:
            return self._recover()
        point = judge.assess(sample, step.multiplier, step.side)
        length = relative_size(step.p, sample.x, self._evaluator.scale)
        near = judge.error < _NEAR or length < 0.1 * _NEAR
        if (near or judge.optimal) and self._sharpen():
            return None
        if ending := self._verdict(point):
            self.multiplier, self.side = step.multiplier, step.side
            return ending
        theta = self._violation.of(sample.c)
        drop = max(theta - violation_left, 0.0)
        self._acceptance.aim(Ray(theta, sample.f, step.slope, step.curvature, drop, judge.unit))
        correct = self._direction.correct if self._options.second_order_correction else None
        for trial in self._search.acceptable_points(sample, step, length, correct):
            multiplier = trial.step.multiplier
            if trial.length < 1 and not T.get("fully", 0):
                multiplier = self.multiplier + trial.length * (multiplier - self.multiplier)
            if self._evaluator.differentiate(trial.sample):
                point = judge.assess(trial.sample, multiplier, trial.step.side)
                ending = self._verdict(point)
                if self._follow(trial.sample, multiplier, ending):
                    return self._take(trial, multiplier, point) or ending
        return self._recover()

    def _find_step(self) -> tuple[Step | None, float]:
        """The step, and the linearized violation that it leaves.

        If the linearized rows are inconsistent but can be much improved, their limits give way.
        """
        evaluator, sample, n = self._evaluator, self.sample, self._evaluator.n
        step = self._direction.find(sample, (evaluator.lower, evaluator.upper))
        if isinstance(step, Step):
            return step, 0.0
        theta = self._violation.of(sample.c)
        correction = self._restorer().correction(sample, T.get("damp", 1e-3)) if theta > 0 else None
        if correction is None:
            return None, theta
        left = self._violation.of(correction.c)
        if left > T.get("left", 0.5) * theta and not self._is_feasible():
            return None, theta
        lower, upper = evaluator.lower.copy(), evaluator.upper.copy()
        lower[n:], upper[n:] = (
            np.minimum(lower[n:], correction.c),
            np.maximum(upper[n:], correction.c),
        )
        step = self._direction.find(sample, (lower, upper))
        return step if isinstance(step, Step) else None, left

    def _follow(self, new: Sample, multiplier: Floats, ending: Ending | None) -> bool:
        """Bring the Hessian to a new point. Returns whether the point is free of faults."""
        if ending is not None and isinstance(self._hessian, hessians.ExactHessian):
            return True
        if fault := self._hessian.follow(self.sample, new, multiplier[self._evaluator.n :]):
            new.fault = fault
        return fault is None

    def _take(self, trial: Trial, multiplier: Floats, point: Point) -> Ending | None:
        old, new, direction = self.sample, trial.sample, self._direction
        self._acceptance.commit(trial.length, trial.violation, new.f)
        moved = relative_distance(new.x, old.x, self._evaluator.scale)
        direction.unit = min(max(moved, 1e-6), 1.0)
        direction.learn(new, trial.step, trial.length)
        self._arrive(new, multiplier, trial.step.side, point, trial)
        creeps = trial.length < T.get('creep', 1e-2) and trial.violation > 1e-4 and not point.feasible
        self._creeping = (self._creeping + 1) * creeps
        if self._creeping >= T.get('nc', 2):
            self._creeping = 0
            return self._recover()
        return None if self._judge.optimal else self._watch_progress(moved)

    def _arrive(
        self, sample: Sample, multiplier: Floats, side: Bytes, point: Point, trial: Trial | None
    ) -> None:
        self.sample, self.multiplier, self.side = sample, multiplier, side
        self.iterations += 1
        if self._tracing:
            n = self._evaluator.n
            details = Details(
                phase="restoration" if trial is None else "optimality",
                violation=self._violation.of(sample.c),
                step=1.0 if trial is None else trial.length,
                corrected=trial is not None and trial.corrected,
                trials=[] if trial is None else self._search.trials,
                shift=0.0 if trial is None else self._direction.shift,
                qp_iterations=self._direction.subproblem.iterations,
                working_set=(side[n:].copy(), side[:n].copy()),
                **self._acceptance.details(),
            )
            self._last = point, sample, details

    def _sharpen(self) -> bool:
        return self._evaluator.sharpen() and self._evaluator.differentiate(self.sample)

    def _watch_progress(self, moved: float) -> Ending | None:
        """End a run of tiny steps that no longer lower the error."""
        error = self._judge.error + self._violation.of(self.sample.c)
        if moved > 1e-6 or (error < 0.7 * self._least_error and moved >= 1e-15):
            self._idle, self._least_error = 0, error if moved <= 1e-6 else math.inf
            return None
        self._idle += 1
        return self._recover() if self._idle >= _PATIENCE or moved < 1e-15 else None

    def _recover(self) -> Ending | None:
        """No step helps. Try sharper derivatives, restoration, and then a plainer model."""
        sample, judge, direction = self.sample, self._judge, self._direction
        self._idle, self._least_error = 0, math.inf
        theta = self._violation.of(sample.c)
        point = judge.assess(sample, self.multiplier, self.side)
        if (point.feasible or theta < 1e-4) and self._sharpen():
            return None
        if point.feasible:
            judge.measure_noise(sample, self.multiplier[self._evaluator.n :])
            step = direction.find(sample, (self._evaluator.lower, self._evaluator.upper))
            multiplier = step.multiplier if isinstance(step, Step) else self.multiplier
            if ending := self._verdict(judge.assess(sample, multiplier, self.side)):
                return ending
        self._recoveries += theta < 1e-6
        if self._recoveries > _MOST_RECOVERIES:
            return endings.STALLED
        if not point.feasible and (theta > 1e-6 or self._recoveries % 2):
            self._acceptance.rule_out(theta, sample.f, judge.unit)
            self._restoring_from = theta
            self._restorer().begin()
            return None
        self._acceptance.restart(theta)
        if isinstance(self._hessian, hessians.ExactHessian) or self._recoveries % 2 == 0:
            direction.least_shift = max(30 * direction.least_shift, direction.first_shift(sample))
        else:
            self._hessian.start(sample, self.multiplier[self._evaluator.n :])
        return None

    def _is_feasible(self) -> bool:
        return bool(self._judge.assess(self.sample, self.multiplier, self.side).feasible)

    def _restorer(self) -> Restoration:
        if self._restoration is None:
            method = self._direction.subproblem.method
            self._restoration = Restoration(self._evaluator, self._violation, method)
        return self._restoration

    def _restore(self) -> Ending | None:
        restoration, judge = self._restorer(), self._judge
        assert self._restoring_from is not None
        reached, zeros = restoration.step(self.sample), np.zeros(len(self.side))
        if isinstance(reached, Ending):
            lowest = restoration.least_violating
            if lowest is None or (judge.best is not None and judge.best[0].feasible):
                return endings.STALLED
            judge.best = judge.assess(lowest, zeros, self.side), lowest
            return reached
        theta, point = self._violation.of(reached.c), judge.assess(reached, zeros, self.side)
        lower = theta <= _RESTORED * self._restoring_from and not restoration.is_above_lowest(theta)
        if point.feasible or (lower and self._acceptance.admits(theta, reached.f)):
            if not self._acceptance.admits(theta, reached.f):
                self._acceptance.restart(theta)
            multiplier = self._direction.estimate_multipliers(reached)
            if fault := self._hessian.start(reached, multiplier[self._evaluator.n :]):
                reached.fault = fault
                return None
            self._restoring_from, zeros = None, multiplier
            self._direction.restart()
        self._arrive(reached, zeros, self.side, point, None)
        return self._verdict(point)
