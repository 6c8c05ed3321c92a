"""The quadratic program."""

from __future__ import annotations

import numbers
import sys
from typing import Any

import numpy as np

from karush.model import arguments, storage
from karush.model.arguments import NO_VALUES, KeywordError, as_limits, as_vector
from karush.model.display import dimensions
from karush.model.names import Names, any_labels, find_names
from karush.model.operators import Operators, any_operator, is_operator, operators_of
from karush.model.types import MatrixLike, NamesLike, Sparse, VectorLike
from karush_kernels.compiler import Floats
from karush_kernels.model.objects import store_objects
from karush_kernels.model.problem import Problem


def _read_only(array: Floats) -> Floats:
    copy = array.copy()
    copy.flags.writeable = False
    return copy


class QP:
    """A quadratic or linear program.

    The problem is::

        minimise x'Px/2 + q'x + constant   subject to   l <= Ax <= u,   lb <= x <= ub

    The data are checked and copied, and a QP never changes afterwards. Each argument is also an
    attribute, which gives a copy: a `scipy.sparse.csc_array` for a matrix, and a read-only array
    for a vector. A bound that stands for none reads as infinite.

    Parameters
    ----------
    P : array_like, sparse matrix or None
        The whole symmetric matrix, or None for an LP. `P[i, j]` and `P[j, i]` may differ by 1e-6 of
        their size or of `sqrt(P[i, i] P[j, j])`, and are then averaged.
    q : array_like
        The linear cost, whose length is the number of variables.
    A : array_like or sparse matrix, optional
        The constraints' matrix, or a vector for a single constraint. It needs `l`, `u` or both.
    l, u : array_like or float, optional
        The bounds on Ax. One that is left out is infinite. An equality has `l == u`.
    lb, ub : array_like or float, optional
        The bounds on x, likewise.
    constant : float, default 0.0
        Added to the objective.
    row_names, column_names : sequence, optional
        Names for the constraints and the variables, which are kept as strings. Left out, they come
        from the data's pandas labels, which must agree with each other.

    Attributes
    ----------
    n, m : int
        The numbers of variables and of constraints.
    negated : bool
        Whether the problem came from a file that maximises, and so has its objective negated.

    Raises
    ------
    ValueError
        For a NaN, an infinity in P, q or A, a wrong shape, a complex value, a corrupt sparse index,
        or only one triangle of P. The message names the argument and the entry.

    Notes
    -----
    A matrix may be dense or in any scipy sparse format, with unsorted or duplicate entries. Any
    real type, list, pandas object or column vector will do. The fastest to read are contiguous
    float64 arrays, and float64 CSC matrices with int32 indices. A full sparse matrix gets the same
    dense kernels as an array. karush never changes or keeps your arrays.

    For the elastic method with a `kkt_solver` of your own, P and A may be instances of scipy's
    `LinearOperator`, which are not copied.

    A lower bound of -1e19 or less, or an upper one of 1e19 or more, stands for none. It is
    honoured all the same if the other bound is as far on the same side, as in an equality. So it
    is if the answer would violate it, or if a ray would before x has moved by 1e10: the solve then
    starts again with that bound in place.

    Examples
    --------
    >>> import karush
    >>> qp = karush.QP([[4, 1], [1, 2]], [1, 1], A=[1, 1], l=1, u=1, lb=0)
    >>> qp
    QP(2 variables, 1 constraint, 4 entries in P, 2 in A)
    >>> qp.ub
    array([inf, inf])
    >>> karush.QPSolver(qp).solve().x.round(4)
    array([0.25, 0.75])
    """

    _negated = False

    def __init__(
        self,
        P: MatrixLike | None,
        q: VectorLike,
        *,
        A: MatrixLike | None = None,
        l: VectorLike | None = None,
        u: VectorLike | None = None,
        lb: VectorLike | None = None,
        ub: VectorLike | None = None,
        constant: float = 0.0,
        row_names: NamesLike | None = None,
        column_names: NamesLike | None = None,
        **unknown: Any,
    ) -> None:
        if unknown:
            arguments.refuse_other_conventions(unknown)
            raise KeywordError(
                f"QP takes no argument {next(iter(unknown))}=; options go to a solver"
            )
        cost = as_vector(q, "q")
        n = len(cost)
        if n == 0:
            raise ValueError("q is empty, but a problem needs a variable")
        if any_operator(P, A):
            problem = Operators(P, A, None, n).new_problem()
        else:
            problem = storage.new_problem(P, A, n)
        self._problem = problem
        m = problem.sizes[1]
        if m > 0 and l is None and u is None:
            raise ValueError(
                "A needs l, u or both: the constraints are l <= Ax <= u, and Ax = b is l=b, u=b"
            )
        if A is None and (l is not None or u is not None):
            _refuse_limits_without_rows(l, u)
        if not store_objects(problem, NO_VALUES, None, cost, lb, ub, l, u):
            bounds = as_limits(lb, "lb", n), as_limits(ub, "ub", n)
            limits = as_limits(l, "l", m), as_limits(u, "u", m)
            storage.store_vectors(problem, cost, *bounds, *limits)
        if type(constant) is not float or constant != 0.0:
            constant = constant[()] if isinstance(constant, np.ndarray) else constant
            if not (isinstance(constant, numbers.Real) and abs(constant) <= sys.float_info.max):
                raise ValueError(f"constant must be a finite real number, not {constant!r}")
            problem.constant = float(constant)
        self._names: tuple[Names, Names] = None, None
        if any_labels(P, q, A, l, u, lb, ub) or row_names is not None or column_names is not None:
            data = {"q": q, "P": P, "A": A, "l": l, "u": u, "lb": lb, "ub": ub}
            self._names = find_names(data, row_names, column_names, m, n)

    @property
    def n(self) -> int:
        """The number of variables."""
        return self._problem.n

    @property
    def m(self) -> int:
        """The number of constraints."""
        return self._problem.m

    @property
    def P(self) -> Sparse:
        """A `scipy.sparse.csc_array`, with no entries for an LP; or the operator given."""
        return self._matrix("P")

    @property
    def A(self) -> Sparse:
        """A `scipy.sparse.csc_array`, or the operator given."""
        return self._matrix("A")

    def _matrix(self, name: str) -> Any:
        if (operators := operators_of(self._problem)) is None:
            return storage.stored_matrix(self._problem, name)
        matrix = getattr(operators, name)
        return matrix if is_operator(matrix) else matrix.copy()

    @property
    def q(self) -> Floats:
        return _read_only(self._problem.q)

    @property
    def l(self) -> Floats:  # noqa: E743
        return _read_only(self._problem.lower[self.n :])

    @property
    def u(self) -> Floats:
        return _read_only(self._problem.upper[self.n :])

    @property
    def lb(self) -> Floats:
        return _read_only(self._problem.lower[: self.n])

    @property
    def ub(self) -> Floats:
        return _read_only(self._problem.upper[: self.n])

    @property
    def constant(self) -> float:
        return self._problem.constant

    @property
    def row_names(self) -> Names:
        return self._names[0]

    @property
    def column_names(self) -> Names:
        return self._names[1]

    @property
    def negated(self) -> bool:
        """Whether this came from a file that maximises, and has its objective negated."""
        return self._negated

    def __repr__(self) -> str:
        return f"QP({describe_sizes(self._problem)})"


def describe_sizes(problem: Problem) -> str:
    in_P = int(problem.P_start[-1])
    entries = f"{in_P:,} entries in P, {problem.entries - in_P:,} in A"
    matrices = "as operators" if operators_of(problem) else entries
    return f"{dimensions(problem.n, problem.m)}, {matrices}"


def check_is_qp(qp: Any) -> None:
    if not isinstance(qp, QP):
        raise TypeError(f"qp must be a karush.QP, not a {type(qp).__name__}")


def _refuse_limits_without_rows(l: Any, u: Any) -> None:
    for name, limits in (("l", l), ("u", u)):
        if limits is not None and len(as_vector(limits, name)) > 0:
            raise ValueError(f"{name} bounds Ax, but there is no A; {name}b bounds x")
