"""Store data straight from Python's own arrays, with no checks or conversions in Python.

Each argument must be `none` or a contiguous array of the same kind as the vector `like`. Where one
is not, or is unsound, Python takes its slower way, which converts it or says what is wrong.
"""

from karush_kernels.compiler import Floats, Ints, kernel
from karush_kernels.compiler.objects import Object, array_of, indices_of, is_same
from karush_kernels.model.matrices import (
    BY_COLUMNS,
    BY_ROWS,
    LISTED,
    NOT_GIVEN,
    UNREADABLE,
    Source,
    count_nonzeros,
    has_pattern,
    replace_values,
    store_dense,
    store_matrices,
)
from karush_kernels.model.problem import NO_FAULT, Problem, check_vectors, store_vectors

Vectors = tuple[Floats, Floats, Floats, Floats, Floats]


@kernel
def _vectors(
    problem: Problem,
    like: Object,
    none: Object,
    given: tuple[Object, Object, Object, Object, Object],
) -> tuple[Vectors, bool]:
    """q, lb, ub, l and u, and whether each has its length or is none."""
    fits = True
    for k in range(5):
        length = problem.n if k < 3 else problem.m
        fits &= is_same(given[k], none) or array_of(given[k], like, 1)[1] == length > 0
    q, lb, ub, l, u = given
    return (
        array_of(q, like, 1)[0],
        array_of(lb, like, 1)[0],
        array_of(ub, like, 1)[0],
        array_of(l, like, 1)[0],
        array_of(u, like, 1)[0],
    ), fits


@kernel
def _matrix(given: Object, like: Object, none: Object, n: int) -> tuple[Source, int]:
    """A dense matrix of n columns, and its rows: 0 for none, and -1 for anything else."""
    entries, rows, in_C_order = array_of(given, like, 2)
    if is_same(given, none):
        return (entries, NOT_GIVEN), 0
    fits = rows > 0 and len(entries) == rows * n
    return (entries, BY_ROWS if in_C_order else BY_COLUMNS), rows if fits else -1


@kernel(entry=True)
def measure_matrices(like: Object, none: Object, P: Object, A: Object, n: int) -> tuple[int, int]:
    """The rows of a dense A, or -1, and the nonzeros of P and A."""
    (hessian, _), order = _matrix(P, like, none, n)
    (rows, _), m = _matrix(A, like, none, n)
    if m < 0 or (order != 0 and order != n):
        return -1, 0
    return m, count_nonzeros(hessian) + count_nonzeros(rows)


@kernel(entry=True)
def store_matrix_objects(
    problem: Problem, like: Object, none: Object, P: Object, A: Object
) -> bool:
    """Fill a new problem with the sizes that `measure_matrices` gave. Returns whether it did."""
    n = problem.n
    return store_dense(problem, _matrix(P, like, none, n)[0], _matrix(A, like, none, n)[0])


@kernel
def _csc(
    arrays: tuple[Object, Object, Object], like: Object, like_indices: Object, n: int
) -> tuple[tuple[Ints, Ints, Floats], bool]:
    """Its pointers, indices and data, and whether they fit n columns and one another."""
    pointers, count = indices_of(arrays[0], like_indices)
    indices, stored = indices_of(arrays[1], like_indices)
    data, length, _ = array_of(arrays[2], like, 1)
    return (pointers, indices, data), stored == length >= 0 and (
        count == n + 1 or count == stored == 0
    )


@kernel(entry=True)
def store_csc_objects(
    problem: Problem,
    like: Object,
    like_indices: Object,
    P_pointers: Object,
    P_indices: Object,
    P_data: Object,
    A_pointers: Object,
    A_indices: Object,
    A_data: Object,
) -> bool:
    """`store_matrices`. Returns whether it found no fault."""
    P, P_fits = _csc((P_pointers, P_indices, P_data), like, like_indices, problem.n)
    A, A_fits = _csc((A_pointers, A_indices, A_data), like, like_indices, problem.n)
    if not (P_fits and A_fits and len(P[2]) + len(A[2]) == problem.entries):
        return False
    return store_matrices(problem, P[0], P[1], P[2], A[0], A[1], A[2])[0] == NO_FAULT


@kernel(entry=True)
def is_stored_pattern(
    problem: Problem, argument: int, like_indices: Object, pointers: Object, indices: Object
) -> bool:
    starts, count = indices_of(pointers, like_indices)
    rows, stored = indices_of(indices, like_indices)
    fits = count == problem.n + 1 and starts[problem.n] == stored
    return fits and has_pattern(problem, argument, starts, rows)


@kernel(entry=True)
def store_objects(
    problem: Problem,
    like: Object,
    none: Object,
    q: Object,
    lb: Object,
    ub: Object,
    l: Object,
    u: Object,
) -> bool:
    """Store the vectors and return True, or else change nothing."""
    vectors, fits = _vectors(problem, like, none, (q, lb, ub, l, u))
    return fits and store_vectors(problem, *vectors)[0] == NO_FAULT


@kernel
def _new_values(given: Object, like: Object, none: Object, n: int, is_listed: bool) -> Source:
    if is_listed:
        return array_of(given, like, 1)[0], LISTED
    (entries, order), rows = _matrix(given, like, none, n)
    return entries, order if rows >= 0 else UNREADABLE


@kernel(entry=True)
def replace_objects(
    problem: Problem,
    backup: Object,
    none: Object,
    P: Object,
    P_is_listed: bool,
    A: Object,
    A_is_listed: bool,
    q: Object,
    lb: Object,
    ub: Object,
    l: Object,
    u: Object,
) -> bool:
    """Store the vectors and new values within the matrices' patterns, or else change nothing.

    `backup` is as long as the problem's `value`, and serves as `like`.
    """
    vectors, fits = _vectors(problem, backup, none, (q, lb, ub, l, u))
    if not fits or check_vectors(*vectors)[0] != NO_FAULT:
        return False
    hessian = _new_values(P, backup, none, problem.n, P_is_listed)
    rows = _new_values(A, backup, none, problem.n, A_is_listed)
    if not replace_values(problem, array_of(backup, backup, 1)[0], hessian, rows):
        return False
    store_vectors(problem, *vectors)
    return True
