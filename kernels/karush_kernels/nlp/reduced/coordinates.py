"""Choose the coordinates in which R is carried from one subproblem to the next."""

from karush_kernels.compiler import Floats, Ints, kernel
from karush_kernels.dense.vectors import fill_irregularly
from karush_kernels.qp.null_space.exchanges import choose_entering, exchange, find_pivot_row
from karush_kernels.qp.null_space.hessian import border_factor, complete_border, measure_curvature
from karush_kernels.qp.null_space.products import aim_along_edge, aim_in_subspace, reduce_force
from karush_kernels.qp.null_space.state import NullSpaceState
from karush_kernels.sparse.columns import add_entry, clear

_LARGE = 2.0  # An entry of B⁻¹S. With smaller ones, Z changes no faster than the Jacobian does.
_PROBES = 2


@kernel
def _fastest_basic_variable(s: NullSpaceState) -> int:
    node, fastest = -1, 0.0
    for k in range(s.moves):
        if s.moving[k] < s.n and s.slot[s.moving[k]] >= 0 and abs(s.speed[k]) > fastest:
            node, fastest = s.moving[k], abs(s.speed[k])
    return node


@kernel(entry=True)
def improve_coordinates(s: NullSpaceState) -> None:
    """Make free rows basic, and pivot on large entries of B⁻¹S. It stops if B needs new factors."""
    for k in range(s.R.order):
        if s.superbasic[k] >= s.n and not s.due:
            aim_along_edge(s, s.superbasic[k], 1.0)
            leaving = _fastest_basic_variable(s)
            if leaving >= 0:
                find_pivot_row(s, leaving)
                exchange(s, leaving, k, True)
    misses = probe = 0
    while misses < _PROBES and probe < 20 + s.R.order and not s.due:
        probe, misses = probe + 1, misses + 1
        fill_irregularly(s.reduced[: s.R.order], probe)
        aim_in_subspace(s)
        leaving = _fastest_basic_variable(s)
        if leaving >= 0:
            find_pivot_row(s, leaving)
            k = choose_entering(s)
            if abs(s.row.value[s.superbasic[k]]) > _LARGE:
                s.column_of, misses = -1, 0
                exchange(s, leaving, k, True)
            clear(s.row)


@kernel(entry=True)
def track(s: NullSpaceState, nodes: Ints) -> None:
    """Give R a column for each of these active nodes. There must be room."""
    for k in range(len(nodes)):
        border_factor(s, nodes[k], 1.0)
        curvature = measure_curvature(s)[0]
        clear(s.force)
        if 0 < curvature < 1e300:
            complete_border(s, curvature)
        else:
            s.R.order -= 1


@kernel(entry=True)
def reduce_vector(s: NullSpaceState, vector: Floats, result: Floats) -> None:
    """Z' times a vector over the variables."""
    for j in range(len(vector)):
        if vector[j] != 0:
            add_entry(s.force, j, vector[j])
    reduce_force(s, result, 0)
