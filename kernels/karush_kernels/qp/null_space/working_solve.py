"""Solve the working set's KKT equations for any right side, with B and R."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.plane_rotations import solve_lower, solve_upper
from karush_kernels.dense.vectors import fill
from karush_kernels.qp.null_space.hessian import multiply_by_hessian
from karush_kernels.qp.null_space.products import aim_in_subspace, list_basic_moves, reduce_force
from karush_kernels.qp.null_space.state import NullSpaceState
from karush_kernels.sparse.columns import add_entry, clear
from karush_kernels.sparse.lu_replacement import solve_basis, solve_basis_transposed


@kernel
def _take_direction(s: NullSpaceState, rest: Floats, x: Floats) -> None:
    """Add the direction to x, and take the Hessian times it from the `rest` of the force."""
    multiply_by_hessian(s)
    for k in range(s.moves):
        x[s.moving[k]] += s.speed[k]
    for k in range(s.force.count):
        rest[s.force.index[k]] -= s.force.value[s.force.index[k]]
    clear(s.force)


@kernel(entry=True)
def solve_in_null_space(s: NullSpaceState, vector: Floats) -> None:
    """In place, over the scaled nodes: first the rows' moves, then the force along Z, then y."""
    n, x, y = s.n, s.scratch, s.combined
    fill(x, 0.0)
    for i in range(n, s.count):
        if s.slot[i] < 0 and vector[i] != 0:
            add_entry(y, i - n, vector[i])
    solve_basis(s.factors, y, False)
    s.moves = 0
    list_basic_moves(s, y, 1.0)
    clear(y)
    _take_direction(s, vector, x)
    for j in range(n):
        if vector[j] != 0:
            add_entry(s.force, j, vector[j])
    reduce_force(s, s.reduced[: s.R.order], 0)
    solve_lower(s.R, s.reduced)
    solve_upper(s.R, s.reduced)
    aim_in_subspace(s)
    _take_direction(s, vector, x)
    for j in range(n):
        if s.slot[j] >= 0 and vector[j] != 0:
            add_entry(y, s.slot[j], vector[j])
    solve_basis_transposed(s.factors, y, False)
    for node in range(s.count):
        vector[node] = x[node] if node < n else y.value[node - n]
    clear(y)
