"""Compute the basic values and the multipliers afresh, to rid them of the steps' rounding."""

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import fill
from karush_kernels.qp.null_space import parameters
from karush_kernels.qp.null_space.hessian import multiply_by_hessian
from karush_kernels.qp.null_space.products import column_dot
from karush_kernels.qp.null_space.state import NullSpaceState
from karush_kernels.sparse.columns import add_entry, clear
from karush_kernels.sparse.lu_replacement import solve_basis, solve_basis_transposed


@kernel
def correct_basics(s: NullSpaceState) -> None:
    """Remove the residual of Ax = slacks."""
    M, n, value, change = s.state.matrix, s.n, s.state.limits.value, s.combined
    for i in range(n, s.count):
        residual = value[i]
        for p in range(M.start[i], M.start[i + 1]):
            residual -= M.value[p] * value[M.index[p]]
        if residual != 0:
            add_entry(change, i - n, residual)
    solve_basis(s.factors, change, False)
    for k in range(change.count):
        slot = change.index[k]
        value[s.basic[slot]] += change.value[slot]
    clear(change)


@kernel
def _gradient_terms(s: NullSpaceState) -> float:
    """The size of the terms in Px, whose rounding stays when they cancel.

    A basic variable is itself a sum, and has the rounding of the active constraints that fix it.
    """
    state, M, value, size = s.state, s.state.matrix, s.state.limits.value, 0.0
    for j in range(s.n):
        size = larger(size, state.curvature[j] * (abs(value[j]) + parameters.LEAST_VALUE))
    for i in range(s.n, s.count):
        if s.slot[i] >= 0:
            continue
        term = curvature = 0.0
        for p in range(M.start[i], M.start[i + 1]):
            j = M.index[p]
            term = larger(term, abs(M.value[p] * value[j]))
            curvature = larger(curvature, state.curvature[j] if s.slot[j] >= 0 else 0.0)
        size = larger(size, curvature * term)
    return size


@kernel
def _load_gradient(s: NullSpaceState, feasible: bool) -> None:
    """Into the multipliers, negated: the objective's, or that of the sum of infeasibilities."""
    state, multiplier = s.state, s.state.prices.multiplier
    size = 0.0 if feasible else 1.0
    for i in range(s.count):
        multiplier[i] = 0.0 if feasible else -state.region[i]
    if feasible and not s.linear:
        s.moves = 0
        for j in range(s.n):
            s.moving[s.moves], s.speed[s.moves] = j, state.limits.value[j]
            s.moves += int(state.limits.value[j] != 0)
        multiply_by_hessian(s)
        size = parameters.CANCELLED * _gradient_terms(s)
    for j in range(s.n if feasible else 0):
        total = s.force.value[j]
        multiplier[j] = -(total + state.q[j])
        size = max(size, abs(total), abs(state.q[j]))
    state.gradient_size = size
    clear(s.force)


@kernel
def compute_multipliers(s: NullSpaceState, feasible: bool, passes: int) -> None:
    """Those of the objective if `feasible`. Each pass after the first is a refinement."""
    multiplier, y, total = s.state.prices.multiplier, s.combined, s.scratch[: s.count - s.n]
    _load_gradient(s, feasible)
    fill(total, 0.0)
    for _ in range(passes):
        for slot in range(s.factors.used):
            node = s.basic[slot]
            if s.slot[node] == slot:
                residual = -multiplier[node] - column_dot(s, node, total)
                if residual != 0:
                    add_entry(y, slot, residual)
        solve_basis_transposed(s.factors, y, False)
        for k in range(y.count):
            total[y.index[k]] += y.value[y.index[k]]
        clear(y)
    for node in range(s.count):
        is_basic = s.slot[node] >= 0
        multiplier[node] = 0.0 if is_basic else multiplier[node] + column_dot(s, node, total)
