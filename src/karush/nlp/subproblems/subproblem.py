"""An SQP method's quadratic subproblem, kept from one iteration to the next."""

from typing import Any

import numpy as np

from karush.model import storage
from karush.model.pattern import Matrix, Pattern
from karush.model.status import Status
from karush.nlp import deadline
from karush.nlp.deadline import once
from karush.nlp.subproblems import dense_steps
from karush.nlp.subproblems.dense_steps import DenseSteps
from karush.nlp.subproblems.elastic_steps import ElasticSteps, NotConvex
from karush.nlp.subproblems.hessians import Factors
from karush.nlp.subproblems.step import Step
from karush.qp.method import Method
from karush.qp.methods.active_set.base import ActiveSetMethod
from karush.qp.methods.active_set.block_lu.method import BlockLU
from karush.qp.strategies import registry
from karush.solving.driver import steps_within
from karush.solving.options import Tolerances
from karush.solving.start import Start
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.nlp.common.subproblem import load_matrices, load_model, read_step

# An active set's solution is exact whatever the tolerance, and an interior point's is not.
_ACTIVE, _INTERIOR = Tolerances(1e-6, 1e-6, True), Tolerances(1e-10, 1e-10, True)


class Subproblem:
    """Minimise g'p + p'(H + shift / scale²)p/2, within the bounds less x and c.

    Each solve starts at p = 0, from the last solution's working set, `start.side`. With
    `dense_first`, a tiny one reaches the QP method only if it is not plainly convex and regular.
    With `options`, the method runs whole, as a user's `QPSolver` would run it.
    """

    _problem: Problem
    _solver: ElasticSteps | Method

    def __init__(
        self, method: str, scale: Floats, m: int, dense_first: bool = False, options: Any = None
    ) -> None:
        self.method, self._scale, self._options = method, scale, options
        self.start, self._solution = Point(len(scale), m), Point(len(scale), m)
        self.iterations = 0
        self.follows_curvature = False  # Only the elastic method can.
        tiny = len(scale) <= dense_steps.MOST_VARIABLES and m <= dense_steps.MOST_ROWS
        self._dense = DenseSteps(scale, m) if dense_first and tiny else None
        self._patterns: tuple[Pattern | None, Pattern | None] = None, None

    def restart(self, side: Bytes) -> None:
        self.start.side[:] = side
        self.iterations = 0

    @once
    def load(
        self,
        hessian: Matrix,
        jacobian: Matrix,
        shift: float,
        convex: bool,
        error: float = 0.0,
        factors: Factors = (),
    ) -> None:
        """Constraints that differ by less than their relative `error` count as dependent."""
        self._waiting: tuple[Matrix, Matrix, float, bool, float] | None
        self._waiting, self._factors = (hessian, jacobian, shift, convex, error), factors
        if self._dense is not None:
            self._dense.load(hessian, jacobian, shift, convex)

    def _hand_over(
        self, hessian: Matrix, jacobian: Matrix, shift: float, convex: bool, error: float
    ) -> None:
        """Give the QP method the matrices."""
        if self._patterns != (hessian.pattern, jacobian.pattern):
            self._build(hessian, jacobian)
        load_matrices(self._problem, hessian.values, jacobian.values, shift, self._scale)
        solver = self._solver
        if type(solver) is ElasticSteps:
            solver.state.indefinite, solver.data_error = not convex, error
        elif isinstance(solver, ActiveSetMethod):
            solver.data_error = error
        self._waiting = None

    def _build(self, hessian: Matrix, jacobian: Matrix) -> None:
        self._patterns = None, None  # Until the solver fits the problem, should Ctrl-C come.
        self._problem = problem = storage.problem_with_patterns(hessian, jacobian)
        if self.method == "elastic" and self._options is None:
            self._solver = ElasticSteps(problem)
        else:
            kind = registry.choose(self.method)
            tolerances = _ACTIVE if issubclass(kind, ActiveSetMethod) else _INTERIOR
            self._solver = registry.build(kind, problem, tolerances, self._options)
        self._patterns = hessian.pattern, jacobian.pattern

    @once
    def solve(
        self, gradient: Floats, x: Floats, c: Floats, lower: Floats, upper: Floats, unit: float
    ) -> Step | Status:
        """`unit` is about the step's length. Until the next `load`, the factors are kept."""
        dense = self._dense
        if dense and (step := dense.solve((gradient, x, c, lower, upper), self.start.side)):
            self.iterations += dense.tries
            return step
        self._begin(unit, gradient, x, c, lower, upper)
        status, point = self._finish()
        if status is not Status.OPTIMAL:
            return status
        slope, curvature = read_step(point, self.start, self._problem, unit)
        if not abs(curvature) < np.inf:
            return Status.UNBOUNDED
        return Step(point.x.copy(), point.multiplier.copy(), point.side.copy(), slope, curvature)

    @once
    def _begin(self, unit: float, *model: Floats) -> None:
        deadline.check()
        loaded = self._waiting is not None
        if self._waiting is not None:
            self._hand_over(*self._waiting)
        load_model(self._problem, unit, *model)
        solver = self._solver
        if isinstance(solver, ElasticSteps):
            solver.follows_curvature = self.follows_curvature
            solver.pose(self.start if loaded else None)
            return
        solver.restart(self._problem, loaded, loaded)
        if loaded:
            solver.warm_start(Start(self.start.x, None, self.start.side))
        if loaded and isinstance(solver, BlockLU):
            for u, v in self._factors:
                solver.update_hessian(u, v)

    def _finish(self) -> tuple[Status, Point]:
        """If the time runs out, another call goes on from there."""
        if isinstance(solver := self._solver, ElasticSteps):
            status = solver.solve(self._solution)
            self.iterations += solver.state.iterations
            return status, self._solution
        ending = None
        while ending is None and solver.iterations < solver.default_max_iter:
            if (ending := solver.advance(1 + steps_within(solver.iteration_cost), False)) is None:
                deadline.check()
        self.iterations += solver.iterations
        status = Status.ITERATION_LIMIT if ending is None else ending.status
        point = solver.solution()
        if status is Status.INACCURATE:
            status = Status.OPTIMAL if point.feasible else Status.INFEASIBLE
        return status, point

    def sensitivity(self, moves: Floats) -> Floats | None:
        """The change in the last step when its active constraints move by this much.

        It is approximate after an interior point, and None if there are no factors.
        """
        solver, n = self._solver, self._problem.n
        solve = (
            solver.solve_working_set if isinstance(solver, ElasticSteps) else solver.factors().solve
        )
        try:
            return None if solve is None else solve(np.concatenate([np.zeros(n), moves]))[:n]
        except NotConvex:  # New factors fell due, after a step along negative curvature.
            return None
