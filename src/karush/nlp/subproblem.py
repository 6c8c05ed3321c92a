"""An SQP method's quadratic subproblem, kept from one iteration to the next."""

from typing import NamedTuple

import numpy as np

from karush.model import storage
from karush.model.pattern import Matrix, Pattern
from karush.model.status import Status
from karush.nlp.step_qp import StepElastic
from karush.qp import methods
from karush.qp.active_set import ActiveSetMethod
from karush.qp.block_lu import BlockLU
from karush.qp.elastic_run import ElasticOptions
from karush.qp.method import Method
from karush.qp.options import Tolerances
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.model.problem import Problem
from karush_kernels.model.verdict import Point
from karush_kernels.nlp.subproblem import load_matrices, load_model, read_step

KERNELS = load_matrices, load_model, read_step
_ELASTIC = ElasticOptions(mode="aggressive")
# An active set's solution is exact whatever the tolerance, and an interior point's is not.
_ACTIVE_TOLERANCES, _INTERIOR_TOLERANCES = (
    Tolerances(1e-6, 1e-6, True),
    Tolerances(1e-10, 1e-10, True),
)
_SLICE = 2e7  # Cycles between returns to Python, for Ctrl-C.


class Step(NamedTuple):
    p: Floats
    multiplier: Floats  # z, then y.
    side: Bytes
    slope: float  # g'p
    curvature: float  # p'H p, with the shift.


class Subproblem:
    """Minimise g'p + p'(H + shift / scale²)p/2, within the limits less x and c.

    Each solve starts at p = 0, from the last solution's working set, `start.side`.
    """

    def __init__(self, method: str, scale: Floats, m: int) -> None:
        self.method, self._scale = method, scale
        self.start = Point(len(scale), m)
        self.iterations = 0
        self._patterns: tuple[Pattern, Pattern] | None = None
        self._problem: Problem
        self._solver: Method

    def load(
        self,
        hessian: Matrix,
        jacobian: Matrix,
        shift: float,
        convex: bool,
        error: float = 0.0,
        factors: tuple[tuple[Floats, Floats], ...] = (),
    ) -> None:
        """Rows that differ by less than their relative `error` count as dependent."""
        known = self._patterns
        if known is None or known[0] is not hessian.pattern or known[1] is not jacobian.pattern:
            self._build(hessian, jacobian)
        load_matrices(self._problem, hessian.values, jacobian.values, shift, self._scale)
        solver, self._factors = self._solver, factors
        if isinstance(solver, StepElastic):
            solver.local = not convex
        if isinstance(solver, ActiveSetMethod):
            solver.data_error = error
        self._loaded = True

    def follow_curvature(self, wanted: bool) -> bool:
        """Have a nonconvex subproblem solved as it stands. Returns whether the method can."""
        if isinstance(self._solver, StepElastic):
            self._solver.follows_curvature = wanted
        return isinstance(self._solver, StepElastic)

    def _build(self, hessian: Matrix, jacobian: Matrix) -> None:
        empty = [
            (*matrix.arrays[:2], np.zeros(len(matrix.values))) for matrix in (hessian, jacobian)
        ]
        self._problem = problem = storage.store_matrices(
            empty[0], empty[1], *jacobian.pattern.shape
        )
        if self.method == StepElastic.name:
            self._solver = StepElastic(problem, _ACTIVE_TOLERANCES, _ELASTIC, (None, None))
        else:
            kind = methods.choose(self.method)
            tolerances = (
                _ACTIVE_TOLERANCES if issubclass(kind, ActiveSetMethod) else _INTERIOR_TOLERANCES
            )
            self._solver = methods.build(kind, problem, tolerances, None, (None, None))
        self._patterns = hessian.pattern, jacobian.pattern

    def solve(
        self, gradient: Floats, x: Floats, c: Floats, lower: Floats, upper: Floats, unit: float
    ) -> Step | Status:
        """`unit` is about the step's length. Until the next `load`, the factors are kept."""
        problem, solver, loaded = self._problem, self._solver, self._loaded
        load_model(problem, unit, gradient, x, c, lower, upper)
        self._loaded = False
        if isinstance(solver, ActiveSetMethod):
            solver.restart_from(problem, self.start if loaded else None)
        else:
            solver.restart(problem, loaded, loaded)
        if isinstance(solver, BlockLU) and loaded:
            for u, v in self._factors:
                solver.update_hessian(u, v)
        ending, most = None, solver.default_max_iter
        while ending is None and solver.iterations < most:
            ending = solver.advance(1 + int(_SLICE / solver.iteration_cost), False)
        self.iterations += solver.iterations
        status = Status.ITERATION_LIMIT if ending is None else ending.status
        if status is not Status.OPTIMAL and status is not Status.INACCURATE:
            return status
        point = solver.solution()
        if not point.feasible:
            return Status.INFEASIBLE
        slope, curvature = read_step(point, self.start, problem, unit)
        return Step(point.x, point.multiplier, point.side, slope, curvature)
