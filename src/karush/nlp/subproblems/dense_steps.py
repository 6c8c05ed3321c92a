"""A first try at a tiny subproblem, for which a sparse method's set-up would cost the most."""

from karush.model.pattern import Matrix, Pattern
from karush.nlp.subproblems.step import Step
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.nlp.common.dense_qp import DenseQP, pose, solve_dense_qp

MOST_VARIABLES, MOST_ROWS = 40, 100  # Beyond, sparse updates beat a factorization for each try.


class DenseSteps:
    def __init__(self, scale: Floats, m: int) -> None:
        n, self._scale, self._shift = len(scale), scale, 0.0
        self._qp = DenseQP(n, m, n * n, n * m, 4 * n * n)
        self._patterns: tuple[Pattern, Pattern] | None = None
        self.tries = 0

    def load(self, hessian: Matrix, jacobian: Matrix, shift: float, convex: bool) -> None:
        qp, patterns, self._convex = self._qp, (hessian.pattern, jacobian.pattern), convex
        if patterns != self._patterns:
            qp.H[:] = qp.J[:] = 0.0
            self._patterns = patterns
        qp.H[hessian.pattern.keys], qp.J[jacobian.pattern.keys] = hessian.values, jacobian.values
        if shift or self._shift:
            self._shift = shift or self._shift  # Until the array is right, should Ctrl-C come.
            qp.shift[:], self._shift = shift / self._scale**2, shift

    def solve(self, model: tuple[Floats, ...], side: Bytes) -> Step | None:
        """`model` is the gradient, x, c and the bounds. A solution replaces the guess `side`."""
        qp = self._qp
        pose(qp, *model)
        self.tries, slope, curvature = solve_dense_qp(qp, side, self._convex)
        if self.tries == 0:
            return None
        return Step(qp.p.copy(), qp.multiplier.copy(), side.copy(), slope, curvature)
