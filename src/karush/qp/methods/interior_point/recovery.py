"""What the interior-point method does when its iteration diverges or stalls."""

import math
from functools import cached_property

from karush.linalg import pause
from karush.model.result import Ending
from karush.model.status import Status
from karush.qp.methods.interior_point.workspace import InteriorWorkspace
from karush.qp.termination import optimality
from karush.qp.termination.auxiliary import (
    feasibility_problem,
    multiplier_problem,
    recession_problem,
)
from karush.qp.termination.certificates import Certifier
from karush.qp.termination.natural_scale import take_natural_scale
from karush.solving import endings
from karush.solving.options import Tolerances
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.qp.interior import state as phases
from karush_kernels.qp.interior.polish import polish_point
from karush_kernels.qp.termination.tolerances import holds_only_by_size

FEASIBILITY, RECESSION, MULTIPLIERS = "feasibility", "recession", "multipliers"
_PROBLEMS = {FEASIBILITY: feasibility_problem, RECESSION: recession_problem}
_GUESSES = 8  # Of the active set, in one polish.
_SEARCH_TOLERANCES = Tolerances(1e-12, 1e-11, False)


class Rescue:
    """Polishes, restarts and searches for proofs, on behalf of one solve.

    A method that returns None has either set the main run going again, or begun a `search`: the
    iteration on an auxiliary problem, whose kind is the last of `searched`. One that is cut short
    by `Paused` or Ctrl-C is called again, so each changes the state only once it has its answer.
    """

    def __init__(self, main: InteriorWorkspace) -> None:
        self._main, self._test = main, main.test
        self.search: InteriorWorkspace | None = None
        self.searched: list[str] = []
        self.iterations = 0
        self._had_false_alarm = False
        self._ray: Floats | None = None
        self._feasible_point: Point | None = None
        self._optimum: Point | None = None
        self._polishing: tuple[list[Point], Point] | None = None  # Starts, and the stalled iterate.
        self._stalled: Point | None = None  # The last feasible iterate that stalled.
        self._reviewed, self._rescaled = True, False

    @cached_property
    def _prover(self) -> Certifier:
        return Certifier.for_test(self._test)

    def doubt_optimum(self) -> Ending | None:
        """An x that ran to far bounds can pass for feasible, so that first gets a search."""
        if FEASIBILITY in self.searched or not holds_only_by_size(self._test):
            return endings.OPTIMAL
        self._optimum = self._test.best.copy()
        self._begin(FEASIBILITY)
        return None

    def respond(self, phase: int) -> Ending | None:
        """Read a proof off the iterate, or polish it. Failing both, go on, restart or search."""
        if self._polishing is not None:
            return self._finish_polish(*self._polishing)
        state, test, last = self._main.state, self._test, self._test.point.copy()
        self._note_feasible(test.best)
        if not self.searched and (ending := self._prove_from(last)):
            return ending
        if self._ray is not None:
            return self._next_resort()
        if phase == phases.DIVERGING and not self._had_false_alarm:
            self._had_false_alarm = True
            state.suspicion, state.phase = 10 * state.suspicion, phases.RUNNING
            return None
        if phase != phases.STALLED or not self._main.options.polish:
            return self._after_failure(last)
        usable = math.isfinite(last.gap + last.dual_residual)
        start = self._main.with_working_set(last if usable else test.best)
        if usable and last.feasible:
            self._stalled = start
        return self._polish(start, last)

    def _polish(self, start: Point, last: Point) -> Ending | None:
        """Multipliers that are not unique can drift until their rounding spoils the gap.

        So a feasible point gets a second try without them.
        """
        bare = start.copy()
        bare.multiplier[:] = 0.0
        self._polishing = [start, bare] if start.feasible else [start], last
        return self._finish_polish(*self._polishing)

    def _finish_polish(self, starts: list[Point], last: Point) -> Ending | None:
        main = self._main
        while starts and not polish_point(main.state, starts[0], _GUESSES):
            del starts[0]
            pause.after(_GUESSES * main.iteration_cost)
        self._polishing = None
        if not starts:
            return self._after_failure(last)
        self._test.best.side[:] = main.best_point().side
        main.state.phase = phases.OPTIMAL
        return self.doubt_optimum()

    def _after_failure(self, last: Point) -> Ending | None:
        state = self._main.state
        nearly_solved = last.gap < 1e-4 * abs(last.objective - self._test.problem.constant)
        if nearly_solved and state.attempt > 0:
            return self._last_resort()
        if nearly_solved and state.phase == phases.STALLED:
            state.attempt, state.phase = 1, phases.STARTING
            return None
        return self._next_resort()

    def advance_search(self, steps: int, tracing: bool) -> None:
        search = self.search
        assert search is not None
        if not self._reviewed:
            return
        if search.state.phase == phases.DIVERGING:  # These LPs have solutions.
            search.state.suspicion, search.state.phase = math.inf, phases.RUNNING
        before = search.state.iterations
        search.advance(min(steps, 1), tracing)
        self.iterations += search.state.iterations - before
        self._reviewed = False
        if self.searched[-1] == FEASIBILITY:
            optimality.is_optimal_at(self._test, search.test.point.x[: self._test.n], 0.0)
            self._note_feasible(self._test.point)

    def review_search(self) -> Ending | None:
        """See what the search's last iteration proves."""
        assert self.search is not None
        test, point = self._test, self.search.test.point
        ended = self.search.state.phase not in (phases.RUNNING, phases.DIVERGING)
        if self.searched[-1] == MULTIPLIERS:
            self._reviewed = True
            return self._take_multipliers(point.x) if ended else None
        # Once the gap is small beside the optimum, its sign is settled and a proof is near.
        settled = ended or point.gap < 1e-3 * abs(point.objective)
        if self.searched[-1] == RECESSION:
            self._ray = self._prover.find_ray(point.x) if settled else None
            ended |= self._ray is not None
        elif self._feasible_point is not None:
            ended = True
        elif settled and (ending := self._infeasible(point.multiplier[point.n :])):
            return ending
        elif ended and test.point.feasible:
            self._feasible_point = test.point.copy()
        self._reviewed = True
        if not ended:
            return None
        if self._optimum is not None:
            test.best, self.search = self._optimum, None
            return endings.OPTIMAL
        if ending := self._unbounded():
            return ending
        self.search = None
        return self._next_resort()

    def _take_multipliers(self, multiplier: Floats) -> Ending | None:
        """Polish the stalled point again, now that its multipliers are small."""
        assert self._stalled is not None
        start = self._stalled.copy()
        start.multiplier[:] = multiplier
        start = self._main.with_working_set(start)
        self._main.state.phase, self.search = phases.STALLED, None
        return self._polish(start, self._stalled)

    def _note_feasible(self, point: Point) -> None:
        """Keep a point that is feasible outright. A huge x can pass the relative test alone."""
        if point.feasible and point.primal_residual <= self._test.eps_abs:
            self._feasible_point = point.copy()

    def _prove_from(self, last: Point) -> Ending | None:
        main, test = self._main, self._test
        if self._feasible_point is None and (ending := self._infeasible(last.multiplier[last.n :])):
            return ending
        if self._ray is None and (
            test.dual_excess > 1 or not last.dual_residual <= test.dual_tolerance
        ):
            self._ray = self._prover.find_ray(main.on_variables(main.state.direction))
        return self._unbounded()

    def _infeasible(self, y: Floats) -> Ending | None:
        test = self._test
        if (certificate := self._prover.find_certificate(y)) is None:
            return None
        self._main.state.phase = phases.STALLED
        if test.best.feasible:  # Only by its size: report a point that shows its violation.
            test.has_best = 0
            optimality.is_optimal_at(test, 0.0, 0.0)
        return Ending(Status.INFEASIBLE, certificate=certificate)

    def _unbounded(self) -> Ending | None:
        if self._ray is None or self._feasible_point is None:
            return None
        self._test.has_best = 0
        optimality.is_optimal_at(self._test, self._feasible_point.x, 0.0)
        return Ending(Status.UNBOUNDED, ray=self._ray)

    def _next_resort(self) -> Ending | None:
        """Search for a feasible point, then for a ray, and then run the iteration again."""
        state = self._main.state
        if self._feasible_point is None and FEASIBILITY not in self.searched:
            self._begin(FEASIBILITY)
        elif self._ray is None and RECESSION not in self.searched:
            self._begin(RECESSION)
        elif self._ray is None and state.phase == phases.DIVERGING:
            state.suspicion, state.phase = math.inf, phases.RUNNING
        elif self._ray is None and state.attempt == 0:
            state.attempt, state.phase = 1, phases.STARTING
        else:
            return self._last_resort()
        return None

    def _last_resort(self) -> Ending | None:
        """Seek smaller multipliers. Then begin again, once, if the user's units may be to blame."""
        main, state, test = self._main, self._main.state, self._test
        if self._stalled is not None and self._ray is None and MULTIPLIERS not in self.searched:
            scale = main.reduction.scale
            self._search(MULTIPLIERS, multiplier_problem(test.problem, scale, self._stalled))
            return None
        if not self._rescaled and take_natural_scale(main.reduction, test.problem):
            self._rescaled, self._had_false_alarm, self.searched = True, False, []
            state.outdated, state.attempt, state.abandoned = phases.VALUES, 0, True
            state.has_guess, state.phase = False, phases.RUNNING
            return None
        return Ending(Status.INACCURATE)

    def _begin(self, kind: str) -> None:
        self._search(kind, _PROBLEMS[kind](self._test.problem, self._main.reduction.scale))

    def _search(self, kind: str, problem: Problem) -> None:
        search = InteriorWorkspace(problem, _SEARCH_TOLERANCES, self._main.options)
        self.search, self.searched = search, [*self.searched, kind]
