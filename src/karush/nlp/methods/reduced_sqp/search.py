"""A line search on the augmented Lagrangian, in x, multipliers and slacks (§2.2.4 to §2.2.6)."""

import math
from typing import NamedTuple

import numpy as np

from karush.nlp.deadline import once
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.globalization.acceptance import ARMIJO, CANCELLATION, SMALL_STEP, is_worth_trying
from karush.nlp.methods.reduced_sqp.options import PARAMETERS
from karush.nlp.subproblems.step import Step
from karush.nlp.termination.violation import ViolationNorm
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.vectors import move

_ROUNDING = 2e-15


class Found(NamedTuple):
    sample: Sample
    length: float
    merit: float


class MeritPenalties:
    """One a constraint: the least that give descent (Lemma 2.2.1), and (2.2.22)'s slow fall."""

    def __init__(self, m: int) -> None:
        self.rho, self._damping, self._rose = np.zeros(m), 1.0, False
        self._short_steps, self._patience = 0, PARAMETERS.creep[0]

    def secure(self, needed: float, fall: Floats, unit: float) -> None:
        """Make ρ'fall at least what is needed. Only a relaxed step makes any `fall` negative."""
        rho, helpful = self.rho, np.maximum(fall, 0.0)
        needed, largest = needed + float(rho @ (helpful - fall)), helpful.max(initial=0.0)
        if not (largest > 1e-100 and abs(needed) < math.inf):
            return
        needed, helpful = max(needed, 0.0) / largest, helpful / largest
        least = helpful * (needed / (helpful @ helpful))
        lowered = np.sqrt(rho * (self._damping * unit + least))
        new = np.where(lowered <= 0.5 * rho, lowered, rho)
        if new @ helpful < math.sqrt(PARAMETERS.penalty_margin) * needed:
            new = np.maximum(new, PARAMETERS.penalty_margin * least)
        if self._rose and (new < rho).any():  # So that they turn only finitely often.
            self._damping, self._rose = 2 * self._damping, False
        if (new > rho).any():
            self._rose, self._short_steps = True, 0
        self.rho = new

    def learn(self, length: float) -> None:
        """Let them fall again after a creep. The multipliers that raised them may be long gone."""
        self._short_steps = self._short_steps + 1 if length < PARAMETERS.creep[1] else 0
        if self._short_steps == self._patience:
            self._damping, self._short_steps = 1.0, 0
            self._patience *= 2


class AugmentedSearch:
    """The merit is f + y'r + Σρr²/2, where r is c less the slacks, each one weighted.

    `trials` holds the length and the merit of the last search's start and of each point it tried.
    """

    def __init__(self, evaluator: Evaluator, violation: ViolationNorm, flatness: float) -> None:
        self._evaluator, self._violation, self._flatness = evaluator, violation, flatness

    def restart(self, theta: float) -> None:
        self.penalties = MeritPenalties(self._evaluator.m)
        self._ceiling = PARAMETERS.ceiling * max(theta, 1.0, 0.3 * math.sqrt(self._evaluator.m))

    @np.errstate(all="ignore")
    def aim(self, start: Sample, y: Floats, step: Step, unit: float, noise: float) -> bool:
        """Set the slacks by (2.2.11), and the penalties. Returns whether the merit falls."""
        evaluator, n, weight = self._evaluator, self._evaluator.n, self._violation.weight
        lower, upper, rho = evaluator.lower[n:], evaluator.upper[n:], self.penalties.rho
        self._step, self._y, self._y_move = step, y / weight, (step.multiplier[n:] - y) / weight
        shift = np.divide(self._y, rho * weight, np.zeros(len(y)), where=rho > 0)
        self._slack, row_move = np.clip(start.c + shift, lower, upper), start.jacobian.times(step.p)
        self._slack_move = np.clip(start.c + row_move, lower, upper) - self._slack
        r, rate = weight * (start.c - self._slack), weight * (row_move - self._slack_move)
        slope = step.slope + float(self._y_move @ r + self._y @ rate)
        self.penalties.secure(slope + 0.5 * step.curvature, -r * rate, unit)
        self.slope = float(slope + self.penalties.rho @ (r * rate))
        self._start = Found(start, 0.0, self._merit(start, 0.0))
        terms = float(np.abs(self._y) @ (weight * np.abs(start.c) + evaluator.size_of(start.x)))
        self._noise = max(noise, _ROUNDING * abs(start.f) + 0.5 * _ROUNDING * terms)
        self._cancellation = CANCELLATION * (unit + abs(start.f) + terms)
        self.trials = [self._start[1:]]
        return self.slope < self._noise < math.inf

    def _residual(self, sample: Sample, length: float) -> Floats:
        return self._violation.weight * (sample.c - self._slack - length * self._slack_move)

    @np.errstate(all="ignore")
    def _merit(self, sample: Sample, length: float) -> float:
        r, y = self._residual(sample, length), self._y + length * self._y_move
        return sample.f + float((y + 0.5 * self.penalties.rho * r) @ r)

    @np.errstate(all="ignore")
    def _slope_at(self, found: Found) -> float:
        sample, p, r = found.sample, self._step.p, self._residual(found.sample, found.length)
        rate = self._violation.weight * (sample.jacobian.times(p) - self._slack_move)
        pull = self._y + found.length * self._y_move + self.penalties.rho * r
        return float(sample.gradient @ p + self._y_move @ r + pull @ rate)

    @once
    def _try(self, length: float) -> Found:
        evaluator, x = self._evaluator, self._start.sample.x.copy()
        move(x, length, self._step.p, self._step.side, evaluator.lower, evaluator.upper)
        sample = evaluator.sample(x)
        sound = not sample.fault and self._violation.of(sample.c) <= self._ceiling
        found = Found(sample, length, self._merit(sample, length) if sound else math.inf)
        self.trials.append(found[1:])
        return found

    def _falls(self, found: Found) -> bool:
        rise = found.merit - self._start.merit - self._noise
        return rise <= ARMIJO * found.length * min(self.slope, 0.0)

    @once
    def search(self, size: float) -> Found | None:
        """A point that meets (2.2.14), with derivatives. `size` is the step's, relative to x."""
        length = min(1.0, PARAMETERS.longest_step / size) if size > 0 else 1.0
        refused = None
        while is_worth_trying(length, size, 0.0):
            found = self._try(length)
            level = found.merit - self._start.merit <= self._noise + self._cancellation
            passes = self._falls(found) or (size < SMALL_STEP and level)
            if passes and self._evaluator.differentiate(found.sample):
                if not (self._evaluator.takes_differences or size < SMALL_STEP):
                    found = self._flatten(found, refused)
                self.penalties.learn(length)
                return found
            length, refused = _between(self._start, self.slope, found, 0.5), found
        return None

    def _flatten(self, found: Found, far: Found | None) -> Found:
        """Look a little further for a point that also meets (2.2.15)."""
        near = self._start
        if not -self.slope * found.length > 1e3 * self._noise:
            return found
        for _ in range(PARAMETERS.refinements):
            slope = self._slope_at(found)
            other = near if slope > 0 else far
            if other is None or not abs(slope) > -self._flatness * self.slope:
                break
            trial = self._try(_between(found, slope, other, 0.9))
            better = trial.merit < found.merit and self._falls(trial)
            if not (better and self._evaluator.differentiate(trial.sample)):
                break
            near, far, found = (near, found, trial) if slope > 0 else (found, far, trial)
        return found


def _between(base: Found, slope: float, other: Found, most: float) -> float:
    """The least of the parabola with this slope at the base, kept away from both ends."""
    span = other.length - base.length
    bend = other.merit - base.merit - span * slope
    share = -0.5 * span * slope / bend if span * slope < 0 < bend < math.inf else 0.5
    return base.length + span * min(max(share, 0.1), most)
