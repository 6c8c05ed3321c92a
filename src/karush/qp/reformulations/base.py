"""A problem that any method solves as a larger QP, and whose points are tested as it was posed."""

from abc import abstractmethod
from collections.abc import Callable

from karush.linalg.kkt import reduce
from karush.model.result import Details, Ending
from karush.model.status import Status
from karush.qp.method import Factors, Method
from karush.qp.product_hessian import ProductHessian
from karush.qp.reformulations.penalties import Verdict
from karush.qp.termination import optimality
from karush.solving import endings
from karush.solving.options import Tolerances
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem

Builder = Callable[[Problem], Method]

_TIGHTENINGS, _TIGHTER = 2, 2.0**-10


class Reformulation(Method):
    """Takes and gives all in the user's shapes. `inner` has those variables and rows first."""

    inner: Method
    hessian: ProductHessian | None = None

    def __init__(self, problem: Problem, tolerances: Tolerances) -> None:
        self.test = optimality.new_test(problem, reduce(problem), tolerances)
        self._verdict: Verdict | None = None  # Once the solve has ended with one.
        self._tightenings = 0

    @abstractmethod
    def _evaluate(self) -> Verdict:
        """Test the candidate on the user's problem."""

    @abstractmethod
    def _polished(self, verdict: Verdict, inner_is_optimal: bool, can_go_on: bool) -> Verdict:
        """A more exact point near this one, where that is worth its cost; or else this one."""

    def _inaccurate(self, verdict: Verdict) -> Ending:
        return Ending(Status.INACCURATE)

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
        n, m = self.test.n, self.test.m
        if ending.certificate is not None:
            y, z = ending.certificate
            return ending._replace(certificate=(y[:m], z[:n]))
        return ending if ending.ray is None else ending._replace(ray=ending.ray[:n])

    def _confirm(self, ending: Ending) -> Ending | None:
        """Test the inner method's answer, polish it, and failing that have the method go on."""
        inner_is_optimal = ending.status is Status.OPTIMAL
        if self.inner.local and not inner_is_optimal:
            return ending  # A stationary point may be a saddle.
        can_go_on = inner_is_optimal and self._tightenings < _TIGHTENINGS
        verdict = self._polished(self._measure(self.inner.solution()), inner_is_optimal, can_go_on)
        if can_go_on and not verdict.optimal:
            self._tightenings += 1
            self.inner.tighten(_TIGHTER)
            return None
        self._verdict = verdict
        return endings.OPTIMAL if verdict.optimal else self._inaccurate(verdict)

    def _measure(self, lifted: Point) -> Verdict:
        optimality.take_leading(self.test, lifted)
        return self._evaluate()

    def solution(self) -> Point:
        if (verdict := self._verdict) is not None:
            self.violation = None if verdict.violation is None else verdict.violation.copy()
            return verdict.point.copy()
        lifted, problem = self.inner.solution(), self.test.problem
        point, self.violation, _ = self._measure(lifted)
        if (problem.lower > problem.upper).any():
            point.x[:], point.primal_residual = lifted.x[: point.n], lifted.primal_residual
            point.feasible = False
        return point

    def last_iterate(self) -> tuple[Point, Details]:
        lifted, details = self.inner.last_iterate()
        point, self.violation, _ = self._measure(lifted)
        if "working_set" in details:
            rows, bounds = details["working_set"]
            details = Details(details, working_set=(rows[: point.m], bounds[: point.n]))
        return point, details

    def factors(self) -> Factors:
        return Factors(None)

    def _forget(self) -> None:
        self._verdict = None
        if self._tightenings:  # One hard solve shall not slow all later ones.
            self.inner.tighten(_TIGHTER**-self._tightenings)
            self._tightenings = 0

    def tighten(self, factor: float) -> None:
        self._verdict = None
        optimality.tighten(self.test, factor)
        self.inner.tighten(factor)
