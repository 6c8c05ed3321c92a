"""qpsolvers' convention: minimise x'Px/2 + q'x subject to Gx <= h, Ax = b and lb <= x <= ub.

After this import, qpsolvers' own functions take `solver="karush"`.
"""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model import storage
from karush.model.arguments import as_finite_vector, as_vector
from karush.model.extras import import_extra
from karush.model.nlp import checked_limits
from karush.model.qp import QP
from karush.model.result import Result
from karush.model.status import Status
from karush.model.types import MatrixLike, VectorLike
from karush.qp.solver import QPSolver
from karush_kernels.compiler import Floats

__all__ = ["solve_problem", "solve_qp"]


def solve_qp(
    P: MatrixLike | None,
    q: VectorLike,
    G: MatrixLike | None = None,
    h: VectorLike | None = None,
    A: MatrixLike | None = None,
    b: VectorLike | None = None,
    lb: VectorLike | None = None,
    ub: VectorLike | None = None,
    solver: str | None = None,
    initvals: VectorLike | None = None,
    verbose: bool = False,
    **options: Any,
) -> Floats | None:
    """Solve a QP with the arguments of `qpsolvers.solve_qp`, without needing that package.

    The problem is::

        minimise x'Px/2 + q'x   subject to   Gx <= h,   Ax = b,   lb <= x <= ub

    Parameters
    ----------
    P : array_like, sparse matrix or None
        The whole symmetric Hessian, or None for an LP.
    q : array_like
        The linear cost.
    G, h : array_like, optional
        The inequalities. Give both or neither. G may be sparse, and h may have infinite entries.
    A, b : array_like, optional
        The equalities. Give both or neither. A may be sparse, and b must be finite.
    lb, ub : array_like or float, optional
        The variables' bounds.
    solver : {None, "karush"}, optional
        It is there so that a call written for qpsolvers works. `method` chooses the method.
    initvals : array_like, optional
        A guess at x.
    verbose : bool, default False
        Print the iteration log.
    **options
        The other options of `karush.QPSolver`, `method` among them.

    Returns
    -------
    ndarray or None
        The solution x, or None unless the solve ends as optimal.

    Raises
    ------
    ValueError
        For bad data, or if the solve ends as `nonconvex`.

    See Also
    --------
    solve_problem : Gives the multipliers too.

    Examples
    --------
    >>> import numpy as np
    >>> from karush.interfaces.qpsolvers import solve_qp
    >>> solve_qp(np.eye(2), [-2, -2], G=[[1, 0]], h=[0.25], A=[[1, 1]], b=[1]).round(4)
    array([0.25, 0.75])
    """
    result, _ = _solve((P, q, G, h, A, b, lb, ub), solver, initvals, verbose, options)
    return result.x if result.success else None


def solve_problem(
    problem: Any,
    solver: str | None = None,
    initvals: VectorLike | None = None,
    verbose: bool = False,
    **options: Any,
) -> Any:
    """Solve a `qpsolvers.Problem`, and give its multipliers too. This needs the `qpsolvers` extra.

    Parameters
    ----------
    problem : qpsolvers.Problem
        The problem, with dense or sparse matrices.
    solver : {None, "karush"}, optional
        It is there so that a call written for qpsolvers works. `method` chooses the method.
    initvals : array_like, optional
        A guess at x.
    verbose : bool, default False
        Print the iteration log.
    **options
        The other options of `karush.QPSolver`, `method` among them.

    Returns
    -------
    qpsolvers.Solution
        Its `found` says whether the status is `optimal`. If not, `x`, `obj` and the multipliers
        are None. The multipliers satisfy `Px + q + G'z + A'y + z_box = 0`, and each is empty if
        the problem has no constraints of its kind. `extras["result"]` is the `karush.Result`,
        whose constraints are those of G and then those of A.

    Raises
    ------
    ValueError
        For bad data, or if the solve ends as `nonconvex`.

    Examples
    --------
    >>> import numpy as np
    >>> import qpsolvers
    >>> from karush.interfaces.qpsolvers import solve_problem
    >>> problem = qpsolvers.Problem(np.eye(2), -np.ones(2), G=np.ones((1, 2)), h=np.ones(1))
    >>> solution = solve_problem(problem)
    >>> solution.found, solution.x.round(4), solution.z.round(4)
    (True, array([0.5, 0.5]), array([0.5]))
    """
    host = _host()
    if not isinstance(problem, host.Problem):
        raise TypeError(f"problem must be a qpsolvers.Problem, not a {type(problem).__name__}")
    result, inequalities = _solve(problem.unpack(), solver, initvals, verbose, options)
    solution = host.Solution(problem, extras={"result": result}, found=result.success)
    solution.build_time, solution.solve_time = result.setup_time, result.solve_time
    if result.success:
        solution.x, solution.obj = result.x, result.objective
        solution.z, solution.y = np.split(result.y, [inequalities])
        solution.z_box = np.zeros(0) if problem.lb is None and problem.ub is None else result.z
    return solution


def _solve(
    data: tuple[Any, ...], name: str | None, initvals: Any, verbose: bool, options: dict[str, Any]
) -> tuple[Result, int]:
    """The result, and how many of its constraints are G's."""
    if name not in (None, "karush"):
        raise ValueError(f"solver must be None or 'karush', not {name!r}; method= picks a method")
    P, q, G, h, A, b, lb, ub = data
    n = len(as_vector(q, "q"))
    (G, h), (A, b) = _rows(G, h, ("G", "h"), n), _rows(A, b, ("A", "b"), n)
    b = as_finite_vector(b, "b", len(b))
    l, u = np.r_[np.full(len(h), -np.inf), b], np.r_[h, b]
    qp = QP(P, q, A=sp.vstack([G, A], format="csc"), l=l, u=u, lb=lb, ub=ub)
    solver = QPSolver(qp, verbose=verbose, **options)
    if initvals is not None:
        solver.warm_start(x=as_finite_vector(initvals, "initvals", n))
    result = solver.solve()
    if result.status is Status.NONCONVEX:
        raise ValueError(result.message)
    return result, len(h)


def _rows(matrix: Any, side: Any, names: tuple[str, str], n: int) -> tuple[Any, Floats]:
    """One block, checked before it is stacked so that errors give the user's names and places."""
    if matrix is None and side is None:
        return sp.csc_array((0, n)), np.zeros(0)
    if matrix is None or side is None:
        missing, given = names if matrix is None else names[::-1]
        raise ValueError(f"{given} is given without {missing}")
    rows = storage.checked_rows(matrix, names[0], n)
    return rows, checked_limits(side, names[1], rows.shape[0], np.inf)


def _host() -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no QP solver found")  # There is about to be one.
        return import_extra("qpsolvers", "qpsolvers")


def _register() -> None:
    tables = _host().solvers
    tables.solve_function["karush"] = solve_problem
    for names in tables.available_solvers, tables.dense_solvers, tables.sparse_solvers:
        if "karush" not in names:
            names.append("karush")


with suppress(ModuleNotFoundError):  # `solve_qp` needs no host.
    _register()
