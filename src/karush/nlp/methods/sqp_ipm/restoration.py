"""Feasibility restoration by barrier steps, on the analysis of the method's own KKT system."""

import math

import numpy as np

from karush.nlp import deadline
from karush.nlp.deadline import once
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.acceptance import ARMIJO
from karush.nlp.globalization.restoration import Restoration
from karush.nlp.methods.sqp_ipm.newton import NewtonSystem
from karush.nlp.methods.sqp_ipm.options import PARAMETERS, RESTORATION
from karush_kernels.nlp.barrier import model as kernels
from karush_kernels.nlp.barrier import outer, steps
from karush_kernels.nlp.barrier.state import BarrierIterate


class BarrierRestoration(Restoration):
    """Levenberg–Marquardt steps on θ²/2 - μ Σ log s, which is (10) with no objective.

    μ and the damping follow θ². `at` is the iterate, until these steps stop helping. The shared
    steps then take over, as they can reach the bounds and tell a minimum of θ from a saddle.
    """

    at: BarrierIterate | None = None

    def start_at(self, at: BarrierIterate, system: NewtonSystem) -> None:
        self.at, self._system = at.copy(), system
        self._share, self._damping = RESTORATION.first_share, 1.0
        self._is_centred = False

    def has_helped(self, theta: float) -> bool:
        """Barrier steps are cheap, so they go on for as long as they are quick."""
        if self.at is None:
            return super().has_helped(RESTORATION.shared_gain * theta)
        is_slow = self._share < RESTORATION.slow_share
        return super().has_helped(
            theta * (RESTORATION.slow_gain if is_slow else RESTORATION.quick_gain)
        )

    @once
    def step(self, sample: Sample) -> Sample | None:
        if self.at is not None and (reached := self._barrier_step(self.at, sample)):
            return reached
        self.at = None
        return super().step(sample)

    @once
    def _barrier_step(self, at: BarrierIterate, sample: Sample) -> Sample | None:
        model = self._system.model
        theta = outer.measure(model, at, sample.c)[0]
        if not (self._share > RESTORATION.least_share and 1e-100 < theta < 1e100):
            return None
        mu = self._share * theta * theta / max(model.sides, 1)
        if not self._find_step(at, sample, theta, mu):
            return None
        slope = outer.slopes(model, at, mu)[0] + 0.5 * (model.violation**2 - theta**2)
        merit, length = self._merit(at, sample, mu)[0], 1.0
        while slope < 0 and length > RESTORATION.shortest:
            trial = BarrierIterate(*at.sizes)
            outer.move(trial, model, at, length)
            reached = self._evaluator.sample(trial.level[: model.n].copy())
            new, violation = self._merit(trial, reached, mu)
            falls = new <= merit + ARMIJO * length * slope
            if falls and self._evaluator.differentiate(reached):
                outer.accept(model, trial, mu)
                self._learn(length, violation / theta)
                self.at = trial
                return reached
            length *= 0.5
        return None

    def _merit(self, at: BarrierIterate, sample: Sample, mu: float) -> tuple[float, float]:
        if sample.fault:
            return math.nan, math.nan
        theta, logarithms, _ = outer.measure(self._system.model, at, sample.c)
        return 0.5 * theta * theta - mu * logarithms, theta

    @once
    def _find_step(self, at: BarrierIterate, sample: Sample, theta: float, mu: float) -> bool:
        system, model = self._system, self._system.model
        if not self._is_centred:
            at.multiplier[:] = 0.0
            outer.start_sides(model, at, mu, 0.0)
        system.begin_flat(at, sample, np.zeros(model.n), sample.c, theta * theta / model.n)
        model.shift, model.regularization = self._damping * model.unit, 1.0
        while True:
            kernels.find_residuals(model)
            deadline.check()
            system.factorize(True)
            kernels.prepare_solves(model, RESTORATION.accuracy)
            if steps.aim_at(model, mu) <= PARAMETERS.failed_solve:
                break
            if not system.turn_to_pivoting():
                return False
        steps.take_inner_step(model, PARAMETERS.boundary_share, True)
        kernels.find_residuals(model)
        return True

    def _learn(self, length: float, ratio: float) -> None:
        """Damp a step that was cut. After one that gained little, weaken the barrier."""
        self._is_centred = True
        self._damping *= 0.2 if length == 1 else 2 / length
        if ratio > RESTORATION.slow_step:
            is_whole = length * self._system.state.primal_step > 0.5
            self._share *= 0.2 if is_whole else 0.9
