"""Polishing for least squares, by orthogonal factorizations.

A gradient shows an error in x only through R'R, so no tolerance on it makes an ill-conditioned fit
accurate. From a method's answer, this solves the fit on the active set as a QR factorization would,
and mends that set where the exact fit crosses a bound or gives a multiplier the wrong sign.
"""

import numpy as np

from karush.model.storage import stated_limits, stored_matrix
from karush.qp.reformulations.fit import Fit
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.qp.termination.residuals import ROUNDING

_EPSILON = np.finfo(float).eps
_DEPENDENT = 1e-11  # A singular value of the active rows.
_OPERATIONS, _PER_CYCLE, _PER_ENTRY = 5e8, 20.0, 50.0  # Enough for any R that is half full.


def affordable_sets(fit: Fit, m: int, cycles: float) -> int:
    """How many active sets may be tried, with m constraints, after a solve of so many cycles.

    The factorizations are dense, so a large sparse R affords none.
    """
    count, n = fit.R.shape
    reflected = count * n if fit.gram is None else 0
    first, each = 2.0 * (reflected + 5 * m) * n, 20.0 * n * min(count + m, n) ** 2 + 2.0 * m * n
    budget = _OPERATIONS + _PER_CYCLE * cycles + _PER_ENTRY * min(count, n) * fit.entries
    return 0 if first + each > budget else min(20 + int(budget / each), 10 + 3 * (n + m))


def _range_bases(matrix: Floats, cutoff: float) -> tuple[Floats, Floats, Floats]:
    """U, S and V' of the singular values above the cutoff."""
    U, S, Vt = np.linalg.svd(matrix, full_matrices=False)
    rank = np.count_nonzero(cutoff < S)
    return U[:, :rank], S[:rank], Vt[:rank]


class FitPolish:
    """Works on |Tx - c|, with T triangular, after scaling R's columns and A's rows to length 1."""

    def __init__(self, fit: Fit, constraints: Problem, start: Point) -> None:
        n, columns = constraints.n, fit.columns
        self._T, self._c = fit.triangle(start.x)
        self._cutoff = _EPSILON * max(fit.R.shape)
        A = (
            stored_matrix(constraints, "A").toarray() / columns
            if constraints.m
            else np.zeros((0, n))
        )
        rows = np.linalg.norm(A, axis=1)
        # A scaled value over the user's.
        self._unit = np.concatenate([columns, 1 / np.where(rows > 0, rows, 1.0)])
        self._A = A * self._unit[n:, None]
        self._limits = stated_limits(constraints)
        self._lower, self._upper = (limits * self._unit for limits in self._limits)
        self._x, self._side = start.x * columns, start.side.copy()
        self._side[self._lower == self._upper] = -1

    def solution(self, most_sets: int) -> Point | None:
        """The exact fit, or None if so many active sets do not reach it."""
        tried, is_refined = set(), False
        for _ in range(most_sets):
            move, multiplier, noise = self._solve_active_set()
            if not self._takes_whole(move):
                continue
            wrong = np.where(self._lower == self._upper, 0.0, -self._side * multiplier)
            if wrong.max() <= noise or self._side.tobytes() in tried:  # Or it would cycle.
                point = self._checked_point(np.where(wrong > 0, 0.0, multiplier))
                if point is not None or is_refined:
                    return point
                is_refined = True  # A long move leaves its own rounding in x.
                continue
            tried.add(self._side.tobytes())
            self._side[np.argmax(wrong)] = 0
        return None

    def _solve_active_set(self) -> tuple[Floats, Floats, float]:
        """The least move to its minimum, the multipliers there, and their rounding."""
        T, A, x, side, n = self._T, self._A, self._x, self._side, len(self._x)
        bound = np.where(side > 0, self._upper, self._lower)
        free, held = side[:n] == 0, side[n:] != 0
        move = np.where(free, 0.0, bound[:n] - x)
        left, sizes, right = _range_bases(A[held][:, free], _DEPENDENT)
        move[free] = right.T @ (left.T @ (bound[n:][held] - A[held] @ (x + move)) / sizes)
        reduced = T[:, free] - (T[:, free] @ right.T) @ right
        U, S, Vt = _range_bases(reduced, self._cutoff)
        residual = self._c - T @ (x + move)
        step = Vt.T @ (U.T @ residual / S)
        move[free] += step - right.T @ (right @ step)
        for _ in range(2):  # By projection, the residual is orthogonal down to its own rounding.
            residual -= U @ (U.T @ residual)
        force, y = T.T @ residual, np.zeros(len(A))
        y[held] = left @ (right @ force[free] / sizes)
        multiplier = np.concatenate([np.where(free, 0.0, force - A.T @ y), y])
        size, rounding = np.linalg.norm(residual), _EPSILON * np.linalg.norm(x + move)
        return move, multiplier, np.inf if size <= rounding else float(self._cutoff * size)

    def _takes_whole(self, move: Floats) -> bool:
        """Move up to the first bound in the way, which becomes active."""
        x, A = self._x, self._A
        value, rate = np.concatenate([x, A @ x]), np.concatenate([move, A @ move])
        room = np.where(rate > 0, self._upper - value, value - self._lower)
        rounding = self._cutoff * np.concatenate([np.abs(x), np.abs(A) @ np.abs(x)])
        blockers = np.flatnonzero((self._side == 0) & (np.abs(rate) > room.clip(0) + rounding))
        if len(blockers) == 0:
            self._x = x + move
            return True
        steps = room[blockers].clip(0) / np.abs(rate[blockers])
        first = blockers[np.argmin(steps)]
        self._x, self._side[first] = x + steps.min() * move, np.sign(rate[first])
        return False

    def _checked_point(self, multiplier: Floats) -> Point | None:
        """None unless the gradient is balanced down to its rounding."""
        T, x, n, side = self._T, self._x, len(self._x), self._side
        balance = T.T @ (T @ x - self._c) + self._A.T @ multiplier[n:] + multiplier[:n]
        terms = np.abs(x).sum() + np.linalg.norm(self._c) + np.abs(multiplier).sum()
        if not np.abs(balance).max() <= ROUNDING * terms:
            return None
        point = Point(n, len(side) - n)
        bound = np.where(side > 0, self._limits[1], self._limits[0])
        point.x[:] = np.where(side[:n] == 0, self._x / self._unit[:n], bound[:n])
        point.multiplier[:] = multiplier * self._unit
        point.side[:] = np.where(self._lower == self._upper, np.where(multiplier > 0, 1, -1), side)
        return point
