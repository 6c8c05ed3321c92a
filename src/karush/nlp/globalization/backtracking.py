"""Backtracking, with second-order corrections of the whole step (Rose, Algorithm 2)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from karush.model.result import Ending
from karush.nlp.deadline import once
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.acceptance import Globalization, is_worth_trying, shortening

_LONGEST = 1e3  # A first trial's move, relative to x.

T = TypeVar("T")


class Trial(NamedTuple, Generic[T]):
    move: T  # In the method's own terms.
    sample: Sample
    length: float
    violation: float
    objective: float  # With any barrier.
    corrected: bool


Take = Callable[[Trial[T]], Ending | bool]  # False refuses a point whose derivatives have a fault.


class Backtracking(ABC, Generic[T]):
    small_step: float  # Relative to x. Rounding hides the gain of such a step.
    most_corrections: int
    _acceptance: Globalization

    @abstractmethod
    def _try(self, length: float) -> Trial[T]: ...

    @abstractmethod
    def _needs_correction(self, whole: Trial[T]) -> bool: ...

    @abstractmethod
    def _correct(self, trial: Trial[T]) -> Trial[T] | None:
        """The second-order correction of this trial point, if it has one."""

    def _backtrack(self, size: float, shortest: float, take: Take[T]) -> Ending | bool:
        """Offer acceptable points ever nearer to the start, until one is taken. Returns how it was.

        `size` is the step's, relative to x.
        """
        length = min(1.0, _LONGEST / size) if size > 0 else 1.0
        ray, least = self._acceptance.ray, max(self._acceptance.least_length() * length, shortest)
        while is_worth_trying(length, size, least):
            trial = self._try(length)
            if self._passes(trial, size < self.small_step):
                outcome = take(trial)
            else:
                is_due = length == 1 and self._needs_correction(trial)
                outcome = is_due and self._take_corrected(trial, take)
            if outcome:
                return outcome
            length *= shortening(ray, length, trial.objective)
        return False

    def _take_corrected(self, trial: Trial[T], take: Take[T]) -> Ending | bool:
        """Go on for as long as each correction halves the violation."""
        for _ in range(self.most_corrections):
            if (better := self._correct(trial)) is None:
                break
            if self._passes(better, False):
                return take(better)
            if not better.violation < 0.5 * trial.violation:
                break
            trial = better
        return False

    @once
    def _passes(self, trial: Trial[T], is_small: bool) -> bool:
        acceptance, values = self._acceptance, (trial.violation, trial.objective)
        if trial.sample.fault:
            return False
        is_accepted = acceptance.accepts(trial.length, *values)
        return is_accepted or (is_small and acceptance.ray.explains(*values))
