"""Where a method may call the user's functions."""

from collections.abc import Iterator

import numpy as np

from karush.model.pattern import Assembler, Matrix, diagonal_pattern
from karush.nlp.deadline import once, resume
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.subproblems.step import Step
from karush.nlp.subproblems.subproblem import Subproblem
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.vectors import scaled_size

_PASSES = 3
_SHORT = 1e-2  # Relative to x.
_ROUNDING = 1e-13  # Of a constraint's terms.


class Region:
    """The bounds, and the last `hard_rows` constraints: the linear ones, after `enter`."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self.hard_rows = evaluator, 0

    def nearest(self, x: Floats, inside: Floats) -> Floats:
        """The region's nearest point to x, or failing that the one known to be inside."""
        lb, ub = self._evaluator.bounds
        x = np.minimum(np.maximum(x, lb), ub)
        found = self._project_afresh(x) if self.hard_rows else x
        return inside.copy() if found is None else found

    def nearest_to_each(self, points: Floats, inside: Floats) -> Iterator[Floats]:
        if self.hard_rows:
            return (self.nearest(x, inside) for x in points)
        lb, ub = self._evaluator.bounds
        return map(np.ndarray.copy, np.minimum(np.maximum(points, lb), ub))

    @once
    def enter(self, x: Floats) -> Floats:
        """The nearest point, unless the functions fail there. No constraint is then hard."""
        evaluator = self._evaluator
        count = evaluator.m - evaluator.nonlinear
        found = self._project(x) if count else None
        if found is not None and not evaluator.differentiate(evaluator.sample(found)):
            found = None
        self.hard_rows = 0 if found is None else count
        return x if found is None else found

    def openness(self, x: Floats, direction: Floats) -> float:
        """The share of a short move in this direction that the hard constraints allow."""
        scale, length = self._evaluator.scale, _SHORT * self._evaluator.reach(x)
        size = scaled_size(direction, scale)
        found = self._project_afresh(x + direction * (length / size)) if 0 < size < np.inf else None
        return 1.0 if found is None else scaled_size(found - x, scale) / length

    def _project_afresh(self, x: Floats) -> Floats | None:
        """With no record, since the termination test need not repeat its probes when it resumes."""
        return resume([], self._project, x)

    @np.errstate(all="ignore")
    def _project(self, x: Floats) -> Floats | None:
        """A later pass removes the rounding that a long move has left."""
        evaluator, A, n = self._evaluator, self._evaluator.linear_rows, self._evaluator.n
        m, entries = A.shape[0], A.tocoo()
        kept = np.r_[:n, n + evaluator.nonlinear : n + evaluator.m]
        lower, upper = evaluator.lower[kept], evaluator.upper[kept]
        keys = entries.col.astype(np.int64) * m + entries.row
        rows = Assembler(m, n).assemble(keys, entries.data)
        for done in range(_PASSES):
            values, terms = A @ x, abs(A) @ np.abs(x)
            excess = values - np.clip(values, lower[n:], upper[n:])
            within = ((lower[:n] <= x) & (x <= upper[:n])).all()
            if within and (np.abs(excess) <= _ROUNDING * terms).all():
                break
            projection = Subproblem("elastic", evaluator.scale, m)
            is_met_equality = (lower == upper)[n:] & (excess == 0)
            side = np.where(is_met_equality, -1, np.sign(np.nan_to_num(excess)))
            projection.start.side[n:] = side
            projection.load(Matrix(diagonal_pattern(n), np.zeros(n)), rows, 1.0, True)
            step = projection.solve(np.zeros(n), x, values, lower, upper, 1.0)
            if not isinstance(step, Step):
                return x if done else None
            x = np.clip(x + step.p, lower[:n], upper[:n])
        return x
