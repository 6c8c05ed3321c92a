"""A QP's data in the user's order and units, and the kernels that check and store its vectors."""

import math

from karush_kernels.compiler import (
    Block,
    FloatArray,
    Floats,
    Handle,
    IntArray,
    Integer,
    Real,
    Size,
    kernel,
)
from karush_kernels.dense.vectors import copy, largest_size

INFINITE_LIMIT = 1e19
RUN = 12  # From this length, a column without gaps is worth vector instructions.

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


@kernel(inline=True)
def is_run(problem: Problem, start: int, stop: int) -> bool:
    """Whether these entries of a column are many, and in consecutive rows."""
    return stop - start >= RUN and problem.index[stop - 1] - problem.index[start] < stop - start


@kernel
def first_bad(values: Floats, may_be_infinite: bool) -> int:
    peak = largest_size(values)
    if peak < math.inf or (may_be_infinite and peak == math.inf):
        return -1
    for i in range(len(values)):
        if math.isnan(values[i]) or (math.isinf(values[i]) and not may_be_infinite):
            return i
    return -1


@kernel
def check_vectors(q: Floats, lb: Floats, ub: Floats, l: Floats, u: Floats) -> Fault:
    vectors = q, lb, ub, l, u
    for k in range(5):
        place = first_bad(vectors[k], k > 0)
        if place >= 0:
            return NOT_FINITE, 2 + k, place
    return NO_FAULT, 0, 0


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
    fault = check_vectors(q, lb, ub, l, u)
    if fault[0] != NO_FAULT:
        return fault
    vectors = q, lb, ub, l, u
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
def entries_if_definite(problem: Problem) -> int:
    """How many entries P has, or 0 if its diagonal shows that it is not definite."""
    for j in range(problem.n):
        if not problem.P_diagonal[j] > 0:
            return 0
    return problem.P_start[problem.n]
