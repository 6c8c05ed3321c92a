"""The elastic method as an SQP method wants it: with no certificates, and no shift of its own."""

import numpy as np

from karush.model.status import Status
from karush.nlp import deadline
from karush.qp.methods.active_set.elastic.workspace import ElasticOptions, ElasticWorkspace
from karush.solving.driver import steps_within
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.qp.active import exchange
from karush_kernels.qp.elastic.iteration import advance_elastic
from karush_kernels.qp.elastic.restart import restart
from karush_kernels.qp.outcome import CONFLICT, MINIMIZER, RAY

_OPTIONS = ElasticOptions(mode="aggressive")
VERDICTS = {MINIMIZER: Status.OPTIMAL, RAY: Status.UNBOUNDED, CONFLICT: Status.INFEASIBLE}


def steps_in_a_slice(size: int) -> int:
    """For an active-set subproblem with this many variables, constraints and entries together."""
    return 1 + steps_within(20 * (100 + size))


class NotConvex(Exception):
    pass


class ElasticSteps(ElasticWorkspace):
    """Its outcomes only steer the SQP method: the NLP has a termination test of its own.

    Where a factorization shows negative curvature it gives up, unless it `follows_curvature`.
    """

    follows_curvature = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, _OPTIONS, np.zeros(problem.n), False)
        n, m, entries = problem.sizes
        self._most_steps, self._slice = 1000 + 50 * (n + m), steps_in_a_slice(n + m + entries)
        self._most_repairs = 50 + n + m  # Beyond, each release is being undone by a repair.

    def _recover(self, attempt: int) -> None:
        if attempt > 0 or not self.follows_curvature:
            raise NotConvex
        self._may_shift = False
        super()._recover(attempt)

    def pose(self, start: Point | None) -> None:
        """From a start, for new matrices; or with None from the last solution and its factors."""
        if start is None:
            exchange.load_vectors(self.state, self.problem)
            self.begin(self.problem)
        else:
            restart(self.elastic, self.problem, start, max(1e-9, 10 * self.data_error))
            self.request_factorization()
        self._last_repair = self.kkt.repairs + self._most_repairs

    def solve(self, solution: Point) -> Status:
        state, e = self.state, self.elastic
        while True:
            try:
                while not self.catch_up():
                    deadline.check()
            except NotConvex:
                return Status.NONCONVEX
            if (outcome := advance_elastic(e, self._slice)) in VERDICTS:
                exchange.publish(state, solution)
                return VERDICTS[outcome]
            if state.iterations > self._most_steps or self.kkt.repairs > self._last_repair:
                return Status.ITERATION_LIMIT
            deadline.check()
