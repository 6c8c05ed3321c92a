"""Where R comes from. The rest of the method only solves with R and rotates it.

The Hessian is reached through one address, `NullSpaceState.product`. A caller with another Hessian
puts its own product there, and one with its own R writes that and does not ask for `FACTOR_R`.
"""

import math
from typing import Any

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.numba_bridge import INT, call_address, primitive
from karush_kernels.dense.cholesky import PANEL, drop_dependent, factorize_panel
from karush_kernels.dense.plane_rotations import append_column, row_of, solve_lower, solve_upper
from karush_kernels.qp.active.state import TEMPORARY
from karush_kernels.qp.null_space import parameters
from karush_kernels.qp.null_space.products import aim_along_edge, aim_in_subspace, reduce_force
from karush_kernels.qp.null_space.state import FACTOR_R, NullSpaceState
from karush_kernels.sparse.columns import add_entry

CURVED = 1e-10  # Curvature stands out from rounding at this share of its terms.
_SLICE = 1 << 30  # Multiplications between two looks at the clock and at Ctrl-C.


@primitive(int, NullSpaceState, returns=int)
def _call_product(context: Any, builder: Any, function: Any, argument: Any) -> Any:
    return call_address(builder, function, INT, argument)


@kernel(inline=True)
def multiply_by_hessian(s: NullSpaceState) -> None:
    """Add the Hessian times the direction to `force`."""
    _call_product(s.product, s)


@kernel(entry=True, addressable=True)
def multiply_by_stored(s: NullSpaceState) -> int:
    """The `product` for the P in the state's matrix."""
    M, force = s.state.matrix, s.force
    for k in range(s.moves):
        j, speed = s.moving[k], s.speed[k]
        if j < s.n:
            for p in range(M.start[j], s.A_start[j]):
                add_entry(force, M.index[p], speed * M.value[p])
    return 0


@kernel
def measure_curvature(s: NullSpaceState) -> tuple[float, float]:
    """Put the Hessian times the direction in `force`. Returns the curvature and its terms' size."""
    multiply_by_hessian(s)
    curvature, terms, least = 0.0, 0.0, parameters.FAINT * s.size
    for k in range(s.moves if s.force.count > 0 else 0):
        j, speed = s.moving[k], s.speed[k]
        curvature += speed * s.force.value[j]
        if j < s.n and abs(speed) > least:
            terms += s.state.curvature[j] * speed * speed
    return curvature, terms


@kernel
def border_factor(s: NullSpaceState, node: int, sense: float) -> None:
    """Give R a column for this node (§3.7.1), and aim along the move conjugate to all the others.

    The new diagonal entry is left at 0. Its square is that move's curvature, which is free of the
    cancellation in z'Pz - r'r.
    """
    R, r, order = s.R, s.reduced, s.R.order
    aim_along_edge(s, node, 1.0 if order > 0 else sense)
    if order > 0:
        multiply_by_hessian(s)
        reduce_force(s, r[:order], 0)
        solve_lower(R, r)
    append_column(R, r, 0.0)
    s.superbasic[order] = node
    if order > 0:
        R.order = order
        solve_upper(R, r)
        R.order = order + 1
        for k in range(order):
            r[k] *= -sense
    r[order] = sense
    if order > 0:
        aim_in_subspace(s)


@kernel(inline=True)
def complete_border(s: NullSpaceState, curvature: float) -> None:
    s.R.value[(s.R.order - 1) * (s.R.room + 1)] = math.sqrt(curvature)


@kernel(entry=True)
def factorize_reduced_hessian(s: NullSpaceState, scratch: Floats) -> bool:
    """Go on computing R afresh, from row `built`. Returns whether it is complete.

    Superbasics that would make it singular are held where they are.
    """
    R, side, order, work = s.R, s.state.prices.side, s.R.order, 0
    while s.built < order:
        if work > _SLICE:
            return False
        for k in range(s.built, min(s.built + PANEL, order)):
            aim_along_edge(s, s.superbasic[k], 1.0)
            curvature, terms = measure_curvature(s)
            row = row_of(R, k, k)
            reduce_force(s, row, k)
            row[0] = curvature if curvature > CURVED * terms > 0 else 0.0
            work += order * k + 20 * s.state.matrix.start[s.count]
        factorize_panel(R, s.built, scratch)
        s.built += PANEL
    drop_dependent(R, s.listed)
    kept = 0
    for k in range(order):
        if kept < R.order and s.listed[kept] == k:
            s.superbasic[kept], kept = s.superbasic[k], kept + 1
        else:
            side[s.superbasic[k]] = TEMPORARY
    s.changes = s.built = s.stationary = s.refinements = 0
    s.due &= ~FACTOR_R
    return True
