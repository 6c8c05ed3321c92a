"""Reach the last digits by solving the equations of a guessed active set."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.linalg.lu import SparseLU, as_columns
from karush.model.storage import stored_matrix
from karush.qp.interior_run import InteriorRun
from karush.qp.judging import offer
from karush_kernels.compiler import Floats
from karush_kernels.model.verdict import Point
from karush_kernels.model.working_set import guess_working_set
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


def polish(run: InteriorRun, start: Point) -> bool:
    """Offer the judge polished points, until one is optimal. Overwrites the KKT matrix's values.

    Where the active set leaves x or y undetermined, the regularization keeps them near the start,
    which is well inside the other limits. A wrong guess is mended by the signs that it gives.
    """
    judge, scale, balance = run.judge, run.reduction.scale, run.state.balance
    problem, n = judge.problem, judge.n
    P, A = stored_matrix(problem, "P"), stored_matrix(problem, "A")
    lower, upper = problem.lower, problem.upper
    offer(judge, start.x, start.multiplier)
    guess_working_set(start, judge, scale, balance)
    side, is_row = start.side, np.arange(len(scale)) >= n
    unit = scale * np.where(is_row, np.sqrt(balance), 1 / np.sqrt(balance))
    sign = np.where(is_row, -1.0, 1.0)
    for _ in range(_GUESSES):
        limit = np.where(side > 0, upper, np.where(side < 0, lower, 0.0))
        unknown = (side != 0) == is_row
        weight = np.where(unknown, unit, 0.0)
        diagonal = np.where(unknown, np.r_[problem.P_diagonal, np.zeros(judge.m)] * unit**2, sign)
        if run.reduction.allowance[:n].any():
            solve = _exact_solver(sp.block_array([[P, A.T], [A, None]]), weight)
        else:
            run.kkt.factorize(problem, weight, diagonal, _REGULARIZATION * sign)
            solve = partial(run.kkt.solve, accuracy=1e-10)
        w = np.where(unknown, np.r_[start.x, start.multiplier[n:]], np.where(is_row, 0.0, limit))
        x, y = w[:n], w[n:]
        for _ in range(_STEPS):
            residual = np.r_[-(P @ x + problem.q + A.T @ y), limit[n:] - A @ x]
            w += weight * solve(weight * residual)
            multiplier = np.r_[np.where(side[:n] != 0, -(P @ x + problem.q + A.T @ y), 0.0), y]
            if offer(judge, x, multiplier):
                return True
        value = np.r_[x, A @ x]
        guess = np.where((side * multiplier < 0) & (lower != upper), 0, side)
        guess = np.where(side != 0, guess, (value > upper).astype(np.int8) - (value < lower))
        if (guess == side).all():
            break
        side = guess
    return False
