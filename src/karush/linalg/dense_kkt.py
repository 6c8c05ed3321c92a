"""The null-space method for a dense KKT system (Rose, Algorithm 11)."""

import numpy as np

from karush.linalg import memory
from karush.linalg.projection import KKTSystem
from karush_kernels.compiler import Floats


class DenseNullSpace:
    """Dense factors. Dependent hard constraints or an indefinite Z'HZ raise `LinAlgError`."""

    def __init__(self, system: KKTSystem) -> None:
        from scipy.linalg import cho_factor, qr

        free, active = len(system.variables), len(system.rows)
        entries = 4 * free * free + 2 * free * active
        memory.check_factor_fits(entries, 0, 8 * entries)
        self._hard = hard = system.softness == 0
        A = system.A.toarray()
        self._penalty = 1 / system.softness[~hard]
        self._H, self._relaxed = system.H.toarray(), A[~hard]
        count = int(hard.sum())
        Q, R = qr(A[hard].T, check_finite=False)
        sizes = np.abs(A[hard]).max(axis=1, initial=0.0)
        if count > free or not (np.abs(np.diag(R)) > 1e-14 * sizes).all():
            raise np.linalg.LinAlgError("the hard constraints are dependent")
        self._Y, self._Z, self._R = Q[:, :count], Q[:, count:], R[:count]
        relaxed_Z = self._relaxed @ self._Z
        reduced = self._Z.T @ self._H @ self._Z + relaxed_Z.T @ (self._penalty[:, None] * relaxed_Z)
        self._cholesky = cho_factor(reduced, check_finite=False) if count < free else None

    def solve(self, right_side: Floats) -> Floats:
        from scipy.linalg import cho_solve, solve_triangular

        descent, gap = np.split(right_side, [len(self._H)])
        hard = self._hard
        y, p = np.zeros_like(gap), np.zeros_like(descent)

        def unbalanced() -> Floats:
            y[~hard] = self._penalty * (self._relaxed @ p - gap[~hard])
            return descent - self._H @ p - self._relaxed.T @ y[~hard]

        if hard.any():
            p += self._Y @ solve_triangular(self._R, gap[hard], trans=1, check_finite=False)
        if self._cholesky is not None:
            p += self._Z @ cho_solve(self._cholesky, self._Z.T @ unbalanced(), check_finite=False)
        rest = unbalanced()
        if hard.any():
            y[hard] = solve_triangular(self._R, self._Y.T @ rest, check_finite=False)
        return np.r_[p, y]
