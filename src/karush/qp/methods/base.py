"""What every QP method inherits: its verdicts, its recovery, its pausing and its re-solves."""

from abc import abstractmethod
from contextlib import suppress
from typing import Any, ClassVar, Self

import numpy as np

from karush.linalg.pause import Paused
from karush.model.arguments import NO_VALUES
from karush.model.result import Details, Ending
from karush.qp.method import Factors, Hot
from karush.qp.product_hessian import ProductHessian
from karush.qp.termination import convexity, curvature, optimality
from karush.qp.termination.recovery import Recoverable, Recovery, RecoveryStage
from karush.qp.termination.stages import VERDICTS
from karush.solving import endings
from karush.solving.start import Start
from karush_kernels.model.objects import store_objects
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import assign_roles
from karush_kernels.qp.outcome import CROSSED, NONCONVEX, OPTIMAL, RUNNING
from karush_kernels.qp.termination.optimality import is_optimal
from karush_kernels.qp.termination.state import TerminationTest


class BaseMethod(Recoverable):
    """A subclass needs only `_iterate`, with `test.point` as its iterate. See `Method`."""

    name: str
    kernel_packages: ClassVar[tuple[str, ...]] = ()
    stages: tuple[RecoveryStage, ...] = ()
    # If so, `_iterate` finds crossed bounds and nonconvexity, and clears `test.has_best`.
    starts_itself: ClassVar[bool] = False
    can_lead: ClassVar[bool] = False  # See `Hot`.
    default_max_iter = 10_000
    iteration_cost: float = 0.0  # Unknown, so each slice is one iteration.
    hessian: ProductHessian | None = None
    local = False
    warm = False
    steps = 0
    _recovery: Recovery[Any] | None = None  # Made when a solve first needs it.
    _is_solved = False

    def __init__(self, test: TerminationTest) -> None:
        self.test, self.best = test, test.best
        self._is_set_up = self.starts_itself

    @abstractmethod
    def _iterate(self, most_steps: int, tracing: bool) -> int:
        """Iterate, and count in `steps`. Returns an outcome, or raises `Paused`."""

    def _set_up(self) -> None:
        """Derive whatever the method keeps from `test.problem` and `test.point`, before a run."""

    def _start_and_iterate(self, most_steps: int, tracing: bool) -> int:
        """The termination test holds only for a convex problem whose bounds do not cross."""
        test = self.test
        assign_roles(test.reduction, test.problem)
        test.reduction.is_equilibrated = False
        if test.reduction.crossed >= 0:
            return CROSSED
        if convexity.find_allowance(test, False) is None:
            return NONCONVEX
        self._set_up()
        self._is_set_up = True
        return self._iterate(most_steps, tracing)

    def _own_iterations(self) -> int:
        return self.steps

    def _describe_iterate(self, search: tuple[str, Self] | None) -> tuple[Point, Details]:
        """The last iterate, and the step to it, which this search took if there is one."""
        return self.test.point.copy(), Details()

    def _best_point(self) -> Point:
        """A copy of the best point of an unsolved problem."""
        self.test_candidate()  # There may have been no iteration since the data changed.
        return self.best.copy()

    def factors(self) -> Factors:
        return Factors(None)

    def _start_from(self, start: Start) -> None:
        point = self.test.point
        point.x[:], point.multiplier[:], point.side[:] = (0 if p is None else p for p in start)
        self.warm = not start.is_cold
        self._is_set_up = self.starts_itself

    def restart_cold(self) -> None:
        self._start_from(Start(None, None, None))

    def warm_start(self, start: Start) -> None:
        self._start_from(start)
        self._forget()

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        """From the last iterate, unless that has failed or overflowed."""
        point, self.warm = self.test.point, True
        if self._recovery is not None or not np.isfinite(np.r_[point.x, point.multiplier]).all():
            self.restart_cold()
        self.test.problem = problem
        self._forget()

    def rebuilt(self, problem: Problem, new_P: bool) -> Self:
        self.restart(problem, new_P, True)
        return self

    def _follow_scales(self) -> None:
        """Have the next start take the scales that the reduction then has."""

    def _forget(self) -> None:
        """Begin a new solve. Nothing that a recovery changed outlasts its own."""
        if self._recovery is not None and self.test.reduction.scale_is_given:
            self._follow_scales()
            self.test.reduction.scale_is_given = False
        self._recovery = None
        self._is_solved = False
        if not self.starts_itself:
            self._is_set_up = False
            self.steps = self.test.has_best = 0

    @property
    def iterations(self) -> int:
        recovery = self._recovery
        return self._own_iterations() + (0 if recovery is None else recovery.iterations)

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        before, ending = self.iterations if tracing else 0, None
        self._is_solved = False
        with suppress(Paused):
            recovery = self._recovery
            if recovery is None or recovery.outcome == RUNNING:
                iterate = self._iterate if self._is_set_up else self._start_and_iterate
                outcome = iterate(most_steps, tracing)
                if tracing and self.iterations > before:
                    self._trace(None)
                ending = endings.OPTIMAL if outcome == OPTIMAL else None
                if recovery := self._begin_recovery(outcome):
                    ending = recovery.advance(0, False)
            else:
                try:
                    ending = recovery.advance(most_steps, tracing)
                finally:
                    if tracing and self.iterations > before:
                        self._trace(recovery.last_search)
        self._is_solved = ending is endings.OPTIMAL
        return curvature.confirmed(ending, self.test)

    def _begin_recovery(self, outcome: int) -> Recovery[Any] | None:
        if outcome in (RUNNING, OPTIMAL):
            return None
        self._recovery = self._recovery or Recovery(self, VERDICTS + self.stages)
        self._recovery.begin(outcome)
        return self._recovery

    def _trace(self, search: tuple[str, Self] | None) -> None:
        with optimality.preserved(self.test):
            self._last = self._describe_iterate(search)

    def last_iterate(self) -> tuple[Point, Details]:
        return self._last

    def test_candidate(self) -> bool:
        return is_optimal(self.test)

    def solution(self) -> Point:
        if self._recovery is not None and self._recovery.answer is not None:
            return self._recovery.answer.copy()
        if self._is_solved:
            return self.best.copy()
        with optimality.preserved(self.test):
            return self._best_point()

    def tighten(self, factor: float) -> None:
        optimality.tighten(self.test, factor)
        if self._recovery is not None:
            self._recovery.resume()

    def _needs_more_tests(self) -> bool:
        """Whether an optimal outcome is not yet the whole verdict."""
        return self.local or bool(self.test.reduction.is_slightly_indefinite)

    def hot_method(self) -> Hot | None:
        if not self.starts_itself or self._recovery is not None or self._needs_more_tests():
            return None
        return self, self.default_max_iter, self.can_lead

    def move_to(self, copy: Problem) -> None:
        self.test.problem = copy

    def update(self, q: object, lb: object, ub: object, l: object, u: object) -> bool:
        if stored := store_objects(self.test.problem, NO_VALUES, None, q, lb, ub, l, u):
            self.warm = True
            self._forget()
        return stored

    def update_matrices(self, P: object, A: object, *vectors: object) -> bool:
        return False

    def resolve(self, most_steps: int) -> bool:
        try:
            outcome = self._iterate(most_steps, False)
        except Paused:
            return False
        self._begin_recovery(outcome)
        self._is_solved = outcome == OPTIMAL and not self._needs_more_tests()
        return self._is_solved
