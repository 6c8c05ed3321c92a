"""The interior-point method: iterate, and when that fails, polish or look for a proof."""

import math
from enum import Enum, auto

import numpy as np

from karush.linalg import kkt, lu
from karush.model.names import Names
from karush.model.result import Details, Ending
from karush.model.status import Status
from karush.qp import endings, judging
from karush.qp.auxiliary import feasibility_problem, recession_problem
from karush.qp.interior_run import InteriorPointOptions, InteriorRun
from karush.qp.method import Start
from karush.qp.options import Tolerances
from karush.qp.polish import polish
from karush.qp.proofs import Prover
from karush_kernels.compiler import Floats
from karush_kernels.interior import state as phases
from karush_kernels.interior.iteration import advance
from karush_kernels.model.problem import Problem
from karush_kernels.model.verdict import Point

_SEARCH_TOLERANCES = Tolerances(1e-12, 1e-11, False)
_UNCONFIRMED = 8  # So many points that are optimal only by one order of summing make a stall.
_FALSE_ALARMS = 1  # Signs of divergence that give no proof, before a search takes over.


class _Stage(Enum):
    MAIN = auto()
    FEASIBILITY = auto()  # Solving `feasibility_problem`.
    RECESSION = auto()  # Solving `recession_problem`.


class InteriorPoint:
    """A primal-dual interior-point method, after Jacobse and Büskens."""

    name = "interior-point"
    Options = InteriorPointOptions
    default_options = InteriorPointOptions()
    default_max_iter = 500
    kernels = (*kkt.KERNELS, *lu.KERNELS, *judging.KERNELS, advance)

    def __init__(
        self,
        problem: Problem,
        tolerances: Tolerances,
        options: InteriorPointOptions,
        names: tuple[Names, Names],
    ) -> None:
        self._main = InteriorRun(problem, tolerances, options)
        self._tolerances, self._names = tolerances, names
        self._forget()

    def _forget(self) -> None:
        self._run, self._stage = self._main, _Stage.MAIN
        self._searched: tuple[_Stage, ...] = ()
        self._search_iterations = self._false_alarms = self._unconfirmed = 0
        self._ray: Floats | None = None
        self._feasible_point: Point | None = None
        self._optimum: Point | None = None
        self._last: tuple[Point, Details] | None = None

    def rebuilt(self, problem: Problem, new_P: bool) -> "InteriorPoint":
        return InteriorPoint(problem, self._tolerances, self._main.options, self._names)

    def warm_start(self, start: Start) -> None:
        """This method starts cold, whatever the guess."""
        self.restart(self._main.judge.problem, False, False)

    def restart(self, problem: Problem, new_P: bool, new_A: bool) -> None:
        state = self._main.state
        self._main.judge.problem = problem
        state.phase = state.attempt = state.iterations = 0
        if new_P or new_A:
            state.outdated = phases.VALUES_AND_CONVEXITY
        self._forget()

    def tighten(self, factor: float) -> None:
        """Go on from an optimal point, to tolerances this much smaller."""
        judge = self._main.judge
        judge.eps_abs, judge.eps_rel = factor * judge.eps_abs, factor * judge.eps_rel
        self._main.state.phase, self._main.state.attempt = phases.STARTING, 1

    @property
    def iterations(self) -> int:
        return self._main.state.iterations + self._search_iterations

    @property
    def iteration_cost(self) -> float:
        """The predicted cycles of one iteration."""
        return self._run.iteration_cost

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        """Take up to `most_steps` iterations. Returns the ending, if one was reached."""
        if self._stage is not _Stage.MAIN:
            with np.errstate(all="ignore"):
                return self._search(min(most_steps, 1), tracing)
        before = self._main.state.iterations
        phase = self._main.advance(most_steps, tracing)
        if tracing and self._main.state.iterations > before:
            self._record()
        if phase == phases.OPTIMAL:
            if judging.is_confirmed(self._main.judge):
                return self._optimal_unless_infeasible()
            self._unconfirmed += 1
            phase = phases.RUNNING if self._unconfirmed % _UNCONFIRMED else phases.STALLED
            self._main.state.phase = phase
        if phase == phases.RUNNING:
            return None
        if phase == phases.CROSSED:
            return endings.crossed(
                self._main.judge.problem, self._main.reduction.crossed, self._names
            )
        if phase == phases.NONCONVEX:
            judging.offer(self._main.judge, 0.0, 0.0)
            return Ending(Status.NONCONVEX)
        with np.errstate(
            all="ignore"
        ):  # A diverging iterate may overflow, and then proves nothing.
            return self._rescue(phase)

    def last_iterate(self) -> tuple[Point, Details]:
        """The point after the last traced iteration, and how it was reached."""
        assert self._last is not None
        return self._last

    def solution(self) -> Point:
        """A copy of the point to report."""
        main = self._main
        phase = main.state.phase
        if phase == phases.OPTIMAL:
            return main.judge.best.copy()
        if phase == phases.CROSSED:
            return judging.point_for_crossed_limits(main.judge)
        return judging.best_point(main.judge, main.reduction.scale, main.state.balance)

    def _record(self) -> None:
        judge = self._main.judge
        self._last = judge.point.copy(), self._run.details(self._stage.name.lower(), judge.n)

    # What follows runs only when the iteration diverges or stalls.

    def _optimal_unless_infeasible(self) -> Ending | None:
        """An x that ran to far bounds can pass for feasible, so that first gets a search."""
        main, judge = self._main, self._main.judge
        if _Stage.FEASIBILITY in self._searched or not judging.is_excused_by_size(judge):
            return endings.OPTIMAL
        self._optimum = judge.best.copy()
        self._begin(_Stage.FEASIBILITY, feasibility_problem(judge.problem, main.reduction.scale))
        return None

    def _rescue(self, phase: int) -> Ending | None:
        """Polish, or read a proof off the iterate. Failing both, go on or start a search."""
        main, state, judge = self._main, self._main.state, self._main.judge
        last = judge.point.copy()
        self._note_feasible(judge.best)
        if not self._searched and (ending := self._prove_from(last)):
            return ending
        if phase == phases.DIVERGING and self._ray is None and self._false_alarms < _FALSE_ALARMS:
            self._false_alarms += 1
            state.suspicion, state.phase = 10 * state.suspicion, phases.RUNNING
            return None
        if phase == phases.STALLED and main.options.polish and self._ray is None:
            state.outdated = phases.VALUES
            start = last if math.isfinite(last.gap + last.dual_residual) else judge.best.copy()
            if polish(main, start):
                judge.best.side[:] = self.solution().side
                state.phase = phases.OPTIMAL
                return self._optimal_unless_infeasible()
        size = abs(last.objective - judge.problem.constant)
        nearly_solved = last.gap < 1e-4 * size and self._ray is None
        if nearly_solved and state.attempt > 0:
            return Ending(Status.INACCURATE)
        if phase == phases.STALLED and nearly_solved and state.attempt == 0:
            state.attempt, state.phase = 1, phases.STARTING
            return None
        return self._next_resort()

    def _note_feasible(self, point: Point) -> None:
        """Keep a point that is feasible outright. A huge x can pass the relative test alone."""
        if point.feasible and point.primal_residual <= self._main.judge.eps_abs:
            self._feasible_point = point.copy()

    def _prove_from(self, last: Point) -> Ending | None:
        judge, prover = self._main.judge, Prover.for_judge(self._main.judge)
        if self._feasible_point is None and (
            certificate := prover.find_certificate(last.multiplier[judge.n :])
        ):
            return self._infeasible(certificate)
        if self._ray is None and not last.dual_residual <= judge.dual_tolerance:
            self._ray = prover.find_ray(self._main.on_variables(self._main.state.direction))
        return self._unbounded()

    def _infeasible(self, certificate: tuple[Floats, Floats]) -> Ending:
        judge, self._main.state.phase = self._main.judge, phases.STALLED
        if judge.best.feasible:  # Only by its size: report a point that shows its violation.
            judge.has_best = 0
            judging.offer(judge, 0.0, 0.0)
        return Ending(Status.INFEASIBLE, certificate=certificate)

    def _unbounded(self) -> Ending | None:
        if self._ray is None or self._feasible_point is None:
            return None
        self._main.judge.has_best = 0
        judging.offer(self._main.judge, self._feasible_point.x, 0.0)
        return Ending(Status.UNBOUNDED, ray=self._ray)

    def _next_resort(self) -> Ending | None:
        """Search for a feasible point, then for a ray, and then run the iteration again."""
        main, state = self._main, self._main.state
        problem, scale = main.judge.problem, main.reduction.scale
        if self._feasible_point is None and _Stage.FEASIBILITY not in self._searched:
            self._begin(_Stage.FEASIBILITY, feasibility_problem(problem, scale))
        elif self._ray is None and _Stage.RECESSION not in self._searched:
            self._begin(_Stage.RECESSION, recession_problem(problem, scale))
        elif state.phase == phases.DIVERGING and self._ray is None:
            state.suspicion, state.phase = math.inf, phases.RUNNING
        elif state.attempt == 0 and self._ray is None:
            state.attempt, state.phase = 1, phases.STARTING
        else:
            return Ending(Status.INACCURATE)
        return None

    def _begin(self, stage: _Stage, problem: Problem) -> None:
        self._run = InteriorRun(problem, _SEARCH_TOLERANCES, self._main.options)
        self._stage, self._searched = stage, (*self._searched, stage)

    def _search(self, steps: int, tracing: bool) -> Ending | None:
        """One iteration on an auxiliary problem, and whatever it proves."""
        run, judge = self._run, self._main.judge
        before = run.state.iterations
        phase = run.advance(steps, tracing)
        self._search_iterations += run.state.iterations - before
        if phase == phases.DIVERGING:  # These problems have solutions.
            run.state.suspicion, run.state.phase = math.inf, phases.RUNNING
        point, ended = run.judge.point, run.state.phase != phases.RUNNING
        if self._stage is _Stage.FEASIBILITY:
            judging.offer(judge, point.x[: judge.n], 0.0)
            self._note_feasible(judge.point)
        if tracing and run.state.iterations > before:
            self._record()
        # Once the gap is small beside the optimum, its sign is settled and a proof is near.
        settled = ended or point.gap < 1e-3 * abs(point.objective)
        if self._stage is _Stage.RECESSION:
            if settled:
                self._ray = Prover.for_judge(self._main.judge).find_ray(point.x)
            ended |= self._ray is not None
        elif self._feasible_point is not None:
            ended = True
        elif settled and (
            proof := Prover.for_judge(self._main.judge).find_certificate(
                point.multiplier[point.n :]
            )
        ):
            return self._infeasible(proof)
        elif ended and judge.point.feasible:
            self._feasible_point = judge.point.copy()
        if not ended:
            return None
        self._run, self._stage = self._main, _Stage.MAIN
        if self._optimum is not None:
            judge.best = self._optimum
            return endings.OPTIMAL
        return self._unbounded() or self._next_resort()
