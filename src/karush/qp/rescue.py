"""What the interior-point method does when its iteration diverges or stalls."""

import math

from karush.model.result import Ending
from karush.model.status import Status
from karush.qp import endings, judging
from karush.qp.auxiliary import feasibility_problem, recession_problem
from karush.qp.interior_run import InteriorRun
from karush.qp.options import Tolerances
from karush.qp.polish import polish
from karush.qp.proofs import Prover
from karush_kernels.compiler import Floats
from karush_kernels.interior import state as phases
from karush_kernels.model.verdict import Point

FEASIBILITY, RECESSION = "feasibility", "recession"
_PROBLEMS = {FEASIBILITY: feasibility_problem, RECESSION: recession_problem}
_SEARCH_TOLERANCES = Tolerances(1e-12, 1e-11, False)


class Rescue:
    """Polishes, restarts and searches for proofs, on behalf of one solve.

    A method that returns None has either set the main run going again, or begun a `search`: the
    iteration on an auxiliary LP, whose kind is the last of `searched`.
    """

    def __init__(self, main: InteriorRun) -> None:
        self._main, self._judge = main, main.judge
        self.search: InteriorRun | None = None
        self.searched: list[str] = []
        self.iterations = 0
        self._had_false_alarm = False
        self._ray: Floats | None = None
        self._feasible_point: Point | None = None
        self._optimum: Point | None = None

    def doubt_optimum(self) -> Ending | None:
        """An x that ran to far bounds can pass for feasible, so that first gets a search."""
        if FEASIBILITY in self.searched or not judging.is_excused_by_size(self._judge):
            return endings.OPTIMAL
        self._optimum = self._judge.best.copy()
        self._begin(FEASIBILITY)
        return None

    def respond(self, phase: int) -> Ending | None:
        """Read a proof off the iterate, or polish it. Failing both, go on, restart or search."""
        state, judge, last = self._main.state, self._judge, self._judge.point.copy()
        self._note_feasible(judge.best)
        if not self.searched and (ending := self._prove_from(last)):
            return ending
        if self._ray is not None:
            return self._next_resort()
        if phase == phases.DIVERGING and not self._had_false_alarm:
            self._had_false_alarm = True
            state.suspicion, state.phase = 10 * state.suspicion, phases.RUNNING
            return None
        if phase == phases.STALLED and self._main.options.polish and self._polish(last):
            return self.doubt_optimum()
        nearly_solved = last.gap < 1e-4 * abs(last.objective - judge.problem.constant)
        if nearly_solved and state.attempt > 0:
            return Ending(Status.INACCURATE)
        if nearly_solved and phase == phases.STALLED:
            state.attempt, state.phase = 1, phases.STARTING
            return None
        return self._next_resort()

    def advance_search(self, steps: int, tracing: bool) -> None:
        search = self.search
        assert search is not None
        before = search.state.iterations
        if search.advance(min(steps, 1), tracing) == phases.DIVERGING:  # These LPs have solutions.
            search.state.suspicion, search.state.phase = math.inf, phases.RUNNING
        self.iterations += search.state.iterations - before
        if self.searched[-1] == FEASIBILITY:
            judging.offer(self._judge, search.judge.point.x[: self._judge.n], 0.0)
            self._note_feasible(self._judge.point)

    def review_search(self) -> Ending | None:
        """See what the search's last iteration proves."""
        assert self.search is not None
        judge, point = self._judge, self.search.judge.point
        ended = self.search.state.phase != phases.RUNNING
        # Once the gap is small beside the optimum, its sign is settled and a proof is near.
        settled = ended or point.gap < 1e-3 * abs(point.objective)
        if self.searched[-1] == RECESSION:
            self._ray = Prover.for_judge(judge).find_ray(point.x) if settled else None
            ended |= self._ray is not None
        elif self._feasible_point is not None:
            ended = True
        elif settled and (ending := self._infeasible(point.multiplier[point.n :])):
            return ending
        elif ended and judge.point.feasible:
            self._feasible_point = judge.point.copy()
        if not ended:
            return None
        self.search = None
        if self._optimum is not None:
            judge.best = self._optimum
            return endings.OPTIMAL
        return self._unbounded() or self._next_resort()

    def _polish(self, last: Point) -> bool:
        main, judge = self._main, self._judge
        main.state.outdated = phases.VALUES
        usable = math.isfinite(last.gap + last.dual_residual)
        if not polish(main, last if usable else judge.best.copy()):
            return False
        judge.best.side[:] = main.best_point().side
        main.state.phase = phases.OPTIMAL
        return True

    def _note_feasible(self, point: Point) -> None:
        """Keep a point that is feasible outright. A huge x can pass the relative test alone."""
        if point.feasible and point.primal_residual <= self._judge.eps_abs:
            self._feasible_point = point.copy()

    def _prove_from(self, last: Point) -> Ending | None:
        main, judge = self._main, self._judge
        if self._feasible_point is None and (ending := self._infeasible(last.multiplier[last.n :])):
            return ending
        if self._ray is None and not last.dual_residual <= judge.dual_tolerance:
            self._ray = Prover.for_judge(judge).find_ray(main.on_variables(main.state.direction))
        return self._unbounded()

    def _infeasible(self, y: Floats) -> Ending | None:
        judge = self._judge
        if (certificate := Prover.for_judge(judge).find_certificate(y)) is None:
            return None
        self._main.state.phase = phases.STALLED
        if judge.best.feasible:  # Only by its size: report a point that shows its violation.
            judge.has_best = 0
            judging.offer(judge, 0.0, 0.0)
        return Ending(Status.INFEASIBLE, certificate=certificate)

    def _unbounded(self) -> Ending | None:
        if self._ray is None or self._feasible_point is None:
            return None
        self._judge.has_best = 0
        judging.offer(self._judge, self._feasible_point.x, 0.0)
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
            return Ending(Status.INACCURATE)
        return None

    def _begin(self, kind: str) -> None:
        problem = _PROBLEMS[kind](self._judge.problem, self._main.reduction.scale)
        self.search = InteriorRun(problem, _SEARCH_TOLERANCES, self._main.options)
        self.searched.append(kind)
