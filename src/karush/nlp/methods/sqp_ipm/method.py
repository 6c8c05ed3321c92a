"""The SQP-IPM method, after Sachsenberg and Schittkowski's NLPIP (Algorithm 2.1)."""

from typing import Any

import numpy as np

from karush.model.result import Ending
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.methods.base import NEAR, NLPMethod
from karush.nlp.methods.sqp_ipm import extrapolation
from karush.nlp.methods.sqp_ipm.barrier_parameter import BarrierParameter
from karush.nlp.methods.sqp_ipm.inner import InnerIterations
from karush.nlp.methods.sqp_ipm.line_search import BarrierSearch, BarrierTrial
from karush.nlp.methods.sqp_ipm.newton import NewtonSystem
from karush.nlp.methods.sqp_ipm.options import MERITS, SQPIPMOptions
from karush.nlp.subproblems.hessians import LimitedMemory, QuasiNewton, choose_model
from karush.nlp.subproblems.multipliers import estimate_multipliers
from karush.nlp.termination import messages
from karush.nlp.termination.verdict import Doubt
from karush.solving.options import Tolerances
from karush.solving.start import Start
from karush_kernels.compiler import Floats
from karush_kernels.nlp.barrier import outer
from karush_kernels.nlp.barrier.state import Iterate
from karush_kernels.nlp.common.vectors import push_inside

SMALL = 500  # Variables and rows together.
# How far inside its limits a start is put, and its first μ over the objective's unit.
_COLD, _WARM, _RESUMED = (1e-2, 0.1), (1e-6, 1e-7), (1e-4, 1e-3)
_SHORTEST_BOLD = 0.2  # Below this length, a bold step makes way for a plain one.
_FURTHER = 5.0  # Starting again costs more than for an active set, so restoration must do more.


class SQPIPM(NLPMethod):
    name = "sqp-ipm"
    Options = SQPIPMOptions
    default_options = SQPIPMOptions()
    kernel_packages = "nlp.common", "nlp.barrier", "qp.active", "qp.elastic"

    def __init__(self, evaluator: Evaluator, tolerances: Tolerances, options: Any) -> None:
        super().__init__(evaluator, tolerances, options)
        self._small = small = evaluator.n + evaluator.m <= SMALL
        self.qp_method = "elastic" if small else "interior-point"
        self._most_inner = options.inner_iterations or (10 if small else 1)

    def _set_up(self) -> None:
        evaluator, options = self._evaluator, self._options
        self._hessian = choose_model(options.hessian_model, evaluator, options.memory)
        self._acceptance = MERITS[options.merit](evaluator.m)
        self._system = self._new_system(np.ones(evaluator.m))

    def _new_system(self, weight: Floats) -> NewtonSystem:
        rank = 2 * self._options.memory * isinstance(self._hessian, LimitedMemory)
        return NewtonSystem(self._evaluator, weight, rank, self._options.correctors)

    def _pushed(self, x: Floats, share: float) -> Floats:
        """Inside the bounds by this share, or by less if the functions' domain ends sooner."""
        evaluator = self._evaluator
        for part in (1.0, 1e-2, 1e-4, 1e-6):
            inside = evaluator.pushed_inside(x, part * share)
            self._first = evaluator.sample(inside)  # To report, should time run out here.
            if evaluator.differentiate(self._first):
                break
        return inside

    def _first_point(self, x: Floats) -> Floats:
        return self._pushed(x, (_COLD if self.guess.multiplier is None else _WARM)[0])

    def _begin(self, sample: Sample, guess: Start) -> str | None:
        evaluator, weight = self._evaluator, self._violation.weight
        if not self._system.fits(evaluator, weight):
            self._system = self._new_system(weight)
        self._search = BarrierSearch(evaluator, self._system.model, self._acceptance)
        self._system.factorizations, self._displaced = 0, False
        return self._centre(
            sample, guess.multiplier, _COLD if guess.multiplier is None else _WARM, self._fresh
        )

    def _centre(
        self, sample: Sample, multiplier: Floats | None, manner: tuple[float, float], fresh: bool
    ) -> str | None:
        """Give a point inside its bounds its slacks, duals and barrier parameter."""
        evaluator, system, hessian = self._evaluator, self._system, self._hessian
        model, n = system.model, evaluator.n
        at = Iterate(n, evaluator.m, model.sides)
        at.level[:] = np.concatenate([sample.x, sample.c])
        follows_y = hessian.exact and evaluator.nonlinear > 0
        if multiplier is None and follows_y and self._small:
            multiplier = estimate_multipliers(evaluator, sample)
        at.multiplier[:] = 0.0 if multiplier is None else multiplier
        if fault := hessian.begin_solve(sample, at.multiplier[n:], fresh):
            return fault
        system.load(at, sample, hessian)
        limits, sizes = (model.lower[n:], model.upper[n:]), 1 / model.metric[n:]
        push_inside(at.level[n:], *limits, np.zeros(evaluator.m), sizes, manner[0])
        mu = manner[1] * model.unit
        outer.start_sides(model, at, mu, model.unit * (manner is _COLD))
        y_moved = follows_y and model.sides > 0 and manner is not _WARM
        if y_moved and (fault := hessian.start(sample, at.multiplier[n:])):
            return fault
        self._at, self.sample, self.multiplier, self.side = at, sample, at.multiplier, at.side
        may_be_free = self._options.barrier == "mehrotra" and manner is not _RESUMED
        self._barrier = BarrierParameter(max(mu, 1e-300), may_be_free)
        self._inner = InnerIterations(system, self._barrier, hessian.convex)
        self._acceptance.restart(outer.measure(model, at, sample.c)[0])
        self._trial: BarrierTrial | None = None
        self._last_x: Floats | None = None
        return None

    def _iterate(self) -> Ending | None:
        ending = self._return_inside() if self._displaced else self._step()
        if ending is messages.OPTIMAL and (further := self._better_than_optimal()):
            self.sample, self._displaced = further, True
            return None
        return ending

    def _better_than_optimal(self) -> Sample | None:
        if self._last_x is None or not self._is_suspect(self.solution()[0].multiplier):
            return None
        way = extrapolation.downhill_along_last_move(self.sample, self._last_x, self._evaluator)
        return None if way is None else self._beyond(way)

    def _step(self) -> Ending | None:
        """Algorithm 2.1: review μ, iterate on the quadratic model, and search toward the result.

        If a bold step fails, a plain one follows.
        """
        system, at, sample, test = self._system, self._at, self.sample, self._test
        if test.error < NEAR and self._sharpen():
            return self._verdict(sample, self.multiplier, self.side)[1]
        inner, search, barrier = self._inner, self._search, self._barrier
        least_mu, last_mu = 0.03 * test.gap_tolerance, barrier.mu
        system.load(at, sample, self._hessian)
        inner.begin(at, sample)
        inner.review_barrier(least_mu)
        for plain in (False, True):
            if not inner.find_step(self._most_inner, least_mu, plain):
                break
            if barrier.mu != last_mu:
                self._acceptance.forget()
            if search.aim(at, sample, barrier.mu, test.objective_noise) or not inner.bold:
                share = inner.share if self._options.second_order_correction else None
                for trial in search.acceptable_points(share, _SHORTEST_BOLD * inner.bold):
                    taken, ending = self._take(trial)
                    if taken:
                        return ending or self._after_trial(sample, trial)
            if not inner.bold:
                break
            inner.begin(at, sample)
        return self._recover()

    def _take(self, trial: BarrierTrial) -> tuple[bool, Ending | None]:
        """Move to a trial point, unless a derivative there has a fault."""
        at, new = trial.at, trial.sample
        if not self._evaluator.differentiate(new):
            return False, None
        outer.accept(self._system.model, at, self._barrier.mu)
        point, ending = self._verdict(new, at.multiplier, at.side)
        y = at.multiplier[self._evaluator.n :]
        if not self._hessian.reaches(self.sample, new, y, ending is not None):
            return False, None
        self._acceptance.commit(trial.length, trial.violation, trial.objective)
        self._at, self._trial, self._last_x = at, trial, self.sample.x
        self._arrive(new, at.multiplier, at.side, point, "optimality")
        return True, ending

    def _after_trial(self, old: Sample, trial: BarrierTrial) -> Ending | None:
        """A step that the limits cut short counts as short, as one that the search did."""
        self._inner.learn(trial.length)
        hessian, move, scale = self._hessian, self.sample.x - old.x, self._evaluator.scale
        if type(hessian) is QuasiNewton and extrapolation.curvature_is_lost(
            hessian.matrix, move, scale
        ):
            hessian.start(self.sample, self._y)
        ray = self._acceptance.ray
        length = trial.length * (ray.violation_drop / ray.violation if ray.violation > 0 else 1.0)
        return self._after_step(old, self._violation.of(trial.sample.c), length)

    def _return_inside(self) -> Ending | None:
        """Restoration, a stall or a leap has left a point that needs new slacks."""
        x = self.sample.x
        sample = self._evaluator.sample(self._pushed(x, _RESUMED[0]))
        if sample.fault or self._centre(sample, None, _RESUMED, True):
            return messages.STALLED
        self._displaced = False
        return self._first_verdict(x, sample)

    def _best_multipliers(self) -> Floats:
        if not self._small:
            return self.multiplier
        return estimate_multipliers(self._evaluator, self.sample, self.side)

    def _simplify(self, recoveries: int) -> None:
        self._acceptance.restart(self._violation.of(self.sample.c))
        self._barrier.hold(self._system.state.mu)
        if recoveries % 4 == 0:
            self._displaced = True
        elif not self._hessian.is_renewed(self.sample, self._y, recoveries):
            self._inner.distrust()

    def _doubt(self) -> Doubt:
        """From a cold start, the barrier has pushed x off any constraint that a way down leaves.

        That misses only a way down of third order, which is sought where the search is cheap.
        """
        if self._small:
            return Doubt(curvature=self._system.model.shift > 0)
        is_warm = self.guess.multiplier is not None
        return Doubt(self._inner.has_met_negative_curvature, weak_constraints=is_warm)

    def _leave(self, theta: float) -> None:
        self._trial = None

    def _resume(self, sample: Sample, theta: float, feasible: bool) -> Floats | None:
        if not feasible and not self._restorer().has_helped(_FURTHER * theta):
            return None
        self._displaced = True
        return np.zeros(len(self.side))

    def _details(self) -> dict[str, Any]:
        trial, state = self._trial, self._system.state
        return self._acceptance.details() | {
            "mu": self._barrier.mu,
            "step": 1.0 if trial is None else trial.length,
            "primal_step": 1.0 if trial is None else state.primal_step,
            "dual_step": 0.0 if trial is None else state.dual_step,
            "corrected": trial is not None and trial.corrected,
            "shift": 0.0 if trial is None else self._system.model.shift,
            "inner_iterations": 0 if trial is None else self._inner.count,
            "factorizations": self._system.factorizations,
        }
