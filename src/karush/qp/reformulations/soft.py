"""Soft rows: any method solves the problem with slacks, and its points are tested without them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from karush.linalg.kkt import reduce
from karush.model.names import Names
from karush.model.operators import refuse_operators
from karush.model.result import Details, Ending
from karush.model.status import Status
from karush.model.storage import stored_matrix
from karush.qp.method import Factors, Method
from karush.qp.methods.interior_point.method import InteriorPoint
from karush.qp.product_hessian import ProductHessian
from karush.qp.reformulations.penalties import Penalties, Verdict
from karush.qp.reformulations.slacks import Slacks
from karush.qp.termination import optimality
from karush.sensitivity.bent import BentSolution
from karush.solving import endings
from karush.solving.options import Tolerances
from karush.solving.start import Start
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem, adopt_matrices

_TIGHTENINGS, _TIGHTER = 2, 2.0**-10
_SHORT = Ending(
    Status.INACCURATE,
    message="Progress stopped short of the tolerance. A bent row's multiplier is its weight, and "
    "the rounding of a huge one can exceed the tolerance: lower soft, or loosen the tolerances.",
)


class Soft:
    """Takes and gives everything in the user's shapes. See `Method`.

    `violation` is that of the point that `solution` or `last_iterate` last gave.
    """

    violation: Floats

    def __init__(
        self,
        problem: Problem,
        weights: Floats,
        tolerances: Tolerances,
        build: Callable[[Problem], Method],
        names: tuple[Names, Names],
    ) -> None:
        refuse_operators(problem, "soft=")
        self._build, self._names = build, names
        self._test = optimality.new_test(problem, reduce(problem), tolerances)
        self.penalties = Penalties(weights, self._test)
        self._hessian: ProductHessian | None = None
        self._hessian_updates: list[tuple[Floats, Floats]] = []
        self._verdict: Verdict | None = None  # Once the solve has ended with one.
        self._reweighted = False
        self._lift(problem, Slacks(problem, weights))
        self.default_max_iter = self.inner.default_max_iter

    def _lift(self, problem: Problem, slacks: Slacks) -> None:
        lifted = slacks.lifted(problem)
        inner: Any = self._build(lifted)
        for u, v in self._hessian_updates:
            inner.update_hessian(slacks.padded(u), slacks.padded(v))
        self.inner: Method = inner
        self._slacks, self._lifted, self._tightenings = slacks, lifted, 0

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def local(self) -> bool:
        return self.inner.local

    @property
    def iterations(self) -> int:
        return self.inner.iterations

    @property
    def iteration_cost(self) -> float:
        return self.inner.iteration_cost

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        ending = self.inner.advance(most_steps, tracing)
        if ending is None:
            return None
        if ending.status is Status.OPTIMAL or ending.status is Status.INACCURATE:
            return self._confirm(ending)
        n = self._test.n
        if ending.certificate is not None:
            y, z = ending.certificate
            return ending._replace(certificate=(y, z[:n]))
        return ending if ending.ray is None else ending._replace(ray=ending.ray[:n])

    def _confirm(self, ending: Ending) -> Ending | None:
        verdict = self._measure(self.inner.solution())
        if self.inner.local and ending.status is not Status.OPTIMAL:
            return ending  # A stationary point may be a saddle.
        can_go_on = ending.status is Status.OPTIMAL and self._tightenings < _TIGHTENINGS
        # An active-set method goes on for less than a polish costs. An interior one starts again.
        interior = self.inner.name == InteriorPoint.name
        if (interior or not can_go_on) and not verdict.optimal and verdict.point.feasible:
            verdict = self._polished(verdict)
        if verdict.optimal:
            self._verdict = verdict
            return endings.OPTIMAL
        if can_go_on:
            self._tightenings += 1
            self.inner.tighten(_TIGHTER)
            return None
        self._verdict, bent = verdict, verdict.violation[~self.penalties.hard].any()
        return _SHORT if bent and verdict.point.feasible else Ending(Status.INACCURATE)

    def _measure(self, lifted: Point) -> Verdict:
        self._slacks.drop(lifted, self._test.point)
        return self._evaluate()

    def _evaluate(self) -> Verdict:
        test = self._test
        if self._hessian is not None:
            test.Px[:] = self._hessian.low_rank_product(optimality.clipped_x(test))
        return self.penalties.verdict()

    def _polished(self, verdict: Verdict) -> Verdict:
        """The exact point of this one's active set, if that is better."""
        with suppress(MemoryError):
            exact, point = self._exact(verdict), self._test.point
            point.x[:], point.multiplier[:] = exact.value[: point.n], exact.multiplier
            point.side[:] = exact.side
            polished = self._evaluate()
            if polished.optimal or _error(polished.point) < _error(verdict.point):
                return polished
        return verdict

    def _exact(self, verdict: Verdict) -> BentSolution:
        bending = self.penalties.weights, verdict.violation
        return BentSolution(self._test.problem, verdict.point, self._names, *bending, self._hessian)

    def exact_solution(self) -> BentSolution:
        assert self._verdict is not None
        return self._exact(self._verdict)

    def solution(self) -> Point:
        if (verdict := self._verdict) is not None:
            self.violation = verdict.violation.copy()
            return verdict.point.copy()
        lifted, problem = self.inner.solution(), self._test.problem
        point, self.violation, _ = self._measure(lifted)
        if (problem.lower > problem.upper).any():
            point.x[:], point.feasible = lifted.x[: point.n], 0
            point.primal_residual = lifted.primal_residual
        return point

    def last_iterate(self) -> tuple[Point, Details]:
        lifted, details = self.inner.last_iterate()
        point, self.violation, _ = self._measure(lifted)
        if "working_set" in details:
            rows, bounds = details["working_set"]
            details = Details(details, working_set=(rows, bounds[: point.n]))
        return point, details

    def factors(self) -> Factors:
        return Factors(None, self._hessian)

    def set_weights(self, weights: Floats) -> None:
        """They take effect at the next `restart` or `rebuilt`."""
        self.penalties.set_weights(weights)
        self._reweighted = True

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        self._forget()
        slacks, test = self._slacks, self._test
        if new_P:
            self._hessian, self._hessian_updates, test.given_product = None, [], False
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
        if self._test.has_best:
            self._start_from_last_point()

    def _start_from_last_point(self) -> None:
        last = self._test.point
        x, multiplier = (np.nan_to_num(v, posinf=0, neginf=0) for v in (last.x, last.multiplier))
        self.warm_start(Start(x, multiplier, last.side))

    def rebuilt(self, problem: Problem, new_P: bool) -> "Soft":
        self.restart(problem, new_P, True)
        return self

    def warm_start(self, start: Start) -> None:
        self._forget()
        self.inner.warm_start(self._slacks.start(start, self._test.problem))

    def update_hessian(self, u: Floats, v: Floats) -> None:
        inner: Any = self.inner
        old = self._hessian or ProductHessian(stored_matrix(self._test.problem, "P"), ())
        self._hessian, self._test.given_product = old.updated(u, v), True
        self._forget()
        inner.update_hessian(self._slacks.padded(u), self._slacks.padded(v))
        self._hessian_updates.append((u, v))

    def _forget(self) -> None:
        self._verdict = None
        if self._tightenings:  # One hard solve shall not slow all later ones.
            self.inner.tighten(_TIGHTER**-self._tightenings)
            self._tightenings = 0

    def tighten(self, factor: float) -> None:
        self._verdict = None
        optimality.tighten(self._test, factor)
        self.inner.tighten(factor)


def _error(point: Point) -> float:
    return point.dual_residual + point.gap if point.feasible else np.inf
