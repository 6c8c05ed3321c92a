"""The LPs that an explanation poses, solved to a vertex before a deadline."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model.result import Ending
from karush.model.status import Status
from karush.model.storage import problem_from, store_vectors
from karush.qp.methods.active_set.null_space.method import NullSpace
from karush.solving.options import DEFAULT_EPS, tolerances
from karush_kernels.compiler import Floats
from karush_kernels.compiler.clock import perf_counter

_CYCLES = 2e7  # Between two looks at the clock.


class Simplex:
    """The null-space method on one LP, with the variables' bounds before the constraints'."""

    def __init__(self, cost: Floats, A: Any, lower: Floats, upper: Floats) -> None:
        self._problem = problem_from(None, cost, A, lower, upper)
        accuracy = tolerances(None, DEFAULT_EPS)
        self._method = NullSpace(self._problem, accuracy, NullSpace.default_options)

    def set_limits(self, lower: Floats, upper: Floats) -> None:
        """Replace the bounds, and keep the last basis for the next solve."""
        problem, n = self._problem, self._problem.n
        store_vectors(problem, np.zeros(0), lower[:n], upper[:n], lower[n:], upper[n:])
        self._method.restart(problem, False, False)

    def solve(self, deadline: float) -> tuple[Ending, Floats]:
        method, ending = self._method, None
        while ending is None:
            if perf_counter() >= deadline:
                ending = Ending(Status.TIME_LIMIT)
            elif method.iterations >= method.default_max_iter:
                ending = Ending(Status.ITERATION_LIMIT)
            else:
                ending = method.advance(1 + int(_CYCLES / method.iteration_cost), False)
        return ending, method.solution().x


def row_sizes(matrix: Any) -> Floats:
    """Each row's largest entry in size, or 1 for an empty row."""
    entries, sizes = sp.coo_array(matrix), np.zeros(matrix.shape[0])
    np.maximum.at(sizes, entries.row, np.abs(entries.data))
    return np.where(sizes > 0, sizes, 1.0)


def lightest_edge(
    B: Any, lower: Floats, upper: Floats, gain: Floats, weight: Floats, deadline: float
) -> Floats | None:
    """The w >= 0 of least weight'w for a fixed gain'w > 0, in the cone lower <= Bw <= upper.

    That is a vertex of an LP and an edge of the cone, so it has few nonzero entries.
    """
    count, B = len(gain), sp.csr_array(B)
    kept = np.flatnonzero(np.diff(B.indptr))
    rows = sp.vstack([B[kept], sp.csr_array(gain[None])]) @ sp.diags_array(1 / weight)
    rows = sp.diags_array(1 / row_sizes(rows)) @ rows
    if not np.isfinite(rows.data).all():
        return None
    lower = np.r_[np.zeros(count), lower[kept], 1.0]
    upper = np.r_[np.full(count, np.inf), upper[kept], 1.0]
    ending, w = Simplex(np.ones(count), rows, lower, upper).solve(deadline)
    return w / weight if ending.status is Status.OPTIMAL else None
