"""The elastic method, which for an infeasible problem goes on to the point of least violation."""

import dataclasses

import numpy as np

from karush.linalg.kkt import reduce
from karush.model.result import Details, Ending
from karush.model.status import Status
from karush.model.storage import stored_matrix
from karush.qp.methods.active_set.elastic.method import Elastic
from karush.qp.methods.active_set.elastic.workspace import ElasticOptions
from karush.qp.strategies.base import Strategy
from karush.qp.termination import auxiliary, optimality
from karush.solving.options import Tolerances
from karush.solving.start import Start
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.qp.termination.optimality import is_optimal

_FOUND = (
    "No point meets the constraints. x violates the rows least, and the nonzero entries of the "
    "certificate mark limits that conflict."
)


class LeastViolation(Strategy[Elastic]):
    """After a Farkas certificate, it relaxes every row as in (3.32), with ρ infinite.

    That takes two more solves. The first finds the least violation, and the second the least
    objective among the points that violate no row by more.
    """

    name = Elastic.name

    def __init__(self, problem: Problem, tolerances: Tolerances, options: ElasticOptions) -> None:
        self._main, self._options = Elastic(problem, tolerances, options), options
        self._tolerances = tolerances
        self._test = optimality.new_test(problem, reduce(problem), tolerances)
        self.default_max_iter = 3 * self._main.default_max_iter
        self._forget()

    def _forget(self) -> None:
        self._lead(self._main)
        self._infeasible: Ending | None = None
        self._least: Point | None = None

    def _choose_next(self, ending: Ending | None) -> Ending | None:
        assert ending is not None  # No turn has a limit.
        stage, problem = self._current, self._test.problem
        if self._infeasible is None:
            if ending.certificate is None:
                return ending
            self._infeasible = ending
            quadratic = self._options.relaxation == "l2"
            self._go_on(auxiliary.violation_problem(problem, quadratic), stage.solution())
            return None
        if ending.status is Status.OPTIMAL:
            self._least = self._measured(stage.solution())
        if self._least is None:
            return self._infeasible
        if len(self._tried) == 3:
            return self._infeasible._replace(message=_FOUND)
        widened, n = problem.copy(), problem.n
        rows = stored_matrix(problem, "A") @ self._least.x
        widened.lower[n:] = np.minimum(problem.lower[n:], rows)
        widened.upper[n:] = np.maximum(problem.upper[n:], rows)
        self._go_on(widened, self._least)
        return None

    def _go_on(self, problem: Problem, start: Point) -> None:
        options = dataclasses.replace(self._options, penalty=None, kkt_solver="sparse")
        stage = Elastic(problem, self._tolerances, options)
        stage.warm_start(Start(np.r_[start.x, np.zeros(problem.n - start.n)], None, None))
        self._hand_over(stage)

    def _measured(self, point: Point) -> Point:
        """A later stage's point, as a point of the user's problem."""
        optimality.take_leading(self._test, point)
        is_optimal(self._test)
        return self._test.point.copy()

    def last_iterate(self) -> tuple[Point, Details]:
        point, details = self._stepped.last_iterate()
        return point if self._stepped is self._main else self._measured(point), details

    def solution(self) -> Point:
        return self._main.solution() if self._least is None else self._least.copy()

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        self._main.restart(problem, new_P, new_A)
        optimality.follow(self._test, problem, new_P or new_A)
        self._forget()

    def rebuilt(self, problem: Problem, new_P: bool) -> "LeastViolation":
        successor = LeastViolation(problem, self._tolerances, self._options)
        successor._main = self._main.rebuilt(problem, new_P)
        successor._forget()
        return successor

    def warm_start(self, start: Start) -> None:
        self._main.warm_start(start)
        self._forget()
