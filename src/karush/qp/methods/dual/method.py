"""The dense dual active-set method, for small problems that are solved many times."""

from dataclasses import dataclass

import numpy as np

from karush.linalg import cholesky, memory
from karush.model.names import Names
from karush.model.nodes import constraint_at
from karush.model.result import Details, Ending
from karush.model.status import Status
from karush.qp.method import Factors, Shortcut
from karush.qp.methods.active_set.workspace import sides_from
from karush.qp.methods.dual.recovery import Doubt
from karush.qp.termination import convexity, curvature, optimality
from karush.qp.termination.natural_scale import take_natural_scale
from karush.solving import endings
from karush.solving.options import Tolerances
from karush.solving.start import Start
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import Reduction
from karush_kernels.qp.dual import state as codes
from karush_kernels.qp.dual.factors import solve_for_nodes
from karush_kernels.qp.dual.iteration import advance, outdate, update_vectors
from karush_kernels.qp.dual.rounds import publish
from karush_kernels.qp.dual.state import DualState
from karush_kernels.qp.termination.optimality import is_optimal
from karush_kernels.sparse.columns import Columns

_SEARCH_TOLERANCES = Tolerances(1e-9, 1e-9, False)


@dataclass(frozen=True)
class DualOptions:
    """`method="dual"` has no options of its own."""


class Dual:
    """After Goldfarb and Idnani, with proximal steps for a singular P. See `Method`."""

    name = "dual"
    Options = DualOptions
    default_options = DualOptions()
    local = False
    kernel_packages = ("qp.dual",)

    def __init__(
        self,
        problem: Problem,
        tolerances: Tolerances,
        options: DualOptions,
        names: tuple[Names, Names],
    ) -> None:
        n, m, entries = problem.sizes
        stride = (n + 7) // 8 * 8
        if n > 1000:
            memory.check_factor_fits(2 * n * n, 0, 16 * n * n)
        self.state = s = DualState(n, n + m, stride, n * stride)
        s.reduction, s.rows, s.R = Reduction(n + m), Columns(m, entries), cholesky.new_factor(n)
        s.test = self._test = optimality.new_test(problem, s.reduction, tolerances)
        s.outdated = codes.HESSIAN
        self._tolerances, self._names, self._may_search = tolerances, names, True
        self._doubt: Doubt | None = None
        self._cold = True  # Whether this solve owes nothing to earlier data or to a guess.
        self.default_max_iter = 1000 + 50 * (n + m)
        self.iteration_cost = 300.0 + n * n + 2 * entries + 4 * m
        self._last: tuple[Point, Details] | None = None
        self._pending = codes.RUNNING  # An outcome that the shortcut has left.

    @property
    def iterations(self) -> int:
        searched = 0 if self._doubt is None else self._doubt.iterations
        return 0 if self.state.task == codes.START else self.state.iterations + searched

    def move_to(self, copy: Problem) -> None:
        """Go on with a copy of the problem."""
        self._test.problem = copy

    def shortcut(self) -> Shortcut | None:
        """If the last solve needed only the kernels."""
        s, best, most_steps = self.state, self._test.best, self.default_max_iter
        self._cold = False  # The caller may update the state without `restart`.
        if self._doubt is not None or s.reduction.is_doubtful:
            return None
        return Shortcut(self, s, update_vectors, advance, s, best, most_steps)

    def take_over(self, outcome: int) -> None:
        self._pending = outcome

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        s, before = self.state, self.iterations if tracing else 0
        if self._doubt is not None and self._doubt.busy:
            ending, s.added, s.dropped, s.step = self._doubt.advance(most_steps), -1, -1, 0.0
        else:
            # After Ctrl-C and an update, what is pending is of the earlier problem.
            left = codes.RUNNING if s.task == codes.START else self._pending
            self._pending = codes.RUNNING
            outcome = left or advance(s, most_steps)
            ending = None if outcome == codes.RUNNING else self._conclude(outcome)
        if tracing and self.iterations > before:
            self._trace()
        if ending is not None and ending.status is Status.INACCURATE:
            ending = self._last_resort(ending)
        if ending is not None and ending.certificate is not None and self.solution().feasible:
            s.x[:], s.rounds, self._test.has_best = 0.0, 0, 0  # It passes only since it is huge.
        return curvature.confirmed(ending, self._test)

    def _last_resort(self, failure: Ending) -> Ending | None:
        """An earlier solve's wild data may have spoilt J, or the user's units the proximal term."""
        reduction, test = self.state.reduction, self._test
        if not self._cold:
            reduction.scale_is_given = False
        elif reduction.scale_is_given or not take_natural_scale(reduction, test.problem):
            return failure
        self._start_again()
        return None

    def _start_again(self) -> None:
        s, test, iterations, best = self.state, self._test, self.iterations, self.solution()
        self._set_out(Start(None, None, None))
        advance(s, 0)  # Whatever stops it will stop the next call too.
        s.iterations, test.point.side[:] = iterations, best.side
        optimality.is_optimal_at(test, best.x, best.multiplier)
        test.optimal = False

    def _conclude(self, outcome: int) -> Ending | None:
        """Do what the kernels leave to Python."""
        s, problem = self.state, self._test.problem
        if outcome == codes.OPTIMAL:
            return endings.OPTIMAL
        if outcome == codes.CROSSED:
            node = s.reduction.crossed
            return endings.crossed(problem.lower, problem.upper, s.n, node, self._names)
        if outcome == codes.SINGULAR:
            s.convex = convexity.find_allowance(self._test, False) is not None
            return None if s.convex else Ending(Status.NONCONVEX)
        if outcome == codes.INFEASIBLE:
            return Ending(Status.INFEASIBLE, (s.proof[s.n :].copy(), s.proof[: s.n].copy()))
        if self._doubt is None:
            self._doubt = Doubt(s, self._searcher if self._may_search else None)
        return self._doubt.respond(outcome)

    def _searcher(self, problem: Problem) -> "Dual":
        search = Dual(problem, _SEARCH_TOLERANCES, self.default_options, (None, None))
        search._may_search, search._test.eps_abs = False, min(self._test.eps_abs, 1e-9)
        return search

    def _evaluate(self) -> None:
        if not self._test.optimal:
            publish(self.state)
            is_optimal(self._test)
            self._test.optimal = False  # Only the iteration may say so.

    def _trace(self) -> None:
        s, n = self.state, self.state.n
        self._evaluate()
        point = self._test.point.copy()
        added, dropped = (None if i < 0 else constraint_at(i, n) for i in (s.added, s.dropped))
        held = point.side[n:], point.side[:n]
        details = Details(
            added=added, dropped=dropped, step=s.step, round=s.rounds, working_set=held
        )
        self._last = point, details

    def last_iterate(self) -> tuple[Point, Details]:
        assert self._last is not None
        return self._last

    def solution(self) -> Point:
        s, test = self.state, self._test
        if s.reduction.crossed >= 0:
            return optimality.point_for_crossed_limits(test)
        self._evaluate()
        return test.best.copy()

    def factors(self) -> Factors:
        return Factors(self._solve)

    def _solve(self, right_side: Floats) -> Floats:
        solve_for_nodes(self.state, solution := right_side.copy())
        return solution

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        s, self._test.problem, self._doubt, self._cold = self.state, problem, None, False
        if new_P or new_A:
            outdate(s, codes.HESSIAN if new_P else codes.ROWS)
        if new_P:
            s.convex = s.reduction.is_doubtful = False
            s.reduction.allowance[:] = 0.0
        if s.proximal and not self._test.optimal:
            s.x[:] = 0.0  # It may have run far off.
        s.task = codes.START

    def rebuilt(self, problem: Problem, new_P: bool) -> "Dual":
        s, successor = self.state, Dual(problem, self._tolerances, DualOptions(), self._names)
        successor.warm_start(Start(s.x[: s.n], None, s.wanted if s.outdated else s.side))
        return successor

    def warm_start(self, start: Start) -> None:
        if all(part is None for part in start):
            self.state.reduction.scale_is_given = False
        self._set_out(start)

    def _set_out(self, start: Start) -> None:
        s, self._doubt = self.state, None
        self._cold = cold = all(part is None for part in start)
        outdate(s, codes.HESSIAN if cold else codes.WORKING_SET)
        s.wanted[:] = 0 if cold else sides_from(start, self._test.problem)
        s.x[: s.n] = 0.0 if start.x is None else start.x

    def tighten(self, factor: float) -> None:
        optimality.tighten(self._test, factor)
        self._test.optimal = self.state.idle = 0
        self.state.least_error = np.inf
