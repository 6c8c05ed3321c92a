"""What every NLP method does around its iteration: start, follow updates, and report."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from karush.model.result import Details, Ending
from karush.nlp import endings
from karush.nlp.evaluator import Evaluator, Sample
from karush.nlp.judge import Judge
from karush.qp.endings import crossed
from karush.qp.method import Start
from karush.qp.options import Tolerances
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.model.verdict import Point


class NLPMethod(ABC):
    """`sample`, `multiplier` and `side` are the present iterate.

    An iteration changes them only after its last call of the user's functions, so an exception
    leaves a method that can go on.
    """

    name: str
    default_max_iter = 1000
    iteration_cost = math.inf  # The user's functions may take any time.
    local = True

    sample: Sample
    multiplier: Floats
    side: Bytes

    def __init__(self, evaluator: Evaluator, tolerances: Tolerances, options: Any) -> None:
        self._evaluator, self._options = evaluator, options
        self._judge = Judge(evaluator, tolerances)
        self._guess = Start(evaluator.nlp._x0, None, None)
        self._fresh = True  # Whether nothing that the last solve learnt is to be kept.
        self._forget()

    def _forget(self) -> None:
        self.iterations, self._started = 0, False
        self._last: tuple[Point, Sample, Details] | None = None
        self._judge.restart()

    def _present_guess(self) -> Start:
        return Start(self.sample.x, self.multiplier, self.side) if self._started else self._guess

    def restart(self) -> None:
        """Follow new parameters or limits, from the present iterate if it is a sound guess."""
        guess = self._present_guess()
        if self._started and not self._is_sound():
            guess, self._fresh = Start(self._first_x, None, None), True
        self._guess = guess
        self._forget()

    def _is_sound(self) -> bool:
        return self.sample.f > 1e-3 * endings.UNBOUNDED_BELOW

    def warm_start(self, start: Start) -> None:
        if all(part is None for part in start):
            start, self._fresh = Start(self._evaluator.nlp._x0, None, None), True
        self._guess = start if start.x is not None else start._replace(x=self._present_guess().x)
        self._forget()

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        if not self._started and (ending := self._start()):
            return ending
        return self._iterate(tracing) if most_steps > 0 else None

    def _start(self) -> Ending | None:
        evaluator, guess = self._evaluator, self._guess
        lower, upper, n = evaluator.lower, evaluator.upper, evaluator.n
        apart = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        if not apart.all():
            return crossed(lower, upper, n, int(apart.argmin()), (None, None))
        assert guess.x is not None
        self._first_x = np.minimum(np.maximum(guess.x, lower[:n]), upper[:n])
        sample = evaluator.sample(self._first_point(self._first_x.copy()))
        if not evaluator.differentiate(sample):
            return endings.at_fault(str(sample.fault))
        if fault := self._begin(sample, guess):
            return endings.at_fault(fault)
        self._started, self._fresh = True, False
        return self._verdict(self._judge.assess(self.sample, self.multiplier, self.side))

    def _first_point(self, x: Floats) -> Floats:
        return x

    @abstractmethod
    def _begin(self, sample: Sample, guess: Start) -> str | None:
        """Set the first iterate. Returns any fault of the user's functions."""

    @abstractmethod
    def _iterate(self, tracing: bool) -> Ending | None:
        """Take at most one iteration."""

    def _verdict(self, point: Point) -> Ending | None:
        """The ending, if any, that the point just assessed calls for."""
        if self._judge.optimal and self._evaluator.error < 1e-9:
            return endings.OPTIMAL
        return (
            endings.UNBOUNDED
            if point.objective < endings.UNBOUNDED_BELOW and point.feasible
            else None
        )

    def last_iterate(self) -> tuple[Point, Sample, Details]:
        assert self._last is not None
        return self._last

    def solution(self) -> tuple[Point, Sample]:
        """The best point, or the start with nothing measured if no function could be used."""
        if self._started and self._judge.best is not None:
            return self._judge.best
        evaluator, x = self._evaluator, self._guess.x
        assert x is not None
        point, (lb, ub) = Point(evaluator.n, evaluator.m), evaluator.bounds
        clipped = np.minimum(np.maximum(x, lb), ub)
        point.x[:] = np.where(np.isfinite(clipped), clipped, x)
        point.objective = point.primal_residual = point.dual_residual = point.gap = math.nan
        sample = Sample(point.x)
        sample.c = np.full(evaluator.m, np.nan)
        return point, sample
