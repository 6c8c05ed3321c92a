"""`method="auto"`: choose an NLP method, and go on with another when it fails."""

import numpy as np

from karush.model.result import Details, Ending
from karush.model.status import MESSAGES, Status
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.methods.base import NLPMethod
from karush.nlp.methods.filter_sqp.method import FilterSQP
from karush.nlp.methods.projected_lbfgs.method import ProjectedLBFGS
from karush.nlp.methods.reduced_sqp.method import ReducedSQP
from karush.nlp.methods.sqp_ipm.method import SMALL, SQPIPM
from karush.nlp.methods.sqp_ipm.options import SQPIPMOptions
from karush.nlp.subproblems.hessians import MOST_DENSE
from karush.nlp.termination import messages
from karush.solving.options import Tolerances
from karush.solving.portfolio import Portfolio, rank
from karush.solving.start import Start
from karush_kernels.model.point import Point

Kind = type[FilterSQP] | type[SQPIPM] | type[ReducedSQP] | type[ProjectedLBFGS]

_TURN = 150  # The `work` after which a method that has not ended lets the other try.
_LEAD = 6  # Times the other's work, which the method with the better point may take.
_LAP = 50  # The work between two looks at a method's progress.
_STEADY, _PLAIN_FALL = 0.5, 1e-3  # Of the last lap's fall in the objective, and of its unit.
_DENSE = 20  # Entries for each variable, in a Hessian's triangle.
_REFUTING = 0.1  # Of the violation at which the other method found the problem infeasible.
# Variables and rows together. Beyond, one active-set subproblem can outlast many whole solves.
# The second try is then by the SQP-IPM method too, set as differently as can be.
_MOST_FOR_ACTIVE_SET = 3000
_LONG, _FULL = 120, 250  # Variables and rows together, in a trajectory and with a dense Hessian.
_NARROW = 40  # The columns that a row may span, in a band.
_CAUTIOUS = SQPIPMOptions(inner_iterations=10, merit="l2", barrier="monotone")


def _is_a_trajectory(evaluator: Evaluator) -> bool:
    """Whether equalities leave few degrees of freedom, in a band that keeps the basis cheap."""
    n, structure = evaluator.n, evaluator.nlp._jacobian_structure
    freedom = n - np.count_nonzero(evaluator.lower == evaluator.upper)
    if freedom > min(ReducedSQP.default_options.max_superbasics, n // 3):
        return False
    if not isinstance(structure, tuple):
        return False
    first, last = np.full(evaluator.m, n), np.zeros(evaluator.m, int)
    np.minimum.at(first, *structure)
    np.maximum.at(last, *structure)
    return bool(np.mean(last - first > _NARROW) < 0.05)


def _has_a_dense_hessian(evaluator: Evaluator) -> bool:
    structure = evaluator.nlp._hessian_structure
    return structure is not None and len(structure[0]) > _DENSE * evaluator.n


def _needs_limited_memory(evaluator: Evaluator) -> bool:
    nlp = evaluator.nlp
    return nlp._hessian is None and nlp._blocks is None and evaluator.n > MOST_DENSE


def first_choice(evaluator: Evaluator) -> Kind:
    """An active set pays for each limit that it must find, and even a good guess misses many."""
    nlp, n = evaluator.nlp, evaluator.n
    if _needs_limited_memory(evaluator):
        if evaluator.m == 0 and not evaluator.uncounted:
            return ProjectedLBFGS
        # Filter SQP's limited-memory model would cost far more than either.
        return ReducedSQP if _is_a_trajectory(evaluator) else SQPIPM
    size, is_exact = n + evaluator.m, nlp._hessian is not None
    is_long = size > _LONG and is_exact and _is_a_trajectory(evaluator)
    if is_long or (size > _FULL and is_exact and _has_a_dense_hessian(evaluator)):
        return SQPIPM  # A factorization with fixed pivots then beats an LU with a test of inertia.
    return SQPIPM if size > SMALL else FilterSQP


class NLPAuto(Portfolio[NLPMethod]):
    """Each method starts from the same guess, and is built only when its turn comes."""

    default_max_iter = NLPMethod.default_max_iter
    local = True
    default_options = None

    def __init__(self, evaluator: Evaluator, tolerances: Tolerances, options: object) -> None:
        self._evaluator, self._tolerances = evaluator, tolerances
        self._has_begun = False
        self._prefer(first_choice(evaluator))

    def _prefer(self, kind: Kind) -> None:
        self._preferred: NLPMethod = kind(self._evaluator, self._tolerances, kind.default_options)
        self._reserve: NLPMethod | None = None
        self._begin(self._preferred)

    def _build_reserve(self) -> NLPMethod:
        evaluator, tolerances = self._evaluator, self._tolerances
        if not isinstance(self._preferred, SQPIPM):
            return SQPIPM(evaluator, tolerances, SQPIPM.default_options)
        if evaluator.n + evaluator.m > _MOST_FOR_ACTIVE_SET or _needs_limited_memory(evaluator):
            return SQPIPM(evaluator, tolerances, _CAUTIOUS)
        return FilterSQP(evaluator, tolerances, FilterSQP.default_options)

    def _title(self, method: NLPMethod) -> str:
        twin = method is self._reserve and method.name == self._preferred.name
        return f"{method.name} with cautious options" if twin else method.name

    def _begin(self, first: NLPMethod) -> None:
        self._lead(first, 1)
        self._begin_turn(0.0, _TURN)
        self._failures: dict[NLPMethod, Ending] = {}

    def _begin_turn(self, work: float, length: float) -> None:
        self._work_ends, self._lap_ends = work + length, work + _LAP
        self._laps: list[tuple[float, float]] = []

    @property
    def name(self) -> str:
        return self._reported().name

    def _rank(self, method: NLPMethod) -> tuple[float, float]:
        """A minimum of the violation is in another norm, so only a far lower one refutes it."""
        violation, objective = rank(method.solution()[0])
        return violation * (_REFUTING if self._found_infeasible(method) else 1.0), objective

    def _found_infeasible(self, method: NLPMethod) -> bool:
        return self._failures.get(method) == messages.LOCALLY_INFEASIBLE

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        self._has_begun = True
        return super().advance(most_steps, tracing)

    def _choose_next(self, ending: Ending | None) -> Ending | None:
        current = self._current
        if ending is None:
            self._turn_ends = current.iterations + 1
            if current.work >= self._lap_ends:
                self._laps.append(self._rank(current))
                self._lap_ends = current.work + _LAP
            if current.work < self._work_ends:
                return None
            if self._other_may_try():
                self._end_turn()
            elif self._found_infeasible(self._reported()):
                return self._explained(messages.LOCALLY_INFEASIBLE)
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
        doubted = ending is messages.LOCALLY_INFEASIBLE and small
        return ending.status is Status.INACCURATE or doubted or len(self._tried) > 1

    def _other_may_try(self) -> bool:
        return not any(method is not self._current for method in self._failures)

    def _end_turn(self) -> None:
        """Without a Hessian, half of the work is often too little, so the leader goes on."""
        current, least = self._current, min(method.work for method in self._tried)
        ahead = self._reported() is current
        may_lead = self._evaluator.nlp._hessian is None and current.work < _LEAD * least
        if ahead and self._is_progressing():
            self._work_ends = self._lap_ends
        elif ahead and may_lead and len(self._tried) > 1:
            self._work_ends = current.work + _TURN
        else:
            self._change()

    def _is_progressing(self) -> bool:
        """Whether the last lap has cut the violation, or kept up a plain fall in the objective."""
        if len(self._laps) < 3:
            return False
        (first_violation, first), (before, second), (violation, last) = self._laps[-3:]
        if first_violation > 0:
            return violation < _REFUTING * before
        return second - last > max(
            _STEADY * (first - second), _PLAIN_FALL * self._current.test.unit
        )

    def _change(self) -> None:
        first, last = self._tried[0], self._current
        if len(self._tried) == 1:
            self._reserve = self._reserve or self._build_reserve()
            other = self._reserve if first is self._preferred else self._preferred
            other.start_afresh(first.guess)
        else:
            other = self._tried[1] if last is first else first
        other.compete_with(last)
        self._hand_over(other, other.iterations + 1)
        self._begin_turn(other.work, _TURN + other.work)

    def _explained(self, ending: Ending) -> Ending:
        if len(self._tried) == 1:
            return ending
        (other,) = (method for method in self._tried if method is not self._reported())
        failure, count = self._failures.get(other), other.iterations
        outcome = "had not ended" if failure is None else f"ended as {failure.status}"
        ours, theirs = self._title(self._reported()), self._title(other)
        note = f" This is from {ours}; {theirs} {outcome} after {count} iterations."
        return ending._replace(message=(ending.message or MESSAGES[ending.status]) + note)

    def restart(self, new_functions: bool = False) -> None:
        """Limits that come before the first solve still bear on the choice."""
        if not self._has_begun and (kind := first_choice(self._evaluator)) is not type(
            self._preferred
        ):
            guess = self._preferred.guess
            self._prefer(kind)
            self._preferred.start_afresh(guess)
        self._begin(self._reported())
        self._current.restart(new_functions)

    def warm_start(self, start: Start) -> None:
        last = self._reported()
        if start.x is None and not start.is_cold:
            start = start._replace(x=last.present_guess().x)
        self._begin(self._preferred)
        if self._current is last or start.x is None:
            self._current.warm_start(start)
        else:
            self._current.start_afresh(start)

    def last_iterate(self) -> tuple[Point, Sample, Details]:
        return self._stepped.last_iterate()

    def solution(self) -> tuple[Point, Sample]:
        return self._reported().solution()
