"""P and A that are known only by their products."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model import arguments, storage
from karush.model.arguments import ZERO_MATRIX
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem


def is_operator(matrix: Any) -> bool:
    return any_operator(matrix, None)


def any_operator(P: Any, A: Any) -> bool:
    kind = arguments.class_if_imported("scipy.sparse.linalg", "LinearOperator")
    return isinstance(P, kind) or isinstance(A, kind)


def _checked(matrix: Any, name: str, rows: int | None, n: int) -> Any:
    if is_operator(matrix):
        arguments.check_shape(matrix.shape, name, rows, n)
        return matrix
    if matrix is None:
        return sp.csc_array((rows or 0, n))
    if name == "A":
        return storage.checked_rows(matrix, name, n, rows)
    hessian = arguments.as_csc(matrix, name, n, n)[0]
    return storage.stored_matrix(storage.store_matrices(hessian, ZERO_MATRIX, 0, n), name)


class Operators:
    """Each of P and A is a `LinearOperator` or a checked sparse matrix."""

    address = 0  # A problem keeps this, but no kernel follows it.

    def __init__(self, P: Any, A: Any, m: int | None, n: int) -> None:
        self.P, self.A = _checked(P, "P", n, n), _checked(A, "A", m, n)
        self.m, self.n = self.A.shape
        rng = np.random.default_rng(0)
        u, v, y = (rng.normal(size=size) for size in (n, n, self.m))
        Pu, Pv, Av = self.times_P(u), self.times_P(v), self.times_A(v)
        if abs(v @ Pu - u @ Pv) > 1e-5 * (np.abs(Pu).sum() + np.abs(Pv).sum()):
            raise ValueError("P is not symmetric: u'(P v) and v'(P u) differ")
        force = self.times_A_transposed(y)
        if abs(y @ Av - force @ v) > 1e-5 * (np.abs(Av).sum() + np.abs(force).sum()):
            raise ValueError("A's rmatvec is not its transpose: y'(A v) and (A'y)'v differ")
        self.P_size = float(np.sqrt((Pu @ Pu + Pv @ Pv) / (u @ u + v @ v)))

    def times_P(self, x: Floats) -> Floats:
        return arguments.as_finite_vector(self.P @ x.copy(), "P's product", self.n)

    def times_A(self, x: Floats) -> Floats:
        return arguments.as_finite_vector(self.A @ x.copy(), "A's product", self.m)

    def times_A_transposed(self, y: Floats) -> Floats:
        try:
            return arguments.as_finite_vector(self.A.T @ y.copy(), "A's transposed product", self.n)
        except NotImplementedError:
            raise ValueError("A needs an rmatvec, for products with its transpose") from None

    def new_problem(self) -> Problem:
        """A problem with these, no cost and no bounds."""
        problem = storage.store_matrices(ZERO_MATRIX, ZERO_MATRIX, self.m, self.n)
        problem.operators, problem.P_peak = self, self.P_size
        return problem


def columns_under(product: Callable[[Floats], Floats], vector: Floats, rows: int) -> Any:
    """An operator's columns where the vector is not zero, as a matrix whose others are empty."""
    unit = np.zeros_like(vector)
    columns = [sp.csc_array((rows, 1))] * len(vector)
    for j in np.flatnonzero(vector):
        unit[j] = 1.0
        columns[j] = sp.csc_array(product(unit)[:, None])
        unit[j] = 0.0
    return sp.hstack(columns, format="csc") if columns else sp.csc_array((rows, 0))


def operators_of(problem: Problem) -> Operators | None:
    return problem.references.get("operators")


def refuse_operators(problem: Problem, user: str) -> None:
    if operators_of(problem) is not None:
        raise ValueError(
            f"{user} needs the entries of P and A. A LinearOperator needs method='elastic' "
            "with a kkt_solver of your own"
        )


def row_values(problem: Problem, x: Floats) -> Floats:
    operators = operators_of(problem)
    return storage.stored_matrix(problem, "A") @ x if operators is None else operators.times_A(x)
