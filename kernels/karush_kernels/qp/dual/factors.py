"""Make J, and keep it and R in step with the working set."""

import math

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import add, larger
from karush_kernels.compiler.numba_bridge import LANES
from karush_kernels.dense import plane_rotations
from karush_kernels.dense.matrix_vector import add_columns, add_outer_product, find_dots
from karush_kernels.dense.transposition import transpose
from karush_kernels.dense.vectors import (
    add_multiple,
    copy,
    counts_to_starts,
    dot,
    fill,
    fill_ints,
    scale_vector,
)
from karush_kernels.model.matrices import count_nonzeros
from karush_kernels.model.reduction import equilibrate
from karush_kernels.qp.dual import parameters
from karush_kernels.qp.dual.state import DualState, column_of


@kernel(elementwise=True)
def _load_full_rows(s: DualState) -> None:
    problem, rows, n, m = s.test.problem, s.rows, s.n, s.count - s.n
    transpose(rows.value, problem.value[problem.A_start[0] :], m, n)
    for i in range(m):
        rows.start[i + 1], squares = (i + 1) * n, 0.0
        for j in range(n):
            entry, rows.index[i * n + j] = rows.value[i * n + j], j
            squares = add(squares, entry * entry * s.weight[j])
        s.weight[n + i] = squares


@kernel
def _load_sparse_rows(s: DualState) -> None:
    problem, rows, n = s.test.problem, s.rows, s.n
    fill_ints(rows.start, 0)
    for p in range(problem.A_start[0], problem.A_start[n]):
        rows.start[problem.index[p] + 1] += 1
    counts_to_starts(rows.start[1:])
    for j in range(n):
        for p in range(problem.A_start[j], problem.A_start[j + 1]):
            i, entry = problem.index[p], problem.value[p]
            at = rows.start[i + 1]
            rows.index[at], rows.value[at], rows.start[i + 1] = j, entry, at + 1
            s.weight[n + i] += entry * entry * s.weight[j]


@kernel
def load_rows(s: DualState) -> None:
    """Transpose A, and measure the normals."""
    problem, scale, n = s.test.problem, s.reduction.scale, s.n
    equilibrate(s.reduction, problem)
    fill(s.weight, 0.0)
    for j in range(n):
        s.weight[j] = scale[j] * scale[j]
    if problem.entries - problem.A_start[0] == n * (s.count - n):
        _load_full_rows(s)
    else:
        _load_sparse_rows(s)
    for node in range(s.count):
        s.weight[node] = 1 / math.sqrt(s.weight[node]) if s.weight[node] > 0 else 1.0


@kernel
def begin_factorization(s: DualState) -> None:
    problem, scale, total, count, slope = s.test.problem, s.reduction.scale, 0.0, 0, 0.0
    for j in range(s.n):
        s.fixed[j] = int(problem.lower[j] == problem.upper[j])
        if not s.fixed[j]:
            total, count = total + abs(problem.P_diagonal[j]) * scale[j] * scale[j], count + 1
            slope = max(slope, abs(problem.q[j]) * scale[j])
    s.cost = max(total / max(count, 1), 1e-2 * slope)
    s.cost = s.cost if 1e-200 < s.cost < 1e200 else 1.0
    s.built = s.columns = s.proximal = 0
    s.shift = 0.0


@kernel(inline=True)
def _is_mostly_zeros(multiples: Floats) -> bool:
    return 3 * count_nonzeros(multiples) < len(multiples)


@kernel
def _load_column(s: DualState, j: int, row: Floats) -> bool:
    """Copy P's column from its diagonal on. Returns whether it is more than a diagonal ≥ 0."""
    problem = s.test.problem
    start, stop = problem.P_start[j], problem.P_start[j + 1]
    if stop - start == s.n:
        copy(row, problem.value[start + j :])
    else:
        fill(row, 0.0)
        for p in range(start, stop):
            if problem.index[p] >= j:
                row[problem.index[p] - j] = problem.value[p]
    for p in range(start, stop):
        if problem.index[p] != j and not s.fixed[problem.index[p]] and problem.value[p] != 0:
            return True
    return problem.P_diagonal[j] < 0


@kernel
def _subtract_earlier(s: DualState, j: int, row: Floats, column: Floats) -> None:
    """Eliminate with the rows of the factor so far, and do the same to J's new column."""
    R, multiples = s.R, s.d[: s.columns]
    for i in range(s.columns):
        multiples[i] = R.value[i * R.room + j]
    if _is_mostly_zeros(multiples):
        for i in range(s.columns):
            if multiples[i] != 0:
                add_multiple(row, -multiples[i], plane_rotations.row_of(R, i, j))
                add_multiple(column[: j + 1], -multiples[i], column_of(s, i))
                s.work += s.n
        return
    add_columns(row, -1.0, R.value[j:], R.room, multiples)
    for top in range(0, j, 2 * LANES):  # J is triangular, but for the fixed variables' gaps.
        first = max(top - (j - s.columns), 0)
        part = column[top : top + 2 * LANES]
        add_columns(part, -1.0, s.J[top + first * s.stride :], s.stride, multiples[first:])
    s.work += s.columns * s.n


@kernel(elementwise=True)
def _growth(column: Floats, diagonal: Floats) -> float:
    growth = 0.0
    for i in range(len(column)):
        growth = larger(growth, column[i] * column[i] * abs(diagonal[i]))
    return growth


@kernel
def factorize_next(s: DualState) -> None:
    """One row of P's Cholesky factor, in R's storage, and one column of its inverse, which is J.

    After a pivot that is too small, it all starts again with a greater shift.
    """
    problem, R, j, c = s.test.problem, s.R, s.built, s.columns
    s.built += 1
    R.order = s.n
    if s.fixed[j]:
        return
    row, column = plane_rotations.row_of(R, c, j), column_of(s, c)
    coupled = _load_column(s, j, row)
    fill(column, 0.0)
    column[j] = 1.0
    _subtract_earlier(s, j, row, column)
    unit, own = s.cost * s.weight[j] * s.weight[j], abs(problem.P_diagonal[j])
    added = s.shift * max(own, 1e-3 * unit)
    if not coupled and own < parameters.LEAST_PIVOT * unit:
        added = parameters.PROXIMAL * unit
    if added > 0:
        row[0] += added
        s.proximal = 1
    growth = _growth(column[: j + 1], problem.P_diagonal)
    if not row[0] > max(parameters.LEAST_PIVOT * growth, 0.3 * added):
        s.shift = max(10 * s.shift, parameters.PROXIMAL)
        s.built = s.columns = 0
        return
    inverse = 1 / math.sqrt(row[0])
    scale_vector(row, inverse)
    scale_vector(column, inverse)
    s.columns += 1
    s.work += 4 * s.n


@kernel
def transform_normal(s: DualState, node: int) -> tuple[float, float]:
    """d = J' times the normal. Returns its squared length outside R's rows, and in all."""
    rows, J, d, stride = s.rows, s.J, s.d, s.stride
    first, last = (0, 0) if node < s.n else (rows.start[node - s.n], rows.start[node - s.n + 1])
    left, right = (rows.index[first], rows.index[last - 1] + 1) if last > first else (0, 0)
    if node < s.n:
        for c in range(s.columns):
            d[c] = J[c * stride + node]
    elif 10 * (last - first) > right - left + 20:  # The span of its entries is dense enough.
        span = rows.value[first:last]
        if len(span) < right - left:
            span = s.dense[left:right]
            fill(span, 0.0)
            for p in range(first, last):
                s.dense[rows.index[p]] = rows.value[p]
        find_dots(d[: s.columns], J[left:], stride, span)
        s.work += s.columns * (right - left + 20)
    else:
        for c in range(s.columns):
            total = 0.0
            for p in range(first, last):
                total += rows.value[p] * J[c * stride + rows.index[p]]
            d[c] = total
        s.work += 6 * s.columns * (last - first)
    held, rest = d[: s.R.order], d[s.R.order : s.columns]
    outside = dot(rest, rest)
    return outside, dot(held, held) + outside


@kernel
def find_move(s: DualState) -> None:
    multiples = s.d[s.R.order : s.columns]
    fill(s.move, 0.0)
    if not _is_mostly_zeros(multiples):
        add_columns(s.move, 1.0, s.J[s.R.order * s.stride :], s.stride, multiples)
        s.work += len(multiples) * s.stride
        return
    for c in range(s.R.order, s.columns):
        if s.d[c] != 0:
            add_multiple(s.move, s.d[c], column_of(s, c))
            s.work += s.stride


@kernel
def find_changes(s: DualState) -> None:
    """r = R⁻¹d₁: the fall in the active multipliers for each unit of the entering one."""
    copy(s.r[: s.R.order], s.d)
    plane_rotations.solve_upper(s.R, s.r)
    s.work += s.R.order * (s.R.order // 2 + 40)


@kernel
def hold(s: DualState, node: int, side: int, outside: float) -> None:
    """Give R the node whose d and `move` are at hand, by one reflection of J's last columns."""
    k, d, move = s.R.order, s.d, s.move
    diagonal = -math.copysign(math.sqrt(outside), d[k])
    add_multiple(move, -diagonal, column_of(s, k))
    d[k] -= diagonal
    multiples = d[k : s.columns]
    add_outer_product(s.J[k * s.stride :], s.stride, move, 1 / (diagonal * d[k]), multiples)
    s.work += len(multiples) * s.stride
    plane_rotations.append_column(s.R, d, diagonal)
    s.held[k] = s.added = node
    s.side[node] = side
    s.changes += 1


@kernel
def release(s: DualState, k: int) -> None:
    """Take R's column k out. J's columns follow its rotations."""
    R, node, spike = s.R, s.held[k], s.dense
    plane_rotations.delete_column(R, k)
    if k < R.order:
        copy(spike, column_of(s, k))
        for i in range(k + 1, R.order + 1):
            target, column = column_of(s, i - 1), column_of(s, i)
            plane_rotations.rotate_into(target, column, spike, R.cosine[i], R.sine[i])
            s.held[i - 1] = s.held[i]
        copy(column_of(s, R.order), spike)
    s.side[node], s.multiplier[node] = 0, 0.0
    s.dropped = node
    s.changes += 1
    s.work += 3 * (R.order - k) * (s.stride + 30)


@kernel
def solve_working_set(s: DualState) -> None:
    """H dx + N dλ = `dense`, and N'dx = r. This leaves dx in `move`, and dλ in r."""
    plane_rotations.solve_lower(s.R, s.r)
    fill(s.move, 0.0)
    for c in range(s.columns):  # One pass, as J may not fit in the cache.
        column = column_of(s, c)
        share = dot(s.dense, column)
        if c < s.R.order:
            share, s.r[c] = s.r[c], share - s.r[c]
        if share != 0:
            add_multiple(s.move, share, column)
    plane_rotations.solve_upper(s.R, s.r)
    s.work += 2 * s.columns * s.stride + s.R.order * (s.R.order + 80)


@kernel(entry=True)
def solve_for_nodes(s: DualState, vector: Floats) -> None:
    """The same in place, for a right side over the free variables and the active constraints."""
    fill(s.dense, 0.0)
    copy(s.dense[: s.n], vector)
    for k in range(s.R.order):
        s.r[k] = vector[s.held[k]] if s.held[k] >= s.n else 0.0
    solve_working_set(s)
    fill(vector, 0.0)
    for k in range(s.R.order):
        vector[s.held[k]] = s.r[k]
    copy(vector[: s.n], s.move)
