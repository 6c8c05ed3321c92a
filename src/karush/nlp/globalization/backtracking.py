"""Backtracking, with second-order corrections of the whole step (Rose, Algorithm 2)."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, Protocol, TypeVar

from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.acceptance import (
    Globalization,
    first_length,
    is_worth_trying,
    shortening,
)


class Measured(Protocol):
    @property
    def sample(self) -> Sample: ...
    @property
    def length(self) -> float: ...
    @property
    def violation(self) -> float: ...
    @property
    def objective(self) -> float: ...


AnyTrial = TypeVar("AnyTrial", bound=Measured)


class Backtracking(ABC, Generic[AnyTrial]):
    small_step: float  # Relative to x. Rounding hides the gain of such a step.
    most_corrections: int
    _acceptance: Globalization

    @abstractmethod
    def _try(self, length: float) -> AnyTrial: ...

    @abstractmethod
    def _needs_correction(self, whole: AnyTrial) -> bool: ...

    @abstractmethod
    def _correct(self, trial: AnyTrial) -> AnyTrial | None:
        """Make up for the rows' bend on the way to this point, if that can be done."""

    def _backtrack(self, size: float, shortest: float) -> Iterator[AnyTrial]:
        """Acceptable points ever nearer to the start, for as long as the caller finds faults.

        `size` is the step's, relative to x.
        """
        ray, length = self._acceptance.ray, first_length(size)
        least = max(self._acceptance.least_length() * length, shortest)
        while is_worth_trying(length, size, least):
            trial = self._try(length)
            short = size < self.small_step and not trial.sample.fault
            if self._passes(trial) or (short and ray.explains(trial.violation, trial.objective)):
                yield trial
            elif length == 1 and self._needs_correction(trial):
                yield from self._corrected(trial)
            length *= shortening(ray, length, trial.objective)

    def _corrected(self, trial: AnyTrial) -> Iterator[AnyTrial]:
        """Go on for as long as each correction halves the violation."""
        for _ in range(self.most_corrections):
            if (better := self._correct(trial)) is None:
                return
            if self._passes(better):
                yield better
                return
            if not better.violation < 0.5 * trial.violation:
                return
            trial = better

    def _passes(self, trial: AnyTrial) -> bool:
        accepts = self._acceptance.accepts
        return not trial.sample.fault and accepts(trial.length, trial.violation, trial.objective)
