"""The dense dual active-set method, for small problems that are solved many times."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from karush.linalg import memory
from karush.model.arguments import NO_VALUES
from karush.model.names import constraint_at
from karush.model.replacement import store_plain
from karush.model.result import Details
from karush.qp.method import Factors
from karush.qp.methods.base import BaseMethod
from karush.qp.methods.dual import recovery
from karush.qp.methods.guesses import sides_from
from karush.qp.termination import convexity, optimality
from karush.solving.options import Tolerances
from karush.solving.start import Start
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.qp.dual.allocation import (
    is_slightly_indefinite,
    link_parts,
    link_problem,
    state_sizes,
)
from karush_kernels.qp.dual.factors import solve_for_nodes
from karush_kernels.qp.dual.iteration import advance, iterations_taken, update_vectors
from karush_kernels.qp.dual.rounds import publish
from karush_kernels.qp.dual.setup import follow_data, outdate, restart_cold
from karush_kernels.qp.dual.state import HESSIAN, WORKING_SET, DualState
from karush_kernels.qp.outcome import NONCONVEX, OPTIMAL, RUNNING, SINGULAR
from karush_kernels.qp.termination.state import TerminationTest

_SEARCH_TOLERANCES = Tolerances(1e-9, 1e-9, False)


@dataclass(frozen=True)
class DualOptions:
    """`method="dual"` has no options of its own."""


def new_state(problem: Problem, tolerances: Tolerances) -> tuple[DualState, Point]:
    """The whole workspace, and the point that takes its answers."""
    state, best = DualState(*state_sizes(problem)), Point(*problem.sizes[:2])
    link_parts(state, problem, best, *tolerances)
    state.outside = problem, best
    return state, best


class Dual(BaseMethod):
    """After Goldfarb and Idnani, with proximal steps for a singular P."""

    name = "dual"
    Options = DualOptions
    default_options = DualOptions()
    stages = recovery.STAGES
    starts_itself = can_lead = _is_set_up = True
    kernel_packages = ("qp.dual",)

    def __init__(self, problem: Problem, tolerances: Tolerances, options: DualOptions) -> None:
        n, m, entries = problem.sizes
        if n > 1000:
            memory.check_factor_fits(2 * n * n, 0, 16 * n * n)
        self.state, self.best = new_state(problem, tolerances)
        self._tolerances = tolerances
        self.default_max_iter = 1000 + 50 * (n + m)
        self.iteration_cost = 300.0 + n * n + 2 * entries + 4 * m

    @cached_property
    def test(self) -> TerminationTest:  # type: ignore[override]
        """A solve that is plainly optimal never asks for this, and so saves making its objects."""
        return self.state.test

    def _needs_more_tests(self) -> bool:
        return is_slightly_indefinite(self.state)

    def move_to(self, copy: Problem) -> None:
        if self.state.outside:
            self.state.outside += (copy,)
            link_problem(self.state, copy)
        else:
            super().move_to(copy)

    def for_search(self, problem: Problem) -> "Dual":
        search = Dual(problem, _SEARCH_TOLERANCES, self.default_options)
        search.stages = tuple(stage for stage in self.stages if stage.act not in recovery.SEARCHES)
        search.test.eps_abs = min(self.test.eps_abs, search.test.eps_abs)
        search.default_max_iter //= 4
        return search

    def _iterate(self, most_steps: int, tracing: bool) -> int:
        if (outcome := advance(self.state, most_steps)) != SINGULAR:
            return outcome
        self.state.convex = convexity.find_allowance(self.test, False) is not None
        return RUNNING if self.state.convex else NONCONVEX

    def update(self, q: object, lb: object, ub: object, l: object, u: object) -> bool:
        self.warm = True
        return update_vectors(self.state, NO_VALUES, None, q, lb, ub, l, u)

    def update_matrices(self, P: object, A: object, *vectors: object) -> bool:
        s = self.state
        if stored := store_plain(self.test.problem, P, A, *vectors):
            follow_data(s, P is not None, A is not None, True)
            self.warm = True
        return stored

    def resolve(self, most_steps: int) -> bool:
        if (outcome := advance(self.state, most_steps)) == OPTIMAL:
            self._is_solved = True
            return True
        self._begin_recovery(RUNNING if outcome == SINGULAR else outcome)
        return False

    def _own_iterations(self) -> int:
        return iterations_taken(self.state)

    def _evaluate(self) -> None:
        if not self.test.optimal:
            publish(self.state)
            self.test_candidate()

    def _describe_iterate(self, search: tuple[str, Self] | None) -> tuple[Point, Details]:
        s, n = self.state, self.state.n
        self._evaluate()
        point = self.test.point.copy()
        added, dropped = (
            None if search or i < 0 else constraint_at(i, n) for i in (s.added, s.dropped)
        )
        return point, Details(
            added=added,
            dropped=dropped,
            step=0.0 if search else s.step,
            round=s.rounds,
            working_set=(point.side[n:], point.side[:n]),
        )

    def _best_point(self) -> Point:
        self._evaluate()
        return self.best.copy()

    def factors(self) -> Factors:
        return Factors(self._solve)

    def _solve(self, right_side: Floats) -> Floats:
        solve_for_nodes(self.state, solution := right_side.copy())
        return solution

    def _follow_scales(self) -> None:
        outdate(self.state, HESSIAN)

    def restart_cold(self) -> None:
        s, iterations, best = self.state, self._own_iterations(), self.solution()
        restart_cold(s)
        advance(s, 0)  # Whatever stops it will stop the next call too.
        s.iterations = iterations
        self.test.point.side[:] = best.side
        optimality.is_optimal_at(self.test, best.x, best.multiplier)
        self.warm = self.test.optimal = False

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        self.test.problem = problem
        follow_data(self.state, new_P, new_A, self._is_solved)
        self._forget()
        self.warm = True

    def rebuilt(self, problem: Problem, new_P: bool) -> "Dual":
        s, successor = self.state, Dual(problem, self._tolerances, DualOptions())
        successor.warm_start(Start(s.x[: s.n], None, s.wanted if s.outdated else s.side))
        return successor

    def warm_start(self, start: Start) -> None:
        s = self.state
        self._forget()
        self.warm = not start.is_cold
        if start.is_cold:
            restart_cold(s)
            return
        outdate(s, WORKING_SET)
        s.wanted[:] = sides_from(start, self.test.problem)
        s.x[: s.n] = 0.0 if start.x is None else start.x

    def tighten(self, factor: float) -> None:
        super().tighten(factor)
        self.test.optimal = self.state.idle = 0
        self.state.least_error = math.inf
