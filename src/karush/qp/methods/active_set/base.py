"""What the primal active-set methods share: how they start, and how they follow updates."""

from abc import abstractmethod
from typing import Any, Generic, Self, TypeVar

import numpy as np

from karush.linalg import kkt
from karush.model.result import Details
from karush.qp.method import Factors
from karush.qp.methods.active_set import recovery
from karush.qp.methods.active_set.workspace import ActiveWorkspace
from karush.qp.methods.base import BaseMethod
from karush.qp.termination import convexity, optimality
from karush.qp.termination.certificates import Certifier
from karush.solving.options import Tolerances
from karush.solving.start import Start
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import assign_roles
from karush_kernels.qp import outcome as outcomes
from karush_kernels.qp.active import exchange, parameters
from karush_kernels.qp.termination.optimality import is_optimal

_ENDLESS = 1 << 60

Workspace = TypeVar("Workspace", bound=ActiveWorkspace)


class ActiveSetMethod(BaseMethod, Generic[Workspace]):
    """A subclass supplies the workspace, which iterates."""

    workspace: Workspace  # Made at the first start, and again for new matrices.
    stages = recovery.STAGES
    starts_itself = True
    data_error = 0.0  # The relative error of A's entries, beyond rounding.

    def __init__(self, problem: Problem, tolerances: Tolerances, options: Any) -> None:
        n, m, entries = problem.sizes
        super().__init__(optimality.new_test(problem, kkt.reduce(problem), tolerances))
        self._tolerances, self._options = tolerances, options
        self.default_max_iter = 1000 + 50 * (n + m)
        self.iteration_cost = 2000.0 + 30 * (n + m) + 10 * entries
        self.has_working_set = False  # Whether the workspace has one, for the present matrices.
        self._guess: Start | None = None
        self._allowance: Floats | None = None  # None until P is known to be convex.
        self._forget()

    @abstractmethod
    def _new_workspace(self, problem: Problem, allowance: Floats) -> Workspace: ...

    def _forget(self) -> None:
        super()._forget()
        self._started = self._crashing = False
        self._earlier = self.test.has_best = 0  # The iterations of a hot start that was given up.
        self.last_step = _ENDLESS  # Of a run whose tolerances may be below its rounding.

    def restart_cold(self) -> None:
        self._earlier, self._started = self._own_iterations(), False
        self.has_working_set = False
        self.last_step = _ENDLESS

    def _present_guess(self) -> Start | None:
        """Where the next solve would start, in the user's units."""
        if self._guess is not None or not self.has_working_set:
            return self._guess
        state, point = self.workspace.state, Point(self.test.n, self.test.m)
        exchange.publish(state, point)
        return Start(point.x, None if state.infeasibilities else point.multiplier, point.side)

    def _discard_workspace(self) -> None:
        self._guess = self._present_guess()
        self.has_working_set = False

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        if new_P or new_A:
            self._discard_workspace()
        if new_P:
            self.hessian = self._allowance = None
            self.test.given_product = False
        optimality.follow(self.test, problem, new_P or new_A)
        self._forget()

    def rebuilt(self, problem: Problem, new_P: bool) -> Self:
        successor = type(self)(problem, self._tolerances, self._options)
        successor._guess = self._present_guess()
        successor.hessian = None if new_P else self.hessian
        return successor

    def warm_start(self, start: Start) -> None:
        self._guess = None if start.is_cold else start
        if start.is_cold:
            self.has_working_set = False
        self._forget()

    def _own_iterations(self) -> int:
        return self._earlier + (self.workspace.state.iterations if self._started else 0)

    def _iterate(self, most_steps: int, tracing: bool) -> int:
        if not self._started and (outcome := self._start()) != outcomes.RUNNING:
            return outcome
        state = self.workspace.state
        outcome = self.workspace.advance(min(most_steps, self.last_step - state.iterations))
        if outcome == outcomes.MINIMIZER and self._is_optimal():
            return outcomes.OPTIMAL
        if outcome == outcomes.RUNNING and state.iterations >= self.last_step:
            return outcomes.STALLED
        return outcomes.RUNNING if outcome == outcomes.FACTORIZE else outcome

    def _start(self) -> int:
        """Follow the data, and choose the working set: the last one, a guess, or a crash."""
        problem, reduction = self.test.problem, self.test.reduction
        if assign_roles(reduction, problem):
            self._allowance = None
            reduction.is_equilibrated = False
        if reduction.crossed >= 0:
            return outcomes.CROSSED
        if self._allowance is None:
            self._allowance = self._find_allowance()
        if self._allowance is None:
            return outcomes.NONCONVEX
        self.warm = self.has_working_set or self._guess is not None
        if not (self.has_working_set or self._crashing):  # A crash may have paused.
            self.workspace = self._new_workspace(problem, self._allowance)
            self._crashing = True
        workspace = self.workspace
        exchange.load_vectors(workspace.state, problem)
        if self._guess is not None:
            workspace.take(self._guess, problem)
        elif not self.warm:
            workspace.crash()
        workspace.state.feasibility = max(parameters.FEASIBILITY, 10 * self.data_error)
        workspace.state.optimality = parameters.OPTIMALITY
        workspace.data_error = self.data_error
        workspace.begin(problem)
        self.has_working_set = self._started = True
        self._guess = None
        self._crashing = False
        return outcomes.RUNNING

    def _find_allowance(self) -> Floats | None:
        allowance = convexity.find_allowance(self.test, self.hessian is not None)
        known = self.has_working_set and allowance is not None
        if known and not np.array_equal(allowance, self.workspace.allowance):  # type: ignore[arg-type]
            self._discard_workspace()
        return allowance

    def _is_optimal(self) -> bool:
        """At a minimizer that the iteration has found."""
        return self.evaluate()

    def evaluate(self) -> bool:
        """Make the iterate the test's candidate, and say whether it is optimal."""
        exchange.publish(self.workspace.state, self.test.point)
        return self.test_candidate()

    def test_candidate(self) -> bool:
        test = self.test
        if self.hessian is not None:
            with np.errstate(all="ignore"):
                test.Px[:] = self.hessian.low_rank_product(optimality.clipped_x(test))
            test.given_product = True
        return is_optimal(test)

    def find_ray(self, certifier: Certifier) -> Floats | None:
        """A ray near the workspace's direction."""
        if self.hessian is None:
            return certifier.find_ray(self.workspace.rough_ray())
        certifier.P = self.hessian
        return certifier.check_ray(self.workspace.rough_ray())

    def find_certificate(self, certifier: Certifier) -> tuple[Floats, Floats] | None:
        return certifier.find_certificate(self.workspace.rough_certificate())

    def _describe_iterate(self, search: tuple[str, Self] | None) -> tuple[Point, Details]:
        self.evaluate()
        point = self.test.point.copy()
        return point, self.workspace.details(point)

    def _best_point(self) -> Point:
        if self._started:
            self.evaluate()
        else:
            self.test.point.x[:] = self.test.point.multiplier[:] = 0.0
            self.test_candidate()
        return self.best.copy()

    def factors(self) -> Factors:
        return Factors(self.workspace.solve_working_set)
