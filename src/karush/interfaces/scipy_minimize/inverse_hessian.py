"""A result's `hess_inv`. Importing this loads `scipy.optimize`."""

import numpy as np
from scipy.optimize import LbfgsInvHessProduct

from karush_kernels.compiler import Floats


class InverseHessian(LbfgsInvHessProduct):  # type: ignore[misc]
    """BFGS updates of a diagonal D: (I - W'Y) D (I - Y'W) + W'W, where triu(S Y') W = S.

    S and Y have a row for each step and each change in the gradient, scaled to s'y = 1. D is in
    the typical sizes, where scipy's is the identity.
    """

    @np.errstate(all="ignore")
    def __init__(self, points: Floats, gradients: Floats, sizes: Floats) -> None:
        S, Y = np.diff(points, axis=0), np.diff(gradients, axis=0)
        curvatures = (S * Y).sum(axis=1)
        kept = (curvatures > 0) & (curvatures < np.inf)
        super().__init__(S[kept], Y[kept])
        roots = np.sqrt(curvatures[kept])[:, None]
        S, self._Y = S[kept] / roots, Y[kept] / roots
        self._W = np.linalg.solve(np.triu(S @ self._Y.T), S)
        steepness = np.square(self._Y[-1] * sizes).sum() if kept.any() else 1.0
        self._diagonal = (sizes / steepness * sizes)[:, None]

    def _matmat(self, V: Floats) -> Floats:
        weights = self._W @ V
        inner = self._diagonal * (V - self._Y.T @ weights)
        return inner + self._W.T @ (weights - self._Y @ inner)

    def _matvec(self, v: Floats) -> Floats:
        return self._matmat(v.reshape(-1, 1))

    def _adjoint(self) -> "InverseHessian":
        return self

    def todense(self) -> Floats:
        matrix = self._matmat(np.eye(self.shape[0]))
        return 0.5 * matrix + 0.5 * matrix.T
