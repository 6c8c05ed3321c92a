"""What follows when a QP method's iteration returns with anything but `optimal`.

A method lists its *stages* in a table. `Recovery` tries those that answer the outcome, in order,
until one ends the solve or sets the iteration going again. If none does, it is `inaccurate`.
"""

import math
from collections import Counter
from collections.abc import Callable
from enum import Enum
from typing import Any, Generic, NamedTuple, NoReturn, Protocol, TypeVar

import numpy as np

from karush.linalg import pause
from karush.model.result import Ending
from karush.model.status import Status
from karush.qp.method import Method
from karush.qp.termination.certificates import Certifier
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.qp.outcome import RUNNING
from karush_kernels.qp.termination.state import TerminationTest


class Recoverable(Method, Protocol):
    test: TerminationTest
    warm: bool  # Whether this run owes anything to a guess or to earlier data.

    def test_candidate(self) -> bool:
        """Whether the test's candidate is optimal."""

    def restart_cold(self) -> None:
        """Run again from no guess and in the present scales, within the same solve."""


class Action(Enum):
    RESUME = "Iterate again."


RESUME = Action.RESUME
Response = Ending | Action | None  # None leaves the outcome to the next stage.
AnyMethod = TypeVar("AnyMethod", bound=Recoverable, covariant=True)


class RecoveryStage(NamedTuple):
    """A stage that `Paused` or Ctrl-C cuts short is called again, so it changes the state last."""

    act: Callable[["Recovery[Any]"], Response]
    outcomes: tuple[int, ...]
    most_uses: float = math.inf  # It is used whenever it resumes the iteration or searches.


class Recovery(Generic[AnyMethod]):
    """Serves one solve, and records where in the table to go on after a pause."""

    iterate: Point  # The last point that was tested, when the iteration returned.

    def __init__(self, method: AnyMethod, stages: tuple[RecoveryStage, ...]) -> None:
        self.method, self.test, self._stages = method, method.test, stages
        # The search for a concave ray changes the direction as it goes, so it cannot pause.
        self.certifier = Certifier(self.test.problem, self.test, may_pause=not method.local)
        self.outcome = RUNNING
        self.ending: Ending | None = None
        self.answer: Point | None = None  # The point to report, if it is not the method's best.
        self.feasible_point: Point | None = None
        self.stalled_point: Point | None = None  # A feasible one, with its working set.
        self.ray: Floats | None = None
        self.iterations = 0  # Of the searches.
        self.last_search: tuple[str, AnyMethod] | None = None
        self._search: _Search | None = None
        self._uses: Counter[int] = Counter()
        self._place = 0

    @property
    def uses(self) -> int:
        """How often the present stage has been used before."""
        return self._uses[self._place]

    def begin(self, outcome: int) -> None:
        self.iterate = self.test.point.copy()
        self._place = 0
        self.outcome = outcome

    def resume(self) -> None:
        self.ending = self.answer = None
        self.outcome = RUNNING

    def restart_cold(self) -> Action:
        """Begin the iteration again, with each stage at hand once more."""
        self.method.restart_cold()
        self._uses.clear()
        return RESUME

    @np.errstate(all="ignore")  # A diverging iterate may overflow.
    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        """Walk the table. A search may take this many iterations, and then raises `Paused`."""
        self._steps, self._tracing = most_steps, tracing
        while self.ending is None and self._place < len(self._stages):
            stage = self._stages[self._place]
            applies = self.outcome in stage.outcomes and self.uses < stage.most_uses
            response = stage.act(self) if applies else None
            if isinstance(response, Ending):
                self.ending = response
                break
            if response is RESUME or self._search is not None:
                self._search, self._uses[self._place] = None, self.uses + 1
            if response is RESUME:
                self.resume()
                return None
            self._place += 1
            if applies:
                pause.after(self.method.iteration_cost)
        return self.ending or Ending(Status.INACCURATE)

    def search(
        self, name: str, solver: Callable[[], Any], most_steps: int = 1 << 60
    ) -> tuple[AnyMethod, Ending | None]:
        """Iterate on an auxiliary problem, unless the stage has yet to review the last steps.

        `solver` makes the method for it. The stage calls `search_on` if it needs more steps.
        """
        search = self._search = self._search or _Search(solver())
        method = search.method
        if not search.awaits_review:
            before = method.iterations
            self.last_search = (name, method)
            steps = min(self._steps, most_steps, method.default_max_iter - before)
            search.ending = method.advance(steps, self._tracing)
            if method.iterations >= method.default_max_iter:
                search.ending = search.ending or Ending(Status.ITERATION_LIMIT)
            if search.ending is None and method.iterations == before:
                raise pause.Paused
            self.iterations += method.iterations - before
            search.awaits_review = True
        self._steps = 0
        return method, search.ending

    def search_on(self) -> NoReturn:
        assert self._search is not None
        self._search.awaits_review = False
        raise pause.Paused

    def measured(self, x: Floats | float) -> Point:
        """This x with no multipliers, as the test finds it."""
        point = self.test.point
        point.x[:], point.multiplier[:], point.side[:] = x, 0.0, 0
        self.method.test_candidate()
        return point.copy()

    def infeasible(self, certificate: tuple[Floats, Floats] | None) -> Ending | None:
        if certificate is None:
            return None
        if self.method.solution().feasible:  # Only by its size, so show the violation elsewhere.
            self.answer = self.measured(0.0)
        return Ending(Status.INFEASIBLE, certificate=certificate)

    def unbounded(self) -> Ending | None:
        """The verdict, if both a ray and a feasible point are known."""
        if self.ray is None or self.feasible_point is None:
            return None
        self.answer = self.feasible_point
        return Ending(Status.UNBOUNDED, ray=self.ray)


class _Search:
    def __init__(self, method: Any) -> None:
        self.method = method
        self.ending: Ending | None = None
        self.awaits_review = False
