"""A fit's subproblem as a QP in the step and the model's residuals, which forms no R'R."""

import numpy as np
import scipy.sparse as sp

from karush.model.pattern import Assembler, Matrix, diagonal_pattern
from karush.model.status import Status
from karush.nlp.deadline import once
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.subproblems.square_roots import DenseRoot, SparseRoot, root_of
from karush.nlp.subproblems.step import Step
from karush.nlp.subproblems.subproblem import Subproblem
from karush_kernels.compiler import Bytes, Floats

_LEAST_DAMPING = 1e-24  # Of R's largest entry squared. It picks the shortest of equal steps.
_LEAST_REACH, _LEAST_DEMAND = 1e-6, 1e-150  # In typical sizes. Below the second, squares underflow.


class LiftedSubproblem:
    """Minimise |t|² / 2 + λ |q|² / 2, with t = Rq + c and the linearized constraints.

    q is the step in typical sizes. The rows of t follow the constraints.
    """

    def __init__(self, method: str, n: int, m: int, height: int) -> None:
        self._n, self._m, self.height = n, m, height
        self.qp = Subproblem(method, np.ones(n + height), m + height, dense_first=True)
        self._rows, self._diagonal = Assembler(m + height, n + height), diagonal_pattern(n + height)
        self._kept = np.r_[:n, n + height : n + height + m]  # The NLP's own bounds.

    @once
    def load(
        self, root: DenseRoot | SparseRoot, sample: Sample, damping: float, error: float
    ) -> None:
        n, m, height, R = self._n, self._m, self.height, root.factor()
        if type(R) is np.ndarray:
            rows, columns = np.divmod(np.arange(R.size), n)
            entries = R.ravel()
        else:
            R = sp.coo_array(R)
            rows, columns, entries = R.row, R.col.astype(np.int64), R.data
        self._sizes = sizes = np.where(root.sizes > 0, root.sizes, 1.0)
        self._unit = unit = float(np.abs(entries).max(initial=0.0)) or 1.0  # Of t.
        pattern, values = sample.jacobian
        own, total = np.arange(height), m + height
        keys = [
            pattern.columns * total + pattern.indices,
            columns * total + m + rows,
            (n + own) * total + m + own,
        ]
        parts = values * sizes[pattern.columns], entries / unit, np.full(height, -1.0)
        matrix = self._rows.assemble(np.concatenate(keys), np.concatenate(parts))
        diagonal = np.ones(n + height)
        diagonal[:n] = max(damping / unit / unit, _LEAST_DAMPING)
        self.qp.load(Matrix(self._diagonal, diagonal), matrix, 0.0, True, error)

    @once
    def solve(
        self, sample: Sample, c: Floats, levels: Floats, limits: tuple[Floats, Floats], side: Bytes
    ) -> Step | Status:
        """`levels` are the constraints' values. A solution replaces the guess `side`."""
        n, m, height, sizes, unit = self._n, self._m, self.height, self._sizes, self._unit
        t = np.zeros(height)
        t[: len(c)] = c / unit
        lower, upper = (
            np.concatenate([(limit[:n] - sample.x) / sizes, t + far, limit[n:] - levels, -t])
            for limit, far in zip(limits, (-np.inf, np.inf), strict=True)
        )
        start = self.qp.start.side
        start[self._kept], start[n + height + m :] = side, -1
        zeros = np.zeros(n + height)
        reach = min(max(float(np.abs(t).max()), _LEAST_REACH), 1.0)
        # The QP is homogeneous, so a step that its tolerances would hide is found magnified.
        demand = max(float(lower.max()), -float(upper.min()))
        zoom = _LEAST_REACH / demand if _LEAST_DEMAND < demand < _LEAST_REACH else 1.0
        with np.errstate(over="ignore"):
            lower, upper = zoom * lower, zoom * upper
        step = self.qp.solve(zeros, zeros, np.zeros(m + height), lower, upper, reach)
        if not isinstance(step, Step):
            return step
        step = step._replace(p=step.p / zoom, multiplier=step.multiplier / zoom)
        p, multiplier = step.p[:n] * sizes, step.multiplier[self._kept] * (unit * unit)
        multiplier[:n] /= sizes
        side[:] = step.side[self._kept]
        image = (step.p[n:] - t) * unit
        return Step(p, multiplier, side.copy(), float(sample.gradient @ p), float(image @ image))


def undamped_step(evaluator: Evaluator, sample: Sample, side: Bytes) -> Step | Status:
    """The plain Gauss–Newton step, within the bounds and the linearized constraints."""
    assert sample.fit is not None
    root = root_of(sample.fit, evaluator.bounded_sizes(sample.x), None)
    lifted = LiftedSubproblem("elastic", evaluator.n, evaluator.m, max(len(root.c), 1))
    lifted.load(root, sample, 0.0, evaluator.jacobian_error)
    levels = sample.c - evaluator.excess(sample.c)  # The violation is within tolerance.
    return lifted.solve(sample, root.c, levels, (evaluator.lower, evaluator.upper), side.copy())
