"""Reach the last digits by solving the equations of a guessed active set."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.linalg import pause
from karush.linalg.lu import SparseLU, as_columns
from karush.model.storage import stored_matrix
from karush.qp.interior_run import InteriorRun
from karush.qp.termination.optimality import is_optimal_at
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.model.verdict import Point
from karush_kernels.qp.termination.working_set import guess_working_set
from karush_kernels.sparse.lu import LOWER, UPPER

_GUESSES = 8
_STEPS = 3  # Of Newton's method on each guess: the later ones remove the first one's rounding.
_REGULARIZATION = 1e-10


def _exact_solver(K: Any, weight: Floats) -> Callable[[Floats], Floats]:
    """For a P that rounding has left indefinite. Regularized steps never reach its saddle point."""
    scaled = sp.csc_array(sp.diags_array(weight) @ K @ sp.diags_array(weight))
    lu = SparseLU(len(weight), scaled.nnz)
    lu.factorize(as_columns(scaled), rank_tolerance=1e-14)
    return lambda right_side: lu.solve(right_side, LOWER, UPPER)


class Polish:
    """Offers the test polished points, until one is optimal. Overwrites the KKT matrix's values.

    Where the active set leaves x or y undetermined, the regularization keeps them near the start,
    which is well inside the other limits. A wrong guess is mended by the signs that it gives.
    """

    def __init__(self, run: InteriorRun, start: Point) -> None:
        test, scale, balance = run.test, run.reduction.scale, run.state.balance
        self._run, self.start, self._guesses_left = run, start.copy(), _GUESSES
        self._P, self._A = stored_matrix(test.problem, "P"), stored_matrix(test.problem, "A")
        is_optimal_at(test, start.x, start.multiplier)
        guess_working_set(self.start, test, scale, balance)
        self._side, self._is_row = self.start.side, np.arange(len(scale)) >= test.n
        self._unit = scale * np.where(self._is_row, np.sqrt(balance), 1 / np.sqrt(balance))

    def succeeds(self) -> bool:
        """On a large problem, this raises `Paused` between guesses."""
        while self._guesses_left > 0 or self._begin_without_multipliers():
            if (mended := self._try(self._side)) is None:
                return True
            left = 0 if (mended == self._side).all() else self._guesses_left - 1
            self._side, self._guesses_left = mended, left
            pause.after(self._run.iteration_cost)
        return False

    def _begin_without_multipliers(self) -> bool:
        """Multipliers that are not unique can have drifted until their rounding spoils the gap."""
        start = self.start
        if not (start.feasible and start.multiplier.any()):
            return False
        self._side, self._guesses_left, start.multiplier[:] = start.side, _GUESSES, 0.0
        return True

    def _factorize(self, weight: Floats) -> Callable[[Floats], Floats]:
        run, problem = self._run, self._run.test.problem
        if run.reduction.allowance[: problem.n].any():
            return _exact_solver(sp.block_array([[self._P, self._A.T], [self._A, None]]), weight)
        sign = np.where(self._is_row, -1.0, 1.0)
        curvature = np.r_[problem.P_diagonal, np.zeros(problem.m)] * weight**2
        run.kkt.factorize(
            problem, weight, np.where(weight > 0, curvature, sign), _REGULARIZATION * sign
        )
        return partial(run.kkt.solve, accuracy=1e-10)

    def _try(self, side: Bytes) -> Bytes | None:
        """None if this active set's point is optimal, and otherwise the next guess."""
        test, start, P, A, is_row = self._run.test, self.start, self._P, self._A, self._is_row
        n, q, lower, upper = test.n, test.problem.q, test.problem.lower, test.problem.upper
        limit = np.where(side > 0, upper, np.where(side < 0, lower, 0.0))
        unknown = (side != 0) == is_row
        solve = self._factorize(weight := np.where(unknown, self._unit, 0.0))
        w = np.where(unknown, np.r_[start.x, start.multiplier[n:]], np.where(is_row, 0.0, limit))
        x, y = w[:n], w[n:]
        for _ in range(_STEPS):
            w += weight * solve(weight * np.r_[-(P @ x + q + A.T @ y), limit[n:] - A @ x])
            multiplier = np.r_[np.where(side[:n] != 0, -(P @ x + q + A.T @ y), 0.0), y]
            if is_optimal_at(test, x, multiplier):
                return None
        value = np.r_[x, A @ x]
        kept = np.where((side * multiplier < 0) & (lower != upper), 0, side)
        return np.where(side != 0, kept, (value > upper).astype(np.int8) - (value < lower))
