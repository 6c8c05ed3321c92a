"""Whether a slightly indefinite P can change the optimum within the constraints.

At a KKT point, a feasible move d raises the objective by d'Pd/2 + Σ |yᵢ| sᵢ, where sᵢ is the slack
that d opens at an active bound. No slack exceeds its range rᵢ, so sᵢ ≥ sᵢ² / rᵢ. Thus the
point is a global minimum if P + Σ (2|yᵢ| / rᵢ) aᵢaᵢ' is semidefinite where the equalities hold.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.linalg import pivoted_ldl
from karush.linalg.lu import as_columns
from karush.model.result import Ending
from karush.model.status import Status
from karush.model.storage import stored_matrix
from karush_kernels.compiler import Floats
from karush_kernels.qp.termination.convexity import DOUBLE_ROUNDING
from karush_kernels.qp.termination.residuals import ROUNDING
from karush_kernels.qp.termination.state import TerminationTest

_PASSES = 3
_RIGID = 1e-8  # The least inverse weight of a constraint, after scaling.


def _implied_ranges(A: Any, lower: Floats, upper: Floats) -> Floats:
    """How far each variable and row can move, by propagating the bounds through the rows."""
    (m, n), lower, upper = A.shape, lower.copy(), upper.copy()
    A.eliminate_zeros()
    row, column, entry = (A := A.tocoo()).row, A.col, A.data
    for _ in range(_PASSES):
        for sign, bound, opposite in (1.0, upper, lower), (-1.0, lower, upper):
            rising = sign * entry > 0
            least = sign * entry * np.where(rising, lower[column], upper[column])
            endless = ~np.isfinite(least)
            least[endless] = 0.0
            total, count = np.bincount(row, least, m), np.bincount(row, endless, m)
            activity = np.where(count > 0, -np.inf, total)
            opposite[n:] = sign * np.maximum(sign * opposite[n:], activity)
            room = sign * bound[n:][row] - (total[row] - least)
            limit = np.where(count[row] > endless, np.inf, room) / (sign * entry)
            np.fmin.at(upper, column[rising], limit[rising])
            np.fmax.at(lower, column[~rising], limit[~rising])
    return np.maximum(upper - lower, 0.0)


@np.errstate(all="ignore")
def _is_global_minimum(test: TerminationTest) -> bool:
    problem, point, n = test.problem, test.best, test.n
    P, A = stored_matrix(problem, "P"), stored_matrix(problem, "A")
    ranges = _implied_ranges(A, problem.lower, problem.upper)
    weight = np.where(ranges > 0, 2 * np.abs(point.multiplier) / ranges, np.inf)
    # A fall that the objective's own rounding hides, or that the user's tolerance allows, is none.
    unseen = max(ROUNDING * test.gap_terms, test.gap_tolerance if test.looseness > 1 else 0.0)
    curved = np.diff(problem.P_start) > 0
    allowed = 2 * unseen / curved.sum() / ranges[:n] ** 2
    weight[:n] += np.where(curved & (ranges[:n] > 0), allowed, 0)
    free, held = np.flatnonzero(weight[:n] < np.inf), np.flatnonzero(weight[n:] > 0)
    scale = test.reduction.scale[np.r_[free, n + held]]
    cost = np.abs(problem.P_diagonal * test.reduction.scale[:n] ** 2).max()
    diagonal = np.abs(problem.P_diagonal)
    shift = weight[:n] + DOUBLE_ROUNDING * np.sqrt(np.diff(problem.P_start)) * diagonal
    shift += np.where(diagonal > 0, 0.0, DOUBLE_ROUNDING * cost / test.reduction.scale[:n] ** 2)
    H, B = (P + sp.diags_array(shift))[free][:, free] / cost, A.tocsr()[held][:, free]
    inverse_weight = np.maximum(cost / weight[n + held], _RIGID / scale[len(free) :] ** 2)
    K = sp.block_array([[H, B.T], [B, sp.diags_array(-inverse_weight)]], format="csc")
    _, negative, _ = pivoted_ldl.PivotedLDL(len(scale), K.nnz).factorize(as_columns(K))
    return negative == len(held)


def confirmed(ending: Ending | None, test: TerminationTest) -> Ending | None:
    """A method's ending, unless it rests on the convexity of a P that is slightly indefinite."""
    if ending is None or not test.reduction.is_slightly_indefinite:
        return ending
    if ending.status is Status.OPTIMAL and not test.given_product and _is_global_minimum(test):
        return ending
    rests_on_convexity = ending.status in (Status.OPTIMAL, Status.INACCURATE)
    return Ending(Status.NONCONVEX) if rests_on_convexity else ending
