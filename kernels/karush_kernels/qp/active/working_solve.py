"""Solve the working set's KKT equations for any right side, with the block-LU factors."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.qp.active.block_lu import add_to_right_side, solve_and_multiply
from karush_kernels.qp.active.state import ActiveState
from karush_kernels.qp.active.systems import forget


@kernel(entry=True)
def solve_with_updates(state: ActiveState, vector: Floats) -> None:
    """In place, over the scaled nodes."""
    for node in range(state.count):
        if state.updates.inside[node] and vector[node] != 0:
            add_to_right_side(state.updates, node, vector[node])
    solve_and_multiply(state.updates, state.w, state.t)
    for node in range(state.count):
        vector[node] = state.w[node]
    forget(state)
