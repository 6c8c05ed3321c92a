"""The SQP-IPM method, after Sachsenberg and Schittkowski's NLPIP (Algorithm 2.1)."""

from functools import cached_property
from typing import Any

import numpy as np

from karush.model.result import Ending
from karush.nlp.deadline import once
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.restoration import sharpen
from karush.nlp.methods.base import NEAR, NLPMethod
from karush.nlp.methods.sqp_ipm.barrier_parameter import BarrierParameter
from karush.nlp.methods.sqp_ipm.inner import InnerIterations
from karush.nlp.methods.sqp_ipm.line_search import BarrierSearch, BarrierTrial
from karush.nlp.methods.sqp_ipm.newton import NewtonSystem
from karush.nlp.methods.sqp_ipm.options import MERITS, PARAMETERS, Manner, SQPIPMOptions
from karush.nlp.methods.sqp_ipm.restoration import BarrierRestoration
from karush.nlp.methods.sqp_ipm.start import fit_multipliers, start_sides
from karush.nlp.subproblems.hessians import LimitedMemory, choose_model
from karush.nlp.subproblems.lifted import undamped_step
from karush.nlp.subproblems.multipliers import estimate_multipliers, first_working_set
from karush.nlp.subproblems.step import Step
from karush.nlp.termination import messages
from karush.nlp.termination.verdict import SaddleRisks
from karush.solving.start import Start
from karush_kernels.compiler import Floats
from karush_kernels.nlp.barrier import outer
from karush_kernels.nlp.barrier.state import BarrierIterate

SMALL = 500  # Variables and constraints together.


def _manner_of(guess: Start) -> Manner:
    return PARAMETERS.cold_start if guess.multiplier is None else PARAMETERS.warm_start


def _is_at(at: BarrierIterate | None, sample: Sample) -> bool:
    return at is not None and np.array_equal(at.level[: at.n], sample.x)


class SQPIPM(NLPMethod):
    name = "sqp-ipm"
    Options = SQPIPMOptions
    default_options = SQPIPMOptions()
    most_creeps = PARAMETERS.most_creeps
    kernel_packages = "nlp.common", "nlp.barrier", "qp.active", "qp.elastic"

    def _iterate(self) -> Ending | bool:
        """Algorithm 2.1. If a corrected step fails, a plain Newton step follows."""
        if self._displaced:
            return self._test_in_place() or self._restart_barrier(self.sample.x) or True
        self._review_weights()
        if self._load_model():  # Step 1.
            return self.check_termination(self.sample, self.multiplier, self.side)[1] or True
        self._inner.begin(self._at, self.sample)  # Steps 3 and 4.
        self._inner.review_barrier(0.03 * self.test.gap_tolerance)  # Step 5(a).
        if not self._inner.find_step(self._most_inner, False):  # Steps 5(b) to 5(d).
            return False
        if outcome := self._line_search():  # Steps 6 and 7, and step 2 at the new point.
            return outcome
        return self._inner.find_plain_step(self._at, self.sample) and self._line_search()

    @once
    def _review_weights(self) -> None:
        """Weigh the constraints again if the start was beside a pole, or far up an exponential.

        The regularization (10) lets a step ignore a constraint whose weight is far too small.
        """
        is_due = self.iterations.bit_count() == 1 and not self.test.feasible  # 1, 2, 4, …
        if is_due and self.violation.is_outdated(self.sample):
            self._weigh_constraints(self.sample)
            self._system.fits(self.evaluator, self.violation.weight)
            self._resume_barrier(self.sample)

    @once
    def _load_model(self) -> bool:
        """Near a solution, sharpen any forward differences instead. Returns whether it did."""
        if self.test.error < NEAR and sharpen(self.evaluator, self.sample):
            return True
        self._system.load(self._at, self.sample, self._hessian)
        self._last_mu = self._barrier.mu
        return False

    @once
    def _line_search(self) -> Ending | bool:
        inner, mus = self._inner, (self._barrier.mu, self._last_mu)
        descends = self._search.aim(self._at, self.sample, *mus, self.test.objective_noise)
        share = inner.share if self._options.second_order_correction else None
        if not inner.is_corrected:
            return self._search.search(share, 0.0, self._take)
        return descends and self._search.search(share, PARAMETERS.shortest_corrected, self._take)

    def _set_up(self) -> None:
        evaluator, options = self.evaluator, self._options
        self._small = evaluator.n + evaluator.m <= SMALL
        self.qp_method = "elastic" if self._small else "interior-point"
        self._most_inner = options.inner_iterations or (10 if self._small else 1)
        self._hessian = choose_model(options.hessian_model, evaluator, options.memory)
        self._acceptance = MERITS[options.merit](evaluator.m)
        self._system = self._new_system(np.ones(evaluator.m))

    def _new_system(self, weight: Floats) -> NewtonSystem:
        rank = 2 * self._options.memory if isinstance(self._hessian, LimitedMemory) else 0
        return NewtonSystem(self.evaluator, weight, rank, self._options.correctors)

    @once
    def _pushed(self, x: Floats, share: float) -> Sample:
        """Inside the bounds by this share, or by less if the functions' domain ends sooner."""
        for part in (1.0, 1e-2, 1e-4, 1e-6):
            self._first = self.evaluator.sample(self.evaluator.pushed_inside(x, part * share))
            if self.evaluator.differentiate(sample := self._first):
                break
        return sample

    def _first_point(self, x: Floats) -> Floats:
        return self._pushed(x, _manner_of(self.guess).push).x

    def _initialize(self, sample: Sample, guess: Start) -> str | None:
        evaluator, weight = self.evaluator, self.violation.weight
        if not self._system.fits(evaluator, weight):
            self._system = self._new_system(weight)
        self._search = BarrierSearch(evaluator, self._system.model, self._acceptance)
        self._system.restart()
        self._displaced = self._started and not _is_at(self._at, sample)
        if self._displaced or not self._started:
            return self._centre(sample, guess.multiplier, _manner_of(guess), self._fresh)
        # Only the typical sizes are new, so the slacks and duals stay.
        if fault := self._hessian.begin_solve(sample, self.y, True):
            return fault
        self._resume_barrier(sample)
        return None

    def _resume_barrier(self, sample: Sample) -> None:
        """Go on under new sizes or weights, with the present slacks, duals and μ."""
        self._system.load(self._at, sample, self._hessian)
        self._begin_barrier(self._at, sample, self._barrier.mu, True)

    def _centre(
        self, sample: Sample, multiplier: Floats | None, manner: Manner, fresh: bool
    ) -> str | None:
        """Give a point inside its bounds its slacks, duals and barrier parameter."""
        evaluator, system, hessian, n = (
            self.evaluator,
            self._system,
            self._hessian,
            self.evaluator.n,
        )
        at = BarrierIterate(n, evaluator.m, system.model.sides)
        at.level[:] = np.concatenate([sample.x, sample.c])
        follows_y = hessian.exact and evaluator.nonlinear > 0
        if multiplier is None and follows_y and self._small:
            multiplier = estimate_multipliers(evaluator, sample)
        at.multiplier[:] = 0.0 if multiplier is None else multiplier
        if fault := hessian.begin_solve(sample, at.multiplier[n:], fresh):
            return fault
        system.load(at, sample, hessian)
        mu = start_sides(system.model, at, sample, manner)
        if multiplier is None:
            fit_multipliers(system, at, sample, mu)
        is_stale = follows_y and manner is not PARAMETERS.warm_start
        if is_stale and (fault := hessian.start(sample, at.multiplier[n:])):
            return fault
        self.sample, self.multiplier, self.side = sample, at.multiplier, at.side
        self._begin_barrier(at, sample, mu, manner.may_probe)
        return None

    def _begin_barrier(
        self, at: BarrierIterate, sample: Sample, mu: float, may_probe: bool
    ) -> None:
        self._at, probes = at, may_probe and self._options.barrier == "mehrotra"
        self._barrier = BarrierParameter(max(mu, 1e-300), probes)
        self._inner = InnerIterations(self._system, self._barrier, self._hessian.convex)
        self._acceptance.restart(outer.measure(self._system.model, at, sample.c)[0])

    @once
    def _take(self, trial: BarrierTrial) -> Ending | bool:
        at, old, new = trial.move, self.sample, trial.sample
        if not self.evaluator.differentiate(new):
            return False
        outer.accept(self._system.model, at, self._barrier.mu)
        point, ending = self.check_termination(new, at.multiplier, at.side)
        y = at.multiplier[self.evaluator.n :]
        if not self._hessian.update(old, new, y, ending is not None):
            return False
        self._acceptance.commit(trial.length, trial.violation, trial.objective)
        self._at, self._trial = at, trial
        ray = self._acceptance.ray  # A step that the bounds cut short counts as short.
        mended = ray.violation_drop / ray.violation if ray.violation > 0 else 1.0
        self.step_length = trial.length * mended
        self._barrier.follow_step(trial.length * self._system.state.primal_step)
        self.move_to(new, at.multiplier, at.side, point)
        self._inner.learn(trial.length)
        return ending or True

    @once
    def _test_in_place(self) -> Ending | bool:
        """A fit's descent may end at a solution nearer to a bound than the barrier goes."""
        if self.sample.fit is None:
            return False
        side = first_working_set(self.evaluator, self.sample)
        if not isinstance(step := once(undamped_step)(self.evaluator, self.sample, side), Step):
            return False
        ending = self.check_termination(self.sample, step.multiplier, step.side)[1]
        return ending or self.is_redirected

    @once
    def _restart_barrier(self, x: Floats) -> Ending | None:
        """Give new slacks and duals to a point that no step has led to."""
        manner = PARAMETERS.feasible_restart if self.test.feasible else PARAMETERS.restart
        sample = self._pushed(x, manner.push)
        if sample.fault or once(self._centre)(sample, None, manner, True):
            return messages.STALLED
        ending = self._check_start(x, sample)
        self._displaced = False
        return ending

    def best_multipliers(self) -> Floats:
        if not self._small:
            return self.multiplier
        return estimate_multipliers(self.evaluator, self.sample, self.side)

    def reset_models(self, stalls: int) -> None:
        self._acceptance.restart(self.violation.of(self.sample.c))
        self._barrier.hold()
        if stalls % 4 == 0:
            self._displaced = True
        elif not self._hessian.is_renewed(self.sample, self.y, stalls):
            self._inner.follow_stall()

    def _possible_saddles(self) -> SaddleRisks:
        """From a cold start, the barrier has pushed x off any constraint that a way down leaves.

        That misses only a way down of third order, which is sought where the search is cheap.
        """
        if self._small:
            return SaddleRisks(curvature=self._system.model.shift > 0)
        is_warm = self.guess.multiplier is not None
        return SaddleRisks(self._inner.has_met_negative_curvature, weak_constraints=is_warm)

    @cached_property
    def restoration(self) -> BarrierRestoration:
        return BarrierRestoration(self.evaluator, self.violation, self.qp_method, self.region)

    def enter_restoration(self, theta: float) -> None:
        self.restoration.start_at(self._at, self._system)

    def continue_from(self, sample: Sample, theta: float, feasible: bool) -> Floats | None:
        if not (feasible or self.restoration.has_helped(theta)):
            return None
        at = self.restoration.at if self.recovery.is_restoring else None
        if at is not None and _is_at(at, sample):
            self._displaced = self._recentre(at, sample) is not None
        else:
            self._displaced |= not _is_at(self._at, sample)
        return np.zeros(len(self.side)) if self._displaced else self._at.multiplier

    @once
    def _recentre(self, at: BarrierIterate, sample: Sample) -> str | None:
        """Restoration's iterate keeps its slacks, and gets new duals and multipliers."""
        system, y = self._system, at.multiplier[at.n :]
        at.multiplier[:] = 0.0
        if fault := self._hessian.start(sample, y):
            return fault
        system.load(at, sample, self._hessian)
        mu = max(self._barrier.mu, PARAMETERS.restart.mu * system.model.unit)
        outer.start_sides(system.model, at, mu, 0.0)
        fit_multipliers(system, at, sample, mu)
        if fault := self._hessian.start(sample, y):
            return fault
        self._begin_barrier(at, sample, mu, True)
        return None

    def _details(self, has_stepped: bool) -> dict[str, Any]:
        trial, state = self._trial if has_stepped else None, self._system.state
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
