"""A scaling that owes nothing to the user's units, for a solve that has failed in them.

Ruiz's equilibration has many fixed points, and ends at one near its start. This one starts from
units that follow the data, so that rescaling a row or a column changes its own scale alone.
"""

import numpy as np
import scipy.sparse as sp

from karush.model.storage import stored_matrix
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import ABSENT, Reduction

_PASSES = 20
_WORTH_A_RUN = 30.0  # The spread of the new scales over the old.


def _mean(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else 0.0


def _natural_logs(problem: Problem, present: Floats) -> Floats:
    """Bring the logarithms of A's entries, and of P's diagonal, near 0 in the least squares sense.

    NaN stands for a scale that nothing has set so far.
    """
    n, A = problem.n, sp.coo_array(stored_matrix(problem, "A"))
    kept = (A.data != 0) & present[A.col] & present[n + A.row]
    rows, columns, entry = n + A.row[kept], A.col[kept], np.log(np.abs(A.data[kept]))
    curvature, cost = np.log(problem.P_diagonal * present[:n]), np.log(np.abs(problem.q))
    objective = _mean(2 * cost - curvature)
    curved = np.flatnonzero(np.isfinite(curvature))
    logs = np.full(len(present), np.nan)
    logs[:n] = np.where(np.isfinite(cost), objective - cost, np.nan)
    logs[curved] = by_curvature = (objective - curvature[curved]) / 2

    def average(nodes: Floats, wishes: Floats) -> None:
        known = np.isfinite(wishes)
        total, count = (np.bincount(nodes[known], w, len(logs)) for w in (wishes[known], None))
        np.divide(total, count, out=logs, where=count > 0)

    for _ in range(_PASSES):
        average(rows, -entry - logs[columns])
        average(np.r_[columns, curved], np.r_[-entry - logs[rows], by_curvature])
    return np.clip(np.nan_to_num(logs), -200, 200)


@np.errstate(all="ignore")
def take_natural_scale(reduction: Reduction, problem: Problem) -> bool:
    """Give it to the reduction, unless it is much like the one in use. Returns whether it did."""
    present = reduction.role != ABSENT
    scale = np.where(present, np.exp(_natural_logs(problem, present)), 1.0)
    change = scale / reduction.scale
    change[problem.n :] **= -1
    change = change[present]
    if not (len(change) and change.max() > _WORTH_A_RUN * change.min()):
        return False
    reduction.scale[:], reduction.scale_is_given = scale, True
    return True
