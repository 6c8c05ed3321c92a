"""Move nodes between B, S and N, and keep the factors, multipliers and weights in step (§3.7)."""

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.plane_rotations import delete_column, mix_column
from karush_kernels.qp.null_space import parameters
from karush_kernels.qp.null_space.pricing import update_weights
from karush_kernels.qp.null_space.products import (
    add_row_to_multipliers,
    multiply_rows,
    solve_column,
)
from karush_kernels.qp.null_space.state import CHUNK_BITS, FACTOR_B, NullSpaceState
from karush_kernels.sparse.columns import add_entry, clear
from karush_kernels.sparse.lu_replacement import replace_column, solve_basis_transposed


@kernel
def find_pivot_row(s: NullSpaceState, leaving: int) -> None:
    add_entry(s.combined, s.slot[leaving], 1.0)
    solve_basis_transposed(s.factors, s.combined, True)
    multiply_rows(s)


@kernel
def choose_entering(s: NullSpaceState) -> int:
    """Of the superbasics with a large entry in the pivot row, the one farthest from its bounds."""
    state, row, largest, room, choice = s.state, s.row.value, 0.0, -1.0, 0
    for k in range(s.R.order):
        largest = larger(largest, abs(row[s.superbasic[k]]))
    for k in range(s.R.order):
        node = s.superbasic[k]
        if abs(row[node]) >= 0.5 * largest:
            value = state.limits.value[node]
            own = max(min(value - state.lower[node], state.upper[node] - value), 0.0)
            if own >= room:
                room, choice = own, k
    return choice


@kernel(entry=True)
def drop_superbasic(s: NullSpaceState, k: int) -> None:
    delete_column(s.R, k)
    for at in range(k, s.R.order):
        s.superbasic[at] = s.superbasic[at + 1]
    s.changes += 1


@kernel
def _follow_in_R(s: NullSpaceState, k: int, stays: bool) -> None:
    """Z becomes Z (I + e_k v'), by Lemma 3.7.2. Column k matters only if it `stays`."""
    v, row, needed = s.reduced, s.row.value, stays
    inverse = 1 / row[s.superbasic[k]]
    for at in range(s.R.order):
        v[at] = -row[s.superbasic[at]] * inverse
        needed |= at != k and v[at] != 0
    v[k] = -inverse - 1 if stays else 0.0
    if needed:
        mix_column(s.R, k, v, s.scratch)
    s.changes += 1


@kernel
def exchange(s: NullSpaceState, leaving: int, k: int, stays: bool) -> None:
    """Put superbasic k in the place of the basic node whose pivot row is at hand.

    That node `stays` as superbasic k, or else leaves the free ones.
    """
    entering, slot, factors = s.superbasic[k], s.slot[leaving], s.factors
    multiplier, pivot = s.state.prices.multiplier, s.row.value[entering]
    if s.column_of != entering:
        solve_column(s, entering)
    _follow_in_R(s, k, stays)
    s.superbasic[k] = leaving
    if not stays:
        drop_superbasic(s, k)
    update_weights(s, entering, leaving, pivot)
    share = -multiplier[entering] / pivot
    add_row_to_multipliers(s, share)
    multiplier[entering] = 0.0
    multiplier[leaving] = share
    s.pricer.stale[leaving >> CHUNK_BITS] = 1
    s.slot[leaving], s.slot[entering], s.basic[factors.used] = -1, factors.used, entering
    s.entered, s.left, s.column_of = entering, leaving, -1
    if not replace_column(factors, slot, s.column.value[slot]) or factors.excess > s.factor_work:
        s.due |= FACTOR_B


@kernel
def improve_basis(s: NullSpaceState) -> None:
    """If the last direction shows a large entry in B⁻¹S, pivot on it, which makes Z smaller."""
    leaving, superbasic_size = -1, 0.0
    for k in range(s.moves):
        if s.slot[s.moving[k]] < 0:
            superbasic_size = max(superbasic_size, abs(s.speed[k]))
        elif abs(s.speed[k]) == s.size:
            leaving = s.moving[k]
    if leaving < 0 or s.size < parameters.LARGE_Z * superbasic_size:
        return
    find_pivot_row(s, leaving)
    k = choose_entering(s)
    if abs(s.row.value[s.superbasic[k]]) > 10:
        exchange(s, leaving, k, True)
    clear(s.row)
