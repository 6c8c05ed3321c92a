"""What every solver does around its method: limits, stepping, callbacks and the log."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, Generic, Self, TypeVar, cast

from karush.model.result import Ending, Iterate, Result
from karush.model.status import Status
from karush.sensitivity.solution import NotSolvedError
from karush.solving import log
from karush.solving.options import Callback, flag, nonnegative, whole_number
from karush_kernels.compiler.clock import perf_counter

AnyResult = TypeVar("AnyResult", bound=Result)
AnyIterate = TypeVar("AnyIterate", bound=Iterate)
Change = TypeVar("Change", bound=Callable[..., None])

# Kernels return to Python after about this many seconds, for Ctrl-C and the time limit.
_SLICE = 0.02
_CYCLES_PER_SECOND = 1e9  # On the low side, so that a slice seldom runs over.
_PAUSES = Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED


class Driver(ABC, Generic[AnyResult, AnyIterate]):
    """A subclass sets `_method`, and then calls `_begin_solve`."""

    _method: Any
    _is_abandoned = False  # Whether Ctrl-C may have left the method half changed.

    def __init__(
        self, max_iter: Any, time_limit: Any, verbose: Any, callback: Callback | None
    ) -> None:
        self._limits = checked_limits(max_iter, time_limit, (-1, math.inf))
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be callable, not {callback!r}")
        self._verbose, self._callback = verbose is not False and flag(verbose, "verbose"), callback

    @abstractmethod
    def _result(self, ending: Ending, times: tuple[float, float]) -> AnyResult: ...

    @abstractmethod
    def _last_iterate(self) -> AnyIterate: ...

    @abstractmethod
    def _describe(self) -> str: ...

    @abstractmethod
    def _renew_method(self) -> None:
        """Make a method from the data alone, with nothing of the present one."""

    def _confirm(self, ending: Ending | None) -> Ending | None:
        """The method's ending, as an ending of the problem that the user posed."""
        return ending

    def __copy__(self) -> Self:
        return copy.deepcopy(self)  # Two solvers cannot share a workspace.

    def _begin_solve(self, setup_begun: float) -> None:
        if self._limits[0] < 0:
            self._limits = self._method.default_max_iter, self._limits[1]
        self._ending: Ending | None = None
        self._log: log.Log | None = None
        self._derivatives: Any = None  # Made when first asked for.
        self._solve_time = 0.0
        self._run_start = 0, 0.0  # The iterations and the solve time that limits count from.
        self._setup_time = perf_counter() - setup_begun

    def _abandon_method(self) -> None:
        """The next call makes another. That may take long, so Ctrl-C does not wait for it."""
        self._is_abandoned = True
        self._begin_solve(perf_counter())

    def _replace_abandoned_method(self) -> None:
        if self._is_abandoned:
            begun = perf_counter()
            self._renew_method()
            self._begin_solve(begun)
            self._is_abandoned = False

    def solve(self, *, max_iter: int | None = None, time_limit: float | None = None) -> AnyResult:
        """Iterate until the solve ends, and return its result.

        A solve that fails does not raise, so test the result's `success`.

        Parameters
        ----------
        max_iter : int, optional
            Replaces the solver's limit on iterations, for this call only.
        time_limit : float, optional
            Replaces the solver's limit in seconds, for this call only.

        Returns
        -------
        Result
            The solution, or else the best point seen.

        Notes
        -----
        After a limit, a callback's request to stop, an exception in the callback or Ctrl-C, the
        next call goes on from where the solve was. However a solve is cut up by limits or by
        `step`, it takes the same path to the same answer. After any other ending, `solve` gives
        the same result until the next `update` or `warm_start`.
        """
        limits = self._limits
        if max_iter is not None or time_limit is not None:
            limits = checked_limits(max_iter, time_limit, limits)
            self._resume()
        return self._solve_within(limits)

    def _solve_within(self, limits: tuple[int, float]) -> AnyResult:
        self._replace_abandoned_method()
        watched = self._verbose or self._callback is not None
        while self._ending is None:
            self._advance(limits, watched)
        ending = self._ending._replace(local=True) if self._method.local else self._ending
        result = self._result(ending, (self._setup_time, self._solve_time))
        if self._verbose:
            log.print_ending(result)
        if ending.status in _PAUSES:
            self._resume()
        return result

    def step(self) -> AnyIterate | None:
        """Take one iteration, by the same code that `solve` runs.

        Returns
        -------
        Iterate or None
            The new iterate, or None once the solve has ended by a verdict or a limit. `solve` then
            gives the result without iterating. A problem that is settled at its starting point has
            no iterates.
        """
        self._replace_abandoned_method()
        while self._ending is None:
            if (iterate := self._advance(self._limits, True)) is not None:
                return iterate
        return None

    def iterate(self) -> Iterator[AnyIterate]:
        """Take the remaining iterations one at a time, by calling `step` until the solve ends.

        Returns
        -------
        iterator of Iterate
            Each iteration is taken when its iterate is asked for.
        """
        return iter(self.step, None)

    def _require_optimum(self, asked: str) -> None:
        if self._ending is None or self._ending.status is not Status.OPTIMAL:
            found = (
                "no solve has finished since the solver was made or changed. Call solve() first"
                if self._ending is None
                else f"the solve ended as {self._ending.status}"
            )
            raise NotSolvedError(f"{asked} needs an optimal solution, but {found}")

    def _resume(self) -> None:
        if self._ending is None or self._ending.status in _PAUSES:
            self._ending, self._run_start = None, (self._method.iterations, self._solve_time)

    def _advance(self, limits: tuple[int, float], watched: bool) -> AnyIterate | None:
        """Run one slice of iterations, or if watched one iteration, which is returned."""
        begun, method = perf_counter(), self._method
        before = method.iterations
        last_allowed, deadline = limits[0] + self._run_start[0], limits[1] + self._run_start[1]
        seconds = deadline - self._solve_time
        steps = 1 if watched else 1 + steps_within(method.iteration_cost, seconds)
        if self._verbose and self._log is None:
            self._log = log.Log(self._describe(), method.name)
        iterate, steps = None, min(steps, last_allowed - before) if seconds > 0 else 0
        try:
            self._ending = self._confirm(method.advance(steps, watched))
            if watched and method.iterations > before:
                self._report(iterate := self._last_iterate())
        finally:
            self._solve_time += perf_counter() - begun
        if self._ending is None and method.iterations >= last_allowed:
            self._ending = Ending(Status.ITERATION_LIMIT)
        elif self._ending is None and self._solve_time >= deadline:
            self._ending = Ending(Status.TIME_LIMIT)
        return iterate

    def _report(self, iterate: Iterate) -> None:
        if self._log is not None:
            self._log.add(iterate)
        if self._callback is not None and self._callback(iterate) and self._ending is None:
            self._ending = Ending(Status.INTERRUPTED)


def begins_solve(change: Change) -> Change:
    """Mark a solver's change of its data or its start. No verdict outlasts it, even on Ctrl-C."""

    @wraps(change)
    def guarded(self: Driver[Any, Any], /, *arguments: Any, **keywords: Any) -> None:
        begun = perf_counter()
        self._replace_abandoned_method()
        try:
            change(self, *arguments, **keywords)
            self._begin_solve(begun)
        except KeyboardInterrupt:
            self._abandon_method()
            raise

    return cast(Change, guarded)


def steps_within(iteration_cost: float, seconds: float = _SLICE) -> int:
    """How many iterations fit in this time, and in one slice. A cost of 0 is an unknown one."""
    return int(min(seconds, _SLICE) * _CYCLES_PER_SECOND / (iteration_cost or math.inf))


def checked_limits(max_iter: Any, time_limit: Any, usual: tuple[int, float]) -> tuple[int, float]:
    iterations = usual[0] if max_iter is None else min(whole_number(max_iter, "max_iter"), 2**60)
    seconds = usual[1] if time_limit is None else nonnegative(time_limit, "time_limit", False)
    return iterations, seconds
