"""Split a move into its parts along Z and along Y (Eldersveld, §3.6)."""

from karush_kernels.compiler import Bytes, Floats, kernel
from karush_kernels.dense.vectors import copy
from karush_kernels.qp.null_space.reduced_model import ORTHOGONAL, ReducedHessian
from karush_kernels.qp.null_space.state import NullSpaceState
from karush_kernels.sparse.columns import Columns, add_entry, clear
from karush_kernels.sparse.lu_replacement import solve_basis, solve_basis_transposed

_METRIC = 2.0**-6  # Small, so that the LU pivots on the rows and does not square their condition.


@kernel
def _append_row(rows: Columns, s: NullSpaceState, node: int) -> None:
    M, end = s.state.matrix, rows.start[rows.columns]
    if node < s.n:
        rows.index[end], rows.value[end], end = node, 1.0, end + 1
    else:
        for p in range(M.start[node], M.start[node + 1]):
            rows.index[end], rows.value[end] = M.index[p], M.value[p]
            end += int(M.index[p] < s.n - s.state.slacks)
    rows.columns += 1
    rows.start[rows.columns] = end


@kernel(entry=True)
def list_system(s: NullSpaceState, live: Bytes, system: Columns) -> None:
    """Note the coordinates of R's columns, and write the matrix that splits a move.

    With G for the rows that are not live, on the live variables, it is [I G'; G 0] for an
    orthogonal Y. Otherwise it is [E' G'], which is B in another form.
    """
    h, M, places = s.model, s.state.matrix, 0
    h.rows.columns = 0
    for k in range(s.R.order):
        _append_row(h.rows, s, s.superbasic[k])
    for node in range(s.count):
        placed = (live[node] != 0) == (node < s.n)
        h.place[node], places = places if placed else -1, places + int(placed)
        if node == s.n - 1:
            h.live = places
        if placed and node >= s.n:
            _append_row(h.rows, s, node)
    end = columns = 0
    for j in range(s.n if h.choice == ORTHOGONAL else 0):
        if h.place[j] >= 0:
            system.index[end], system.value[end], end = h.place[j], _METRIC, end + 1
            for p in range(s.A_start[j], M.start[j + 1]):
                system.index[end], system.value[end] = h.place[M.index[p]], M.value[p]
                end += int(system.index[end] >= 0)
            columns += 1
            system.start[columns] = end
    for k in range(s.R.order if h.choice == ORTHOGONAL else 0, h.rows.columns):
        for p in range(h.rows.start[k], h.rows.start[k + 1]):
            system.index[end], system.value[end] = h.place[h.rows.index[p]], h.rows.value[p]
            end += int(system.index[end] >= 0)
        columns += 1
        system.start[columns] = end
    system.rows = system.columns = columns


@kernel
def load_live(h: ReducedHessian, vector: Floats, factor: float) -> None:
    for j in range(h.n):
        if h.place[j] >= 0 and vector[j] != 0:
            add_entry(h.work, h.place[j], factor * vector[j])


@kernel(entry=True)
def project(h: ReducedHessian, vector: Floats, row_moves: Floats) -> None:
    """Make it the nearest move of the live variables that moves the other rows as given, or not."""
    load_live(h, vector, _METRIC)
    for i in range(len(row_moves)):
        if h.place[h.n + i] >= 0 and row_moves[i] != 0:
            add_entry(h.work, h.place[h.n + i], row_moves[i])
    solve_basis(h.system, h.work, False)
    for j in range(h.n):
        vector[j] = h.work.value[h.slot[h.place[j]]] if h.place[j] >= 0 else 0.0
    clear(h.work)


@kernel
def _read_coordinates(h: ReducedHessian, vector: Floats) -> None:
    rows = h.rows
    for k in range(h.R.order):
        total = 0.0
        for p in range(rows.start[k], rows.start[k + 1]):
            total += rows.value[p] * vector[rows.index[p]]
        h.u[k] = total


@kernel(entry=True)
def split(h: ReducedHessian, has_system: bool) -> None:
    """Put p's coordinates in u. With a system, also make v = Zu, and leave e in p."""
    if has_system and h.choice == ORTHOGONAL:
        copy(h.v, h.p)
        project(h, h.v, h.v[:0])
        _read_coordinates(h, h.v)
    else:
        _read_coordinates(h, h.p)
    if has_system and h.choice != ORTHOGONAL:
        for k in range(h.R.order):
            add_entry(h.work, h.slot[k], h.u[k])
        solve_basis_transposed(h.system, h.work, False)
        for j in range(h.n):
            h.v[j] = h.work.value[h.place[j]] if h.place[j] >= 0 else 0.0
        clear(h.work)
    for j in range(h.n if has_system else 0):
        h.p[j] -= h.v[j]
