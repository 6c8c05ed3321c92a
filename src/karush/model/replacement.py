"""Replace a stored problem's P or A."""

from typing import Any

import numpy as np

from karush.model import storage
from karush.model.arguments import CSC_TYPES, NO_INDICES, NO_VALUES, as_csc
from karush.model.operators import Operators, any_operator, operators_of
from karush_kernels.compiler import Floats
from karush_kernels.model.matrices import adopt_matrices
from karush_kernels.model.objects import is_stored_pattern, replace_objects, store_objects
from karush_kernels.model.problem import Problem


def store_plain(problem: Problem, P: Any, A: Any, *vectors: Any) -> bool:
    """Store q, lb, ub, l, u and matrices, if all are plain, sound and within the patterns.

    Otherwise this changes nothing, and returns False.
    """
    if P is None and A is None:
        return store_objects(problem, NO_VALUES, None, *vectors)
    n, m, entries = problem.sizes
    if P_is_listed := type(P) in CSC_TYPES:
        if P.shape != (n, n) or not is_stored_pattern(problem, 0, NO_INDICES, P.indptr, P.indices):
            return False
        P = P.data
    if A_is_listed := type(A) in CSC_TYPES:
        if A.shape != (m, n) or not is_stored_pattern(problem, 1, NO_INDICES, A.indptr, A.indices):
            return False
        A = A.data
    return operators_of(problem) is None and replace_objects(
        problem, np.empty(entries), None, P, P_is_listed, A, A_is_listed, *vectors
    )


def with_matrices(old: Problem, P: Any, A: Any, vectors: tuple[Floats, ...]) -> Problem:
    """A new problem with all the new data, checked."""
    n, m, _ = old.sizes
    if (operators := operators_of(old)) is not None:
        P, A = operators.P if P is None else P, operators.A if A is None else A
    if any_operator(P, A):
        P = storage.stored_matrix(old, "P") if P is None else P
        A = storage.stored_matrix(old, "A") if A is None else A
        new = Operators(P, A, m, n).new_problem()
    else:
        hessian = storage.stored_arrays(old, "P") if P is None else as_csc(P, "P", n, n)[0]
        rows = storage.stored_arrays(old, "A") if A is None else as_csc(A, "A", m, n)[0]
        new = storage.store_matrices(hessian, rows, m, n)
    new.constant = old.constant
    lower, upper = storage.stated_limits(old) if old.has_far_limits else (old.lower, old.upper)
    storage.store_vectors(new, old.q, lower[:n], upper[:n], lower[n:], upper[n:])
    storage.store_vectors(new, *vectors)
    return new


def adopt_if_fitting(old: Problem, new: Problem) -> bool:
    """Give the old problem the new one's matrices, if they are stored and fit its patterns."""
    return operators_of(old) is None and operators_of(new) is None and adopt_matrices(old, new)
