"""Products with [A, -I], with Z and with Z'."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.qp.null_space.state import CHUNK_BITS, NullSpaceState
from karush_kernels.sparse.columns import SparseVector, add_entry, clear
from karush_kernels.sparse.lu_replacement import solve_basis, solve_basis_transposed


@kernel
def add_column(s: NullSpaceState, vector: SparseVector, node: int, factor: float) -> None:
    M, n = s.state.matrix, s.n
    if node >= n:
        add_entry(vector, node - n, -factor)
        return
    for p in range(s.A_start[node], M.start[node + 1]):
        add_entry(vector, M.index[p] - n, factor * M.value[p])


@kernel(inline=True)
def column_dot(s: NullSpaceState, node: int, y: Floats) -> float:
    M, n, total = s.state.matrix, s.n, 0.0
    if node >= n:
        return -y[node - n]
    for p in range(s.A_start[node], M.start[node + 1]):
        total += M.value[p] * y[M.index[p] - n]
    return total


@kernel
def solve_column(s: NullSpaceState, node: int) -> None:
    """Make `column` this node's, ready for it to enter the basis."""
    clear(s.column)
    add_column(s, s.column, node, 1.0)
    solve_basis(s.factors, s.column, True)
    s.column_of = node


@kernel
def list_basic_moves(s: NullSpaceState, solution: SparseVector, factor: float) -> None:
    """End the direction with this multiple of a solution with B."""
    size, first = 0.0, s.moves
    for k in range(solution.count):
        slot = solution.index[k]
        s.moving[first + k], s.speed[first + k] = s.basic[slot], factor * solution.value[slot]
    s.moves += solution.count
    for k in range(s.moves):
        size = larger(size, abs(s.speed[k]))
    s.size = size


@kernel
def aim_along_edge(s: NullSpaceState, node: int, sense: float) -> None:
    """Make the direction that of one node outside the basis, which the basic ones follow."""
    solve_column(s, node)
    s.moving[0], s.speed[0], s.moves = node, sense, 1
    list_basic_moves(s, s.column, -sense)


@kernel
def aim_in_subspace(s: NullSpaceState) -> None:
    """Make the direction Z times `reduced`."""
    s.moves = 0
    for k in range(s.R.order):
        if s.reduced[k] != 0:
            s.moving[s.moves], s.speed[s.moves] = s.superbasic[k], s.reduced[k]
            s.moves += 1
            add_column(s, s.combined, s.superbasic[k], s.reduced[k])
    solve_basis(s.factors, s.combined, False)
    list_basic_moves(s, s.combined, -1.0)
    clear(s.combined)


@kernel
def _solve_for_force(s: NullSpaceState) -> None:
    """`combined` = B'⁻¹ times the basic part of `force`."""
    force, y = s.force, s.combined
    for k in range(force.count):
        node = force.index[k]
        if s.slot[node] >= 0:
            y.index[y.count], y.value[s.slot[node]] = s.slot[node], force.value[node]
            y.count += 1
    if y.count > 0:
        solve_basis_transposed(s.factors, y, False)


@kernel
def reduce_force(s: NullSpaceState, result: Floats, first: int) -> None:
    """Write Z' times `force`, from superbasic `first` on, and clear `force`."""
    _solve_for_force(s)
    for k in range(len(result)):
        node = s.superbasic[first + k]
        through_basis = column_dot(s, node, s.combined.value) if s.combined.count > 0 else 0.0
        result[k] = s.force.value[node] - through_basis
    clear(s.combined)
    clear(s.force)


@kernel
def multiply_rows(s: NullSpaceState) -> None:
    """`row` = `combined`' [A, -I] outside the basis. This clears `combined`."""
    M, n, y, row = s.state.matrix, s.n, s.combined, s.row
    index, value, total, slot = M.index, M.value, row.value, s.slot
    work = count = 0
    for k in range(y.count):
        work += M.start[n + y.index[k] + 1] - M.start[n + y.index[k]]
    tracked = 3 * work < n
    for k in range(y.count):
        i, own = n + y.index[k], y.value[y.index[k]]
        if tracked:
            for p in range(M.start[i], M.start[i + 1]):
                add_entry(row, index[p], own * value[p])
        else:
            for p in range(M.start[i], M.start[i + 1]):
                total[index[p]] += own * value[p]
    for k in range(row.count if tracked else n):
        j = row.index[k] if tracked else k
        wanted = (slot[j] < 0) & (abs(total[j]) > 1e-290)
        row.index[count], total[j] = j, total[j] if wanted else 0.0
        count += int(wanted)
    for k in range(y.count):
        i = y.index[k]
        row.index[count], total[n + i] = n + i, -y.value[i] if slot[n + i] < 0 else 0.0
        y.value[i] = 0.0
        count += int(slot[n + i] < 0)
    row.count, y.count = count, 0


@kernel
def add_row_to_multipliers(s: NullSpaceState, factor: float) -> None:
    """This clears `row`."""
    row, multiplier, stale = s.row, s.state.prices.multiplier, s.pricer.stale
    for k in range(row.count):
        j = row.index[k]
        multiplier[j] += factor * row.value[j]
        row.value[j], stale[j >> CHUNK_BITS] = 0.0, 1
    row.count = 0


@kernel
def apply_force(s: NullSpaceState, factor: float) -> None:
    """Make the multipliers follow this multiple of a change in the gradient, and clear it."""
    force, multiplier = s.force, s.state.prices.multiplier
    _solve_for_force(s)
    if s.combined.count > 0:
        multiply_rows(s)
        add_row_to_multipliers(s, factor)
    for k in range(force.count):
        j = force.index[k]
        multiplier[j] -= factor * force.value[j] if s.slot[j] < 0 else 0.0
        force.value[j], s.pricer.stale[j >> CHUNK_BITS] = 0.0, 1
    force.count = 0
