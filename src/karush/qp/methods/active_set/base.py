"""What every active-set method does around its iteration: start, follow updates, and end."""

import math
from abc import ABC, abstractmethod
from typing import Any, Generic, Self, TypeVar

import numpy as np

from karush.linalg import kkt
from karush.linalg.pause import Paused
from karush.model.names import Names
from karush.model.result import Details, Ending
from karush.model.status import Status
from karush.qp.method import Factors
from karush.qp.methods.active_set.workspace import ActiveWorkspace
from karush.qp.product_hessian import ProductHessian
from karush.qp.termination import convexity, curvature, optimality
from karush.qp.termination.certificates import Certifier, without_noise
from karush.solving import endings
from karush.solving.options import Tolerances
from karush.solving.start import Start
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import assign_roles
from karush_kernels.qp.active import exchange
from karush_kernels.qp.active import state as codes
from karush_kernels.qp.termination.optimality import is_optimal

_FEASIBILITY, _OPTIMALITY = 1e-9, 1e-10  # After scaling. They shrink if the test asks for more.
_TIGHTENINGS, _RETHINKS = 3, 3
PROXIMAL_STEPS = 100
_REFUSED_PROOFS = 25
_ENDLESS = 1 << 60


Run = TypeVar("Run", bound=ActiveWorkspace)


class ActiveSetMethod(ABC, Generic[Run]):
    """A subclass supplies the run, which iterates. See `Method`."""

    name: str
    local = False
    data_error = 0.0  # The relative error of A's entries, beyond rounding.

    def __init__(
        self,
        problem: Problem,
        tolerances: Tolerances,
        options: Any,
        names: tuple[Names, Names],
    ) -> None:
        n, m, entries = problem.sizes
        self._tolerances, self._options, self._names = tolerances, options, names
        self._reduction = kkt.reduce(problem)
        self._test = optimality.new_test(problem, self._reduction, tolerances)
        self.default_max_iter = 1000 + 50 * (n + m)
        self.iteration_cost = 2000.0 + 30 * (n + m) + 10 * entries
        self.run: Run | None = None  # Made at the first start, and again for new matrices.
        self._hessian: ProductHessian | None = None
        self._guess: Start | None = None
        self._allowance: Floats | None = None  # None until P is known to be convex.
        self._forget()

    @abstractmethod
    def _new_run(self, problem: Problem, allowance: Floats) -> Run: ...

    def _forget(self) -> None:
        self._started = self._hot = False
        self._earlier = 0  # The iterations of a hot start that was given up.
        self._unanswered: int | None = None  # An outcome whose answer was cut short.
        self._own_prover: Certifier | None = None
        self._starting: Run | None = None  # One whose crash may have paused.
        self._test.has_best = self._misses = self._refusals = 0
        self._last_step = _ENDLESS  # Of a run whose tolerances may be below its rounding.
        self._last: tuple[Point, Details] | None = None

    def _present_guess(self) -> Start | None:
        """Where the next solve would start, in the user's units."""
        if self._guess is not None or self.run is None:
            return self._guess
        point = Point(self._test.n, self._test.m)
        exchange.publish(self.run.state, point)
        return Start(
            point.x, None if self.run.state.infeasibilities else point.multiplier, point.side
        )

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        if new_P or new_A:
            self._guess, self.run = self._present_guess(), None
        if new_P:
            self._hessian, self._allowance, self._test.given_product = None, None, False
        optimality.follow(self._test, problem, new_P or new_A)
        self._forget()

    def rebuilt(self, problem: Problem, new_P: bool) -> Self:
        successor = type(self)(problem, self._tolerances, self._options, self._names)
        successor._guess, successor._hessian = (
            self._present_guess(),
            None if new_P else self._hessian,
        )
        return successor

    def warm_start(self, start: Start) -> None:
        if all(part is None for part in start):
            self._guess = self.run = None
        else:
            self._guess = start
        self._forget()

    def tighten(self, factor: float) -> None:
        optimality.tighten(self._test, factor)

    @property
    def iterations(self) -> int:
        run = self.run if self._started else None
        return self._earlier + (0 if run is None else run.state.iterations)

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        try:
            return curvature.confirmed(self._advance(most_steps, tracing), self._test)
        except Paused:
            return None

    def _advance(self, most_steps: int, tracing: bool) -> Ending | None:
        if not self._started and (ending := self._start()):
            return ending
        run = self.run
        assert run is not None
        if (outcome := self._unanswered) is None:
            before = run.state.iterations
            outcome = run.advance(min(most_steps, self._last_step - before))
            if tracing and run.state.iterations > before:
                self._evaluate(run)
                self._last = (point := self._test.point.copy()), run.details(point)
        if outcome == codes.RUNNING and run.state.iterations >= self._last_step:
            return self._last_resort(Ending(Status.INACCURATE))
        if outcome in (codes.RUNNING, codes.FACTORIZE):
            return None
        self._unanswered = outcome
        with np.errstate(all="ignore"):  # Data near the ends of the floats may overflow here.
            if outcome == codes.MINIMIZER:
                ending = self._at_minimizer(run)
            else:
                ending = self._at_ray(run) if outcome == codes.RAY else self._when_stuck(run)
        self._unanswered = None
        if ending is not None and ending.status is Status.INACCURATE:
            return self._last_resort(ending)
        return ending

    def _last_resort(self, failure: Ending) -> Ending | None:
        """A guess, or an earlier solve's wild data, may be to blame. If so, begin again cold."""
        if not self._hot:
            return failure
        self._earlier, self._started, self.run, self._starting = self.iterations, False, None, None
        self._misses = self._refusals = 0
        self._last_step = _ENDLESS
        return None

    def _prover(self) -> Certifier:
        # A search for a concave ray changes the direction as it goes, so it cannot be repeated.
        self._own_prover = self._own_prover or Certifier.for_test(self._test, not self.local)
        return self._own_prover

    def last_iterate(self) -> tuple[Point, Details]:
        assert self._last is not None
        return self._last

    def solution(self) -> Point:
        test = self._test
        if self._reduction.crossed >= 0:
            return optimality.point_for_crossed_limits(test)
        if self.run is None or not self._started:
            test.point.x[:] = test.point.multiplier[:] = 0.0
            self._test_candidate()
        elif not (test.optimal and test.has_best):
            self._evaluate(self.run)
        return test.best.copy()

    def factors(self) -> Factors:
        assert self.run is not None
        return Factors(self.run.solve_working_set, self._hessian)

    def _start(self) -> Ending | None:
        """Follow the data, and choose the working set: the last one, a guess, or a crash."""
        problem, reduction = self._test.problem, self._reduction
        if assign_roles(reduction, problem):
            self._allowance = None
            reduction.is_equilibrated = False
        if reduction.crossed >= 0:
            return endings.crossed(
                problem.lower, problem.upper, problem.n, reduction.crossed, self._names
            )
        if self._allowance is None and not self._confirm_convexity():
            return Ending(Status.NONCONVEX)
        cold = self.run is None
        assert self._allowance is not None
        run = self._starting = self.run or self._starting or self._new_run(problem, self._allowance)
        exchange.load_vectors(run.state, problem)
        if self._guess is not None:
            run.take(self._guess, problem)
        elif cold:
            run.crash()
        run.state.feasibility = max(_FEASIBILITY, 10 * self.data_error)
        run.state.optimality, run.data_error = _OPTIMALITY, self.data_error
        run.begin(problem)
        self._hot = not cold or self._guess is not None
        self.run, self._guess, self._started = run, None, True
        return None

    def _confirm_convexity(self) -> bool:
        allowance = convexity.find_allowance(self._test, self._hessian is not None)
        if (
            allowance is not None
            and self.run is not None
            and not np.array_equal(allowance, self.run.allowance)
        ):
            self._guess, self.run = self._present_guess(), None
        self._allowance = allowance
        return allowance is not None

    def _evaluate(self, run: Run) -> bool:
        exchange.publish(run.state, self._test.point)
        return self._test_candidate()

    def _test_candidate(self) -> bool:
        test = self._test
        if self._hessian is not None:
            x = optimality.clipped_x(test)
            test.Px[:], test.given_product = self._hessian.low_rank_product(x), True
        return is_optimal(test)

    def _at_minimizer(self, run: Run) -> Ending | None:
        """Ask the test. If it is not content, go on more exactly, or take a proximal step."""
        test, state = self._test, run.state
        if self._evaluate(run):
            return endings.OPTIMAL
        self._misses += 1
        if self._misses > (PROXIMAL_STEPS if run.allowance.any() else _TIGHTENINGS + _RETHINKS):
            return Ending(Status.INACCURATE)
        if run.allowance.any():
            run.recentre(test.problem)
        elif self._misses > _TIGHTENINGS:
            run.adopt_working_set()  # As if it were a guess, which is cut down if ill-conditioned.
            run.request_factorization()
        if self._misses <= _TIGHTENINGS:
            state.feasibility /= 30
            state.optimality /= 3 * 10**self._misses
            run.request_factorization()
        self._last_step = state.iterations + 100 + 5 * state.count
        state.task, state.resets = codes.RESET, 0
        return None

    def _at_ray(self, run: Run) -> Ending | None:
        """Prove the ray from a feasible point. Failing that, look closer, and then pass it over."""
        state, test = run.state, self._test
        test.has_best = 0
        self._evaluate(run)
        if not test.point.feasible:
            self._evaluate_on_bounds(run)
        if test.point.feasible and (ray := self._proved_ray(run)) is not None:
            return Ending(Status.UNBOUNDED, ray=ray)
        if state.faint:
            state.prices.weight[state.released] = math.inf
        state.faint = not state.faint
        return self._count_refusal()

    def _evaluate_on_bounds(self, run: Run) -> None:
        """Take back the tiny steps of the rule against cycling. At the origin they are all of x."""
        test, n = self._test, self._test.n
        x, near = test.point.x, run.state.feasibility * run.state.scale[:n]
        for bound in test.problem.lower[:n], test.problem.upper[:n], np.zeros(n):
            np.copyto(x, bound, where=np.abs(x - bound) <= near)
        self._test_candidate()

    def _ray_from(self, run: Run) -> Floats:
        n = self._test.n
        return without_noise(run.state.direction.move[:n]) * run.state.scale[:n]

    def _proved_ray(self, run: Run) -> Floats | None:
        prover, ray = self._prover(), self._ray_from(run)
        if self._hessian is None:
            return prover.find_ray(ray)
        prover.P = self._hessian
        return prover.check_ray(ray)

    def _certificate_near(self, y: Floats) -> tuple[Floats, Floats] | None:
        return self._prover().find_certificate(y)

    def _prove_infeasible(self, run: Run) -> Ending | None:
        state = run.state
        y = state.direction.change[state.n :] * state.scale[state.n :]
        self._evaluate(run)
        if (certificate := self._certificate_near(y)) is None:
            return None
        self._test.has_best = 0
        return Ending(Status.INFEASIBLE, certificate=certificate)

    def _when_stuck(self, run: Run) -> Ending | None:
        """Prove infeasibility. Failing that, what is left of it may be rounding."""
        state = run.state
        if ending := self._prove_infeasible(run):
            return ending
        violation = np.maximum(state.lower - state.limits.value, state.limits.value - state.upper)
        if (largest := violation.max()) < 1e-5 or self._test.point.feasible:
            state.feasibility, state.task = max(4 * largest, state.feasibility), codes.RESET
        else:  # Or the way out is so gradual that pricing took it for rounding.
            state.optimality /= 30
        return self._count_refusal()

    def _count_refusal(self) -> Ending | None:
        self._refusals += 1
        return Ending(Status.INACCURATE) if self._refusals > _REFUSED_PROOFS else None
