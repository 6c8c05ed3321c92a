"""A QP's data in the user's order and units, and the kernels that validate and store it."""

import math

from karush_kernels.compiler import (
    Block,
    FloatArray,
    Floats,
    Handle,
    IntArray,
    Integer,
    Ints,
    Real,
    Size,
    kernel,
)
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.dense.vectors import copy, fill, fill_ints, largest_size

INFINITE_LIMIT = 1e19
# P[i, j] and P[j, i] may differ by this share of their size or their diagonal's: float32 rounding.
ASYMMETRY = 1e-6

# A fault is (kind, argument, place). The place is a position in the argument's flat array.
NO_FAULT, BAD_POINTER, BAD_INDEX, NOT_FINITE, UNSORTED, ASYMMETRIC = range(6)
ARGUMENTS = ("P", "A", "q", "lb", "ub", "l", "u")
Fault = tuple[int, int, int]


class Problem(Block):
    """A QP. P, whole, and then A share `index` and `value`, by columns with sorted rows.

    Vectors of length n + m hold the variables first and the constraints after them.
    """

    n = Size()
    m = Size()
    entries = Size()

    operators = Handle()  # Set if P and A are known only by their products, and not stored.
    constant = Real()
    P_peak = Real()  # The largest entry of each, in size.
    A_peak = Real()
    q_peak = Real()
    has_far_limits = Integer()  # Whether any finite bound has been given that stands for none.

    P_start = IntArray(n + 1)
    A_start = IntArray(n + 1)
    index = IntArray(entries)
    value = FloatArray(entries)
    q = FloatArray(n)
    lower = FloatArray(n + m)
    upper = FloatArray(n + m)
    far_lower = FloatArray(n + m)  # Such a bound as it was given, and 0 elsewhere.
    far_upper = FloatArray(n + m)
    P_diagonal = FloatArray(n)
    cursor = IntArray(n)


@kernel
def _store_matrix(
    problem: Problem, argument: int, pointers: Ints, indices: Ints, data: Floats
) -> Fault:
    """Check and copy P (argument 0) or A (argument 1). Empty pointers stand for a zero matrix."""
    n, index, value = problem.n, problem.index, problem.value
    start = problem.P_start if argument == 0 else problem.A_start
    offset = 0 if argument == 0 else problem.P_start[n]
    height = n if argument == 0 else problem.m
    fill_ints(start, offset)
    if len(pointers) == 0:
        return NO_FAULT, 0, 0
    if pointers[0] != 0 or pointers[n] != len(data):
        return BAD_POINTER, argument, 0 if pointers[0] != 0 else n
    peak, disordered = 0.0, False
    for j in range(n):
        if not pointers[j] <= pointers[j + 1] <= len(data):
            return BAD_POINTER, argument, j + 1
        start[j + 1] = offset + pointers[j + 1]
        last = -1
        for p in range(pointers[j], pointers[j + 1]):
            i = index[offset + p] = indices[p]
            value[offset + p] = data[p]
            if i < 0 or i >= height:
                return BAD_INDEX, argument, p
            if not math.isfinite(data[p]):
                return NOT_FINITE, argument, p
            peak = larger(peak, abs(data[p]))
            disordered = disordered | (i <= last)
            last = i
            if argument == 0 and i == j:
                problem.P_diagonal[j] = data[p]
    if argument == 0:
        problem.P_peak = peak
    else:
        problem.A_peak = peak
    return UNSORTED if disordered else NO_FAULT, argument, 0


@kernel
def _symmetrize(problem: Problem) -> Fault:
    """Average each entry of P with its mirror image, which must exist and agree up to rounding."""
    start, index, value, cursor = problem.P_start, problem.index, problem.value, problem.cursor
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
def _first_bad(values: Floats, ceiling: float) -> int:
    for i in range(len(values)):
        if not abs(values[i]) <= ceiling:
            return i
    return -1


@kernel(elementwise=True)
def _store_limits(target: Floats, far: Floats, limits: Floats, outward: float) -> int:
    """Store bounds, with far outward ones as infinite, and return how many those are."""
    count = 0
    for i in range(len(limits)):
        dropped = (outward * limits[i] >= INFINITE_LIMIT) & (abs(limits[i]) < math.inf)
        target[i] = outward * math.inf if dropped else limits[i]
        far[i] = limits[i] if dropped else 0.0
        count += 1 if dropped else 0
    return count


@kernel
def _keep_far_pairs(problem: Problem) -> None:
    """Restore two bounds that are far on the same side, such as an equality's: both are meant."""
    for i in range(problem.n + problem.m):
        if problem.far_upper[i] != 0 and problem.lower[i] >= INFINITE_LIMIT:
            problem.upper[i], problem.far_upper[i] = problem.far_upper[i], 0.0
        if problem.far_lower[i] != 0 and problem.upper[i] <= -INFINITE_LIMIT:
            problem.lower[i], problem.far_lower[i] = problem.far_lower[i], 0.0


@kernel(entry=True)
def store_vectors(
    problem: Problem, q: Floats, lb: Floats, ub: Floats, l: Floats, u: Floats
) -> Fault:
    """Check the vectors, and store them only if all are sound. An empty one is left as it was."""
    vectors = q, lb, ub, l, u
    for k in range(5):
        place = _first_bad(vectors[k], 1.7976931348623157e308 if k == 0 else math.inf)
        if place >= 0:
            return NOT_FINITE, 2 + k, place
    if len(q) > 0:
        copy(problem.q, q)
        problem.q_peak = largest_size(q)
    for k in range(1, 5):
        first = 0 if k < 3 else problem.n
        outward = -1.0 if k % 2 == 1 else 1.0
        target = problem.lower if outward < 0 else problem.upper
        far = problem.far_lower if outward < 0 else problem.far_upper
        if _store_limits(target[first:], far[first:], vectors[k], outward) > 0:
            problem.has_far_limits = 1
    if problem.has_far_limits:
        _keep_far_pairs(problem)
    return NO_FAULT, 0, 0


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
    fault = _store_matrix(problem, 0, P_pointers, P_indices, P_data)
    if fault[0] == NO_FAULT:
        fault = _store_matrix(problem, 1, A_pointers, A_indices, A_data)
    return _symmetrize(problem) if fault[0] == NO_FAULT else fault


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


@kernel(entry=True)
def entries_if_definite(problem: Problem) -> int:
    """How many entries P has, or 0 if its diagonal shows that it is not definite."""
    for j in range(problem.n):
        if not problem.P_diagonal[j] > 0:
            return 0
    return problem.P_start[problem.n]
