"""Check a problem's P and A, and store them: from CSC arrays or dense ones, or as new values."""

import math

from karush_kernels.compiler import Floats, Ints, kernel
from karush_kernels.dense.transposition import is_symmetric, transpose
from karush_kernels.dense.vectors import copy, count_up, fill, fill_ints, largest_size
from karush_kernels.model.problem import (
    ASYMMETRIC,
    BAD_INDEX,
    BAD_POINTER,
    NO_FAULT,
    NOT_FINITE,
    UNSORTED,
    Fault,
    Problem,
    first_bad,
    is_run,
)

# P[i, j] and P[j, i] may differ by this share of their size or their diagonal's: float32 rounding.
ASYMMETRY = 1e-6

# How a `Source` holds its entries. `LISTED` is in the order of the pattern that is stored.
NOT_GIVEN, BY_ROWS, BY_COLUMNS, LISTED, UNREADABLE = range(5)
Source = tuple[Floats, int]


@kernel(inline=True)
def _start_of(problem: Problem, argument: int) -> Ints:
    """The pointers of P (argument 0) or A (argument 1)."""
    return problem.P_start if argument == 0 else problem.A_start


@kernel(inline=True)
def _values_of(problem: Problem, argument: int) -> Floats:
    start = _start_of(problem, argument)
    return problem.value[start[0] : start[problem.n]]


@kernel(elementwise=True)
def _copy_indices(target: Ints, source: Ints, height: int) -> tuple[int, int]:
    """Returns how many are out of range, and how many do not exceed the one before."""
    misfits = descents = 0
    for p in range(len(source)):
        target[p] = source[p]
        misfits += 1 if (source[p] < 0) | (source[p] >= height) else 0
    for p in range(1, len(source)):
        descents += 1 if source[p] <= source[p - 1] else 0
    return misfits, descents


@kernel
def _store_csc(
    problem: Problem, argument: int, pointers: Ints, indices: Ints, data: Floats
) -> Fault:
    """Check the pattern and copy the matrix. Empty pointers stand for a zero matrix."""
    n, start = problem.n, _start_of(problem, argument)
    offset = 0 if argument == 0 else problem.P_start[n]
    height = n if argument == 0 else problem.m
    fill_ints(start, offset)
    if len(pointers) == 0:
        return NO_FAULT, 0, 0
    if pointers[0] != 0 or pointers[n] != len(data):
        return BAD_POINTER, argument, 0 if pointers[0] != 0 else n
    misfits, descents = _copy_indices(problem.index[offset:], indices, height)
    for j in range(n):
        first, stop = pointers[j], pointers[j + 1]
        if not first <= stop <= len(data):
            return BAD_POINTER, argument, j + 1
        start[j + 1] = offset + stop
        if 0 < first < stop:
            descents -= int(indices[first] <= indices[first - 1])  # Branch-free.
    for p in range(len(indices) if misfits else 0):
        if not 0 <= indices[p] < height:
            return BAD_INDEX, argument, p
    copy(_values_of(problem, argument), data)
    return UNSORTED if descents else NO_FAULT, argument, 0


@kernel
def _take_diagonal(problem: Problem) -> None:
    start, index = problem.P_start, problem.index
    for j in range(problem.n):
        p, stop = start[j], start[j + 1]
        if is_run(problem, p, stop):
            p += max(j - index[p], 0)
        while p < stop and index[p] < j:
            p += 1
        problem.P_diagonal[j] = problem.value[p] if p < stop and index[p] == j else 0.0


@kernel
def _symmetrize(problem: Problem) -> Fault:
    """Average each entry of P with its mirror image, which must exist and agree up to rounding."""
    start, index, value, cursor = problem.P_start, problem.index, problem.value, problem.cursor
    if start[problem.n] == problem.n * problem.n >= 16 and is_symmetric(problem.value, problem.n):
        return NO_FAULT, 0, 0
    for j in range(problem.n):
        cursor[j] = start[j]
    for j in range(problem.n):
        for p in range(cursor[j], start[j + 1]):
            i = index[p]
            mirror = cursor[i]
            if mirror == start[i + 1] or index[mirror] != j:
                unmatched = mirror < start[i + 1] and index[mirror] < j
                return ASYMMETRIC, 0, mirror if unmatched else p
            cursor[i] += 1
            if value[p] != value[mirror]:
                size = math.sqrt(abs(problem.P_diagonal[i])) * math.sqrt(abs(problem.P_diagonal[j]))
                size = max(size, abs(value[p]), 1e-8 * problem.P_peak)
                if abs(value[p] - value[mirror]) > ASYMMETRY * size:
                    return ASYMMETRIC, 0, p
                value[p] = value[mirror] = 0.5 * value[p] + 0.5 * value[mirror]
    return NO_FAULT, 0, 0


@kernel
def _check_values(problem: Problem, argument: int) -> Fault:
    """Check a stored matrix's values, and note its peak and P's diagonal."""
    peak = largest_size(_values_of(problem, argument))
    if not peak < math.inf:
        return NOT_FINITE, argument, first_bad(_values_of(problem, argument), False)
    if argument == 1:
        problem.A_peak = peak
        return NO_FAULT, 0, 0
    problem.P_peak = peak
    _take_diagonal(problem)
    return _symmetrize(problem)


@kernel(entry=True)
def store_matrices(
    problem: Problem,
    P_pointers: Ints,
    P_indices: Ints,
    P_data: Floats,
    A_pointers: Ints,
    A_indices: Ints,
    A_data: Floats,
) -> Fault:
    """Fill a new problem from CSC arrays, with no bounds yet.

    Each matrix has n + 1 pointers or none, and as many indices as data.
    """
    fill(problem.lower, -math.inf)
    fill(problem.upper, math.inf)
    matrices = (P_pointers, P_indices, P_data), (A_pointers, A_indices, A_data)
    for argument in range(2):
        fault = _store_csc(problem, argument, *matrices[argument])
        if fault[0] == NO_FAULT:
            fault = _check_values(problem, argument)
        if fault[0] != NO_FAULT:
            return fault
    return NO_FAULT, 0, 0


@kernel(entry=True, elementwise=True)
def count_nonzeros(values: Floats) -> int:
    count = 0
    for p in range(len(values)):
        count += 1 if values[p] != 0 else 0
    return count


@kernel
def _copy_by_columns(target: Floats, dense: Floats, order: int, columns: int) -> None:
    if order == BY_ROWS:
        transpose(target, dense, columns, len(dense) // columns)
    else:
        copy(target[: len(dense)], dense)


@kernel(entry=True)
def compress(dense: Floats, order: int, start: Ints, index: Ints, value: Floats) -> None:
    """Append a dense matrix's nonzeros by columns, from `start[0]` on, as far as there is room."""
    columns, end = len(start) - 1, start[0]
    rows = len(dense) // max(columns, 1)
    if 0 < len(dense) <= len(value) - end and count_nonzeros(dense) == len(dense):
        _copy_by_columns(value[end:], dense, order, columns)
        for j in range(columns):
            start[j + 1] = start[j] + rows
            count_up(index[start[j] : start[j + 1]])
        return
    down, across = (columns, 1) if order == BY_ROWS else (1, rows)
    for j in range(columns):
        for i in range(rows):
            entry = dense[i * down + j * across]
            if entry != 0 and end < len(value):
                index[end], value[end] = i, entry
                end += 1
        start[j + 1] = end


@kernel
def store_dense(problem: Problem, P: Source, A: Source) -> bool:
    """Fill a new problem, with no bounds yet. Returns whether the matrices are sound."""
    fill(problem.lower, -math.inf)
    fill(problem.upper, math.inf)
    compress(P[0], BY_COLUMNS, problem.P_start, problem.index, problem.value)  # It is symmetric.
    problem.A_start[0] = problem.P_start[problem.n]
    compress(A[0], A[1], problem.A_start, problem.index, problem.value)
    return _check_values(problem, 0)[0] == NO_FAULT and _check_values(problem, 1)[0] == NO_FAULT


@kernel
def _overwrite(problem: Problem, argument: int, source: Source) -> bool:
    """Take new values. Returns False if they do not fit the pattern, or are unsound."""
    (entries, order), n = source, problem.n
    start, values = _start_of(problem, argument), _values_of(problem, argument)
    rows = n if argument == 0 else problem.m
    if order == NOT_GIVEN:
        return True
    if order == UNREADABLE or len(entries) != (len(values) if order == LISTED else rows * n):
        return False
    order = order if argument == 1 else BY_COLUMNS  # P is symmetric, or will be refused.
    if len(values) == len(entries):
        _copy_by_columns(values, entries, order, n)
    else:
        down, across = (n, 1) if order == BY_ROWS else (1, rows)
        for j in range(n):
            for p in range(start[j], start[j + 1]):
                problem.value[p] = entries[problem.index[p] * down + j * across]
        if count_nonzeros(values) != count_nonzeros(entries):
            return False
    return _check_values(problem, argument)[0] == NO_FAULT


@kernel
def replace_values(problem: Problem, backup: Floats, P: Source, A: Source) -> bool:
    """Give P and A new values within their patterns, or else return False and change nothing.

    `backup` is as long as the problem's `value`.
    """
    peaks = problem.P_peak, problem.A_peak
    copy(backup, problem.value)
    if _overwrite(problem, 0, P) and _overwrite(problem, 1, A):
        return True
    copy(problem.value, backup)
    _take_diagonal(problem)
    problem.P_peak, problem.A_peak = peaks
    return False


@kernel(elementwise=True)
def has_pattern(problem: Problem, argument: int, pointers: Ints, indices: Ints) -> bool:
    """Whether these n + 1 pointers and their indices are the stored matrix's."""
    start, differences = _start_of(problem, argument), 0
    for j in range(problem.n + 1):
        differences += 1 if pointers[j] != start[j] - start[0] else 0
    stored = problem.index[start[0] :]
    for p in range(len(indices) if differences == 0 else 0):
        differences += 1 if indices[p] != stored[p] else 0
    return differences == 0


@kernel
def _within_pattern(
    old: Problem, old_start: Ints, new: Problem, new_start: Ints, adopt: bool
) -> bool:
    for j in range(old.n):
        q = new_start[j]
        for p in range(old_start[j], old_start[j + 1]):
            shared = q < new_start[j + 1] and new.index[q] == old.index[p]
            if adopt:
                old.value[p] = new.value[q] if shared else 0.0
            q += int(shared)  # Branch-free.
        if q < new_start[j + 1]:
            return False
    return True


@kernel(entry=True)
def adopt_matrices(old: Problem, new: Problem) -> bool:
    """Take the new problem's P and A if they fit the old patterns. Returns whether they did."""
    for adopt in (False, True):
        if not _within_pattern(old, old.P_start, new, new.P_start, adopt):
            return False
        if not _within_pattern(old, old.A_start, new, new.A_start, adopt):
            return False
    copy(old.P_diagonal, new.P_diagonal)
    old.P_peak, old.A_peak = new.P_peak, new.A_peak
    return True
