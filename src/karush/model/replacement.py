"""Replace a stored problem's P or A."""

from typing import Any

from karush.model import storage
from karush.model.arguments import as_csc
from karush.model.operators import Operators, is_operator, operators_of
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem, adopt_matrices


def with_matrices(old: Problem, P: Any, A: Any, vectors: tuple[Floats, ...]) -> Problem:
    """A new problem with all the new data, checked."""
    n, m, _ = old.sizes
    if (operators := operators_of(old)) is not None:
        P, A = operators.P if P is None else P, operators.A if A is None else A
    if is_operator(P) or is_operator(A):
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
