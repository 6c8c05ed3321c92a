"""`method="auto"`: choose an NLP method, and go on with another when it fails."""

import math

from karush.model.result import Details, Ending
from karush.model.status import MESSAGES, Status
from karush.nlp import endings
from karush.nlp.evaluator import Evaluator, Sample
from karush.nlp.filter_sqp import FilterSQP
from karush.nlp.hessians import MOST_DENSE
from karush.nlp.judge import rank
from karush.nlp.method import NLPMethod
from karush.nlp.sqp_ipm import SMALL, SQPIPM
from karush.qp.method import Start
from karush.qp.options import Tolerances
from karush_kernels.model.verdict import Point

Kind = type[FilterSQP] | type[SQPIPM]

_TURN = 150  # Iterations, after which a method that has not ended lets the other try.


def prefers_interior(evaluator: Evaluator, start: Start | None) -> bool:
    """An active set pays for each limit that it must find, unless a guess has found them."""
    nlp, n = evaluator.nlp, evaluator.n
    if nlp._hessian is None and nlp._blocks is None and n > MOST_DENSE:
        return True  # The limited-memory model is far cheaper in compact form.
    return n + evaluator.m > SMALL and (start is None or start.side is None)


class Auto:
    """Each method starts from the same guess, and is built only when its turn comes."""

    default_max_iter = NLPMethod.default_max_iter
    iteration_cost = math.inf
    local = True
    default_options = None

    def __init__(self, evaluator: Evaluator, tolerances: Tolerances, options: object) -> None:
        self._evaluator, self._tolerances = evaluator, tolerances
        self._built: dict[Kind, NLPMethod] = {}
        self._lead(self._method(SQPIPM if prefers_interior(evaluator, None) else FilterSQP))

    def _method(self, kind: Kind) -> NLPMethod:
        if kind not in self._built:
            self._built[kind] = kind(self._evaluator, self._tolerances, kind.default_options)
        return self._built[kind]

    def _lead(self, first: NLPMethod) -> None:
        self._current = self._stepped = first
        self._tried, self._turn_ends, self._concluded = [first], _TURN, False
        self._failures: dict[NLPMethod, Ending] = {}

    @property
    def name(self) -> str:
        return self._reported().name

    @property
    def iterations(self) -> int:
        return sum(method.iterations for method in self._tried)

    def _reported(self) -> NLPMethod:
        """The method whose point is the best."""
        if len(self._tried) == 1 or self._concluded:
            return self._current
        return min(self._tried, key=lambda method: rank(method.solution()[0]))

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        self._stepped = current = self._current
        ending = current.advance(most_steps, tracing)
        if ending is None:
            if current.iterations >= self._turn_ends and self._other_may_try():
                self._change()
            return None
        if not self._is_failure(ending):
            self._concluded = True
            return self._explained(ending)
        self._failures[current] = ending
        if self._other_may_try():
            self._change()
            return None
        return self._explained(self._failures[self._reported()])

    def _is_failure(self, ending: Ending) -> bool:
        """A second opinion on a large problem's infeasibility would cost too much."""
        if ending.status in (Status.OPTIMAL, Status.UNBOUNDED):
            return False
        small = self._evaluator.n + self._evaluator.m <= SMALL
        doubted = ending is endings.LOCALLY_INFEASIBLE and small
        return ending.status is Status.INACCURATE or doubted or len(self._tried) > 1

    def _other_may_try(self) -> bool:
        return not any(method is not self._current for method in self._failures)

    def _change(self) -> None:
        first = self._tried[0]
        if len(self._tried) == 1:
            second = self._method(FilterSQP if isinstance(first, SQPIPM) else SQPIPM)
            second.start_afresh(first.guess)
            self._tried.append(second)
        self._current = self._tried[self._current is first]
        self._turn_ends = _TURN + 2 * self._current.iterations

    def _explained(self, ending: Ending) -> Ending:
        if len(self._tried) == 1:
            return ending
        (other,) = (method for method in self._tried if method is not self._reported())
        failure, count = self._failures.get(other), other.iterations
        outcome = "had not ended" if failure is None else f"ended as {failure.status}"
        note = f" This is from {self.name}; {other.name} {outcome} after {count} iterations."
        return ending._replace(message=(ending.message or MESSAGES[ending.status]) + note)

    def restart(self, new_functions: bool = False) -> None:
        self._lead(self._reported())
        self._current.restart(new_functions)

    def warm_start(self, start: Start) -> None:
        last = self._reported()
        if start.x is None and any(part is not None for part in start):
            start = start._replace(x=last.present_guess().x)
        self._lead(self._method(SQPIPM if prefers_interior(self._evaluator, start) else FilterSQP))
        if self._current is last or start.x is None:
            self._current.warm_start(start)
        else:
            self._current.start_afresh(start)

    def last_iterate(self) -> tuple[Point, Sample, Details]:
        return self._stepped.last_iterate()

    def solution(self) -> tuple[Point, Sample]:
        return self._reported().solution()
