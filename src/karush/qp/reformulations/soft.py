"""Soft constraints, as a QP with a slack for each."""

from contextlib import suppress

import numpy as np

from karush.model.names import Names
from karush.model.operators import refuse_operators
from karush.model.result import Ending
from karush.model.status import Status
from karush.model.storage import stored_matrix
from karush.qp.methods.interior_point.method import InteriorPoint
from karush.qp.product_hessian import ProductHessian
from karush.qp.reformulations.base import Builder, Reformulation
from karush.qp.reformulations.penalties import Penalties, Verdict
from karush.qp.reformulations.slacks import Slacks
from karush.qp.termination import optimality
from karush.sensitivity.soft import SoftSolution
from karush.solving.options import Tolerances
from karush.solving.start import Start
from karush_kernels.compiler import Floats
from karush_kernels.model.matrices import adopt_matrices
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem

_SHORT = Ending(
    Status.INACCURATE,
    message="Progress stopped short of the tolerance. A violated soft constraint's multiplier is "
    "its weight, and the rounding of a huge one can exceed the tolerance: lower soft, or loosen "
    "the tolerances.",
)


class Soft(Reformulation):
    def __init__(
        self,
        problem: Problem,
        weights: Floats,
        tolerances: Tolerances,
        build: Builder,
        names: tuple[Names, Names],
    ) -> None:
        refuse_operators(problem, "soft=")
        super().__init__(problem, tolerances)
        self._build, self._names = build, names
        self.penalties = Penalties(weights, self.test)
        self._hessian_updates: list[tuple[Floats, Floats]] = []
        self._reweighted = False
        self._lift(problem, Slacks(problem, weights))
        self.default_max_iter = self.inner.default_max_iter

    def _lift(self, problem: Problem, slacks: Slacks) -> None:
        lifted = slacks.lifted(problem)
        inner = self._build(lifted)
        for u, v in self._hessian_updates:
            inner.update_hessian(slacks.padded(u), slacks.padded(v))
        self.inner, self._slacks, self._lifted = inner, slacks, lifted

    def _evaluate(self) -> Verdict:
        if self.hessian is not None:
            self.test.Px[:] = self.hessian.low_rank_product(optimality.clipped_x(self.test))
        return self.penalties.verdict()

    def _polished(self, verdict: Verdict, inner_is_optimal: bool, can_go_on: bool) -> Verdict:
        # An active-set method goes on for less than a polish costs. An interior one starts again.
        goes_on = can_go_on and self.inner.name != InteriorPoint.name
        if goes_on or verdict.optimal or not verdict.point.feasible:
            return verdict
        with suppress(MemoryError):
            exact, point = self._exact(verdict), self.test.point
            point.x[:], point.multiplier[:] = exact.value[: point.n], exact.multiplier
            point.side[:] = exact.side
            polished = self._evaluate()
            if polished.optimal or _error(polished.point) < _error(verdict.point):
                return polished
        return verdict

    def _inaccurate(self, verdict: Verdict) -> Ending:
        assert verdict.violation is not None
        violated = verdict.violation[~self.penalties.hard].any()
        return _SHORT if violated and verdict.point.feasible else Ending(Status.INACCURATE)

    def _exact(self, verdict: Verdict) -> SoftSolution:
        assert verdict.violation is not None
        bending = self.penalties.weights, verdict.violation
        return SoftSolution(self.test.problem, verdict.point, self._names, *bending, self.hessian)

    def exact_solution(self) -> SoftSolution:
        assert self._verdict is not None
        return self._exact(self._verdict)

    def set_weights(self, weights: Floats) -> None:
        """They take effect at the next `restart` or `rebuilt`."""
        self.penalties.set_weights(weights)
        self._reweighted = True

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        self._forget()
        slacks, test = self._slacks, self.test
        if new_P:
            self.hessian, self._hessian_updates = None, []
            test.given_product = False
        if self._reweighted:
            slacks.set_weights(self.penalties.weights)
            slacks.copy_weights(self._lifted)
        optimality.follow(test, problem, new_P or new_A)
        self._reweighted = False
        if not slacks.suffice_for(problem):
            self._add_slacks(problem)
        elif (new_P or new_A) and not adopt_matrices(self._lifted, new := slacks.lifted(problem)):
            self.inner, self._lifted = self.inner.rebuilt(new, new_P), new
        else:
            slacks.copy_vectors(problem, self._lifted)
            self.inner.restart(self._lifted, new_P, new_A)

    def _add_slacks(self, problem: Problem) -> None:
        self._lift(problem, Slacks(problem, self.penalties.weights, self._slacks))
        if self.test.has_best:  # Start from the last point.
            last = self.test.point
            x = np.nan_to_num(last.x, posinf=0, neginf=0)
            multiplier = np.nan_to_num(last.multiplier, posinf=0, neginf=0)
            self.warm_start(Start(x, multiplier, last.side))

    def rebuilt(self, problem: Problem, new_P: bool) -> "Soft":
        self.restart(problem, new_P, True)
        return self

    def warm_start(self, start: Start) -> None:
        self._forget()
        self.inner.warm_start(self._slacks.start(start, self.test.problem))

    def update_hessian(self, u: Floats, v: Floats) -> None:
        old = self.hessian or ProductHessian(stored_matrix(self.test.problem, "P"), ())
        self.hessian = old.updated(u, v)
        self.test.given_product = True
        self._forget()
        self.inner.update_hessian(self._slacks.padded(u), self._slacks.padded(v))
        self._hessian_updates.append((u, v))


def _error(point: Point) -> float:
    return point.dual_residual + point.gap if point.feasible else np.inf
