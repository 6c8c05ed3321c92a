"""Put a QP's arrays into the block that kernels read, and explain any fault that they find."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model import arguments
from karush.model.arguments import (
    CSC_TYPES,
    LARGE,
    NO_INDICES,
    NO_VALUES,
    ZERO_MATRIX,
    Csc,
    as_csc,
    as_scipy,
    spell_fault,
)
from karush.model.capacity import check_size
from karush.model.pattern import Matrix
from karush_kernels.compiler import Floats
from karush_kernels.model import problem as kernels
from karush_kernels.model.matrices import store_matrices as store_csc
from karush_kernels.model.objects import measure_matrices, store_csc_objects, store_matrix_objects
from karush_kernels.model.problem import Problem


class AsymmetryError(ValueError):
    """`place` is an entry of P that differs from its mirror image."""

    place: tuple[int, int]


def _from_dense(P: Any, A: Any, n: int) -> Problem | None:
    m, entries = measure_matrices(NO_VALUES, None, P, A, n)
    if m < 0:
        return None
    check_size("the problem", n + m, entries)
    problem = Problem(n, m, entries)
    return problem if store_matrix_objects(problem, NO_VALUES, None, P, A) else None


def _from_csc(P: Any, A: Any, n: int) -> Problem | None:
    m, columns = A.shape
    if P.shape != (n, n) or columns != n or m > LARGE:
        return None
    check_size("the problem", n + m, entries := len(P.data) + len(A.data))
    problem = Problem(n, m, entries)
    arrays = P.indptr, P.indices, P.data, A.indptr, A.indices, A.data
    return problem if store_csc_objects(problem, NO_VALUES, NO_INDICES, *arrays) else None


def new_problem(P: Any, A: Any, n: int) -> Problem:
    """A problem with a user's matrices, either of which may be None, no cost and no bounds.

    Kernels read plain and sound arrays directly. Any others are converted first.
    """
    both_csc = type(P) in CSC_TYPES and type(A) in CSC_TYPES
    if (problem := (_from_csc if both_csc else _from_dense)(P, A, n)) is not None:
        return problem
    hessian = ZERO_MATRIX if P is None else as_csc(P, "P", n, n)[0]
    rows, m, _ = (ZERO_MATRIX, 0, n) if A is None else as_csc(A, "A", None, n)
    return store_matrices(hessian, rows, m, n)


def store_matrices(P: Csc, A: Csc, m: int, n: int, names: tuple[str, str] = ("P", "A")) -> Problem:
    """A new problem with these matrices, no cost and no bounds."""
    entries = len(P[2]) + len(A[2])
    check_size("the problem", n + m, entries)
    problem = Problem(n, m, entries)
    kind, argument, place = store_csc(problem, *P, *A)
    if kind == kernels.NO_FAULT:
        return problem
    matrices = [P, A]
    name = names[argument]
    pointers, indices, data = matrices[argument]
    if kind == kernels.BAD_POINTER:
        raise ValueError(arguments.corrupt_pointer(name, place, pointers[place]))
    if kind == kernels.BAD_INDEX:
        raise ValueError(arguments.corrupt_index(name, place, indices[place]))
    column = int(np.searchsorted(pointers, place, side="right")) - 1
    if kind == kernels.NOT_FINITE:
        raise ValueError(f"{name}[{indices[place]}, {column}] is {spell_fault(data[place])}")
    matrix = as_scipy(matrices[argument], m if argument else n)
    if kind == kernels.UNSORTED:
        matrix.sum_duplicates()
    else:
        matrix = _with_symmetric_pattern(matrix, int(indices[place]), column)
    matrices[argument] = csc_arrays(matrix)
    return store_matrices(matrices[0], matrices[1], m, n, names)


def _with_symmetric_pattern(P: Any, i: int, j: int) -> Any:
    """P with a stored zero opposite each lone entry. If it has none, its values are at fault."""
    entries = P.tocoo()
    rows, columns = np.r_[entries.row, entries.col], np.r_[entries.col, entries.row]
    padded = sp.csc_array((np.r_[entries.data, np.zeros(P.nnz)], (rows, columns)), shape=P.shape)
    if padded.nnz > P.nnz:
        return padded
    message = f"P is not symmetric: P[{i}, {j}] is {P[i, j]}, but P[{j}, {i}] is {P[j, i]}"
    if not (sp.tril(P, -1).count_nonzero() and sp.triu(P, 1).count_nonzero()):
        message += ". It looks like one triangle; pass the whole matrix, P + P' - diag(P)"
    error = AsymmetryError(message)
    error.place = i, j
    raise error


def store_vectors(problem: Problem, *vectors: Floats) -> None:
    """Store q, lb, ub, l and u, or raise and store nothing. An empty one stays as it was."""
    kind, argument, place = kernels.store_vectors(problem, *vectors)
    if kind != kernels.NO_FAULT:
        value = vectors[argument - 2][place]
        raise ValueError(f"{kernels.ARGUMENTS[argument]}[{place}] is {spell_fault(value)}")


def stated_limits(problem: Problem) -> tuple[Floats, Floats]:
    """The lower and upper bounds as they were given, with those that stand for none."""
    lower = np.where(problem.far_lower != 0, problem.far_lower, problem.lower)
    return lower, np.where(problem.far_upper != 0, problem.far_upper, problem.upper)


def csc_arrays(matrix: Any) -> Csc:
    pointers, indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
    return pointers, indices, np.ascontiguousarray(matrix.data)


def stored_arrays(problem: Problem, name: str) -> Csc:
    """The CSC arrays of the problem's P or A. The last two are views."""
    start = problem.P_start if name == "P" else problem.A_start
    entries = slice(start[0], start[-1])
    return start - start[0], problem.index[entries], problem.value[entries]


def stored_matrix(problem: Problem, name: str) -> Any:
    """A copy of the problem's P or A."""
    return as_scipy(stored_arrays(problem, name), problem.n if name == "P" else problem.m)


def checked_rows(matrix: Any, name: str, n: int | None, m: int | None = None) -> Any:
    """A user's matrix of n columns as a CSC copy, after all the checks that a QP's A gets."""
    arrays, m, n = as_csc(matrix, name, m, n)
    return stored_matrix(store_matrices(ZERO_MATRIX, arrays, m, n, ("P", name)), "A")


def problem_from(P: Any, q: Floats, A: Any, lower: Floats, upper: Floats) -> Problem:
    """A problem that karush poses itself. The variables' bounds precede the constraints'."""
    m, n = A.shape
    P = sp.csc_array((n, n) if P is None else P)
    problem = store_matrices(csc_arrays(P), csc_arrays(sp.csc_array(A)), m, n)
    store_vectors(problem, q, lower[:n], upper[:n], lower[n:], upper[n:])
    return problem


def problem_with_patterns(P: Matrix, A: Matrix) -> Problem:
    """A problem with room for these matrices, and all else zero or unbounded."""
    hessian, rows = ((*matrix.arrays[:2], np.zeros(len(matrix.values))) for matrix in (P, A))
    return store_matrices(hessian, rows, *A.pattern.shape)


def equality_problem(P: Any, A: Any) -> Problem:
    """Free variables and Ax = 0, so that the KKT matrix is the whole of [P A'; A 0]."""
    m, n = A.shape
    limits = np.r_[np.full(n, np.inf), np.zeros(m)]
    return problem_from(P, np.zeros(n), A, -limits, limits)
