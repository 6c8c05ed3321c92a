"""The Lagrangian's curvature along each axis, from values alone, at lengths that it finds."""

import math

import numpy as np

from karush.nlp.evaluation.differences import EPS
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush_kernels.compiler import Floats

_FIRST, _RUNG = 1e-3, 10.0  # The first length, as a share of the size; and the factor between two.
_MOST_RUNGS = 14
_VISIBLE = 100.0  # Times the rounding.
_LINEAR = 1e11  # A change of this many roundings with no bend shows a straight line.
_SHORTEST = 1e-12  # Of the variable's value.
_TINY = 1e-12  # Of the user's scale.
_AGREEMENT = 0.3  # The gap between two rungs' curvatures.


class Survey:
    """The size of each variable's slope and curvature. The latter is 0 if no length shows one."""

    def __init__(self, evaluator: Evaluator, sample: Sample, y: Floats, sizes: Floats) -> None:
        self._evaluator, self._sample, self._y, self._sizes = evaluator, sample, y, sizes
        lb, ub = evaluator.bounds
        gradient = sample.lagrangian_gradient(y)
        self.x = sample.x
        self.slope, self.curvature = np.abs(gradient), np.zeros(len(lb))
        self.room_downhill = np.where(gradient > 0, sample.x - lb, ub - sample.x)
        self.shortest = np.zeros(len(lb))  # The length that showed a bend, or 0 if the first did.
        self.longest = np.full(len(lb), np.inf)  # Beyond it, a parabola is no model.
        self.is_level = np.ones(len(lb), bool)  # Whether no length showed any change.
        self._rounding = EPS * sample.terms(y)
        self._left = np.flatnonzero(lb < ub).tolist()

    @property
    def is_complete(self) -> bool:
        return not self._left

    def complete(self) -> None:
        """Take the values. If the time runs out, another call goes on from there."""
        lb, ub = self._evaluator.bounds
        while self._left:
            j = self._left[-1]
            x = float(self.x[j])
            room = max(float(ub[j]) - x, x - float(lb[j])) / 2
            first = min(max(_FIRST * float(self._sizes[j]), _RUNG * _SHORTEST * abs(x)), room)
            if not self._shorten(j, first):
                self._lengthen(j, first, room)
            self._left.pop()

    def _shorten(self, j: int, first: float) -> bool:
        """Go down the rungs while the bend is visible. Returns whether two of them agreed."""
        length, bend = first, self._bend(j, first)[0]
        for _ in range(_MOST_RUNGS):
            if bend == 0 or length < _RUNG * _SHORTEST * abs(self.x[j]):
                break
            shorter = self._bend(j, length / _RUNG)[0]
            if _agree(bend, shorter):
                self.curvature[j] = abs(bend) / length / length
                if length < first:
                    self.longest[j] = _RUNG * length
                return True
            length, bend = length / _RUNG, shorter
        return False

    def _lengthen(self, j: int, length: float, room: float) -> None:
        """Go up the rungs until two of them agree on a bend."""
        bend, change = self._bend(j, length)
        if change == 0 and length < (least := min(_TINY * self._evaluator.nlp._scale[j], room)):
            length = float(least)  # The size may be that of a start which stands for 0.
            bend, change = self._bend(j, length)
        for _ in range(_MOST_RUNGS):
            is_linear = bend == 0 and change > _LINEAR * self._rounding
            if is_linear or math.isnan(bend) or _RUNG * length > room:
                return
            shorter, length = bend, _RUNG * length
            bend, change = self._bend(j, length)
            if _agree(bend, shorter):
                self.curvature[j], self.shortest[j] = abs(bend) / length / length, length
                return
            if abs(bend) > _LINEAR * self._rounding and shorter == 0:
                return  # A wall, which says nothing about here.

    def _bend(self, j: int, length: float) -> tuple[float, float]:
        """The second difference, 0 within rounding or NaN at a fault; and the largest change."""
        x, (lb, ub) = float(self.x[j]), self._evaluator.bounds
        if lb[j] <= x - length and x + length <= ub[j]:
            ahead, behind = self._change(j, x + length), self._change(j, x - length)
            bend = ahead + behind
        else:
            length = length if ub[j] - x >= x - lb[j] else -length
            ahead, behind = self._change(j, x + 2 * length), self._change(j, x + length)
            bend = ahead - 2 * behind
        if not math.isfinite(bend):
            return math.nan, math.nan
        change = max(abs(ahead), abs(behind))
        self.is_level[j] &= change <= _VISIBLE * self._rounding
        return bend if abs(bend) > _VISIBLE * (self._rounding + EPS * change) else 0.0, change

    def _change(self, j: int, value: float) -> float:
        x = self.x.copy()
        x[j] = min(max(value, self._evaluator.lower[j]), self._evaluator.upper[j])
        return self._evaluator.probe(x).rise_over(self._sample, self._y)


def _agree(bend: float, shorter: float) -> bool:
    """Whether two rungs fit a parabola, or the higher power of a degenerate minimum."""
    misses = (abs(bend - shorter * _RUNG**power) for power in (2, 4, 6, 8))
    return bend != 0 and any(miss <= _AGREEMENT * abs(bend) for miss in misses)
