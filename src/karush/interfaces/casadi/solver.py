"""A solver that is called like the one that `casadi.nlpsol` returns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from karush.interfaces.casadi.functions import CasadiFunctions, ca, unwrapped
from karush.interfaces.ipopt_options import Options
from karush.model.arguments import KeywordError, finite_array, real_array
from karush.model.status import Status
from karush.model.types import VectorLike
from karush.nlp.result import NLPResult
from karush.nlp.solver import NLPSolver
from karush.solving.options import flag
from karush_kernels.compiler import Floats

Numbers = VectorLike | None  # A DM is one too, and so is a `casadi.tools` structure of numbers.
_UNIFIED = {
    Status.OPTIMAL: "SOLVER_RET_SUCCESS",
    Status.INFEASIBLE: "SOLVER_RET_INFEASIBLE",
    Status.ITERATION_LIMIT: "SOLVER_RET_LIMITED",
    Status.TIME_LIMIT: "SOLVER_RET_LIMITED",
    Status.EVALUATION_ERROR: "SOLVER_RET_NAN",
}


def _vector(value: Any, name: str, length: int, default: float) -> Floats:
    """The input as CasADi reads it: a scalar is repeated, and a matrix goes column by column."""
    value = unwrapped(value)
    if isinstance(value, ca.SX | ca.MX):
        raise ValueError(f"{name} must be numbers: this solver cannot be called on symbols")
    if isinstance(value, ca.DM):
        value = value.full()
    array = real_array(() if value is None else value, name).flatten("F")
    if array.size != length:
        if array.size > 1:
            raise ValueError(f"{name} has {array.size} entries, but needs {length}")
        array = np.full(length, array[0] if array.size else default)
    if np.isnan(array).any():
        raise ValueError(f"{name}[{np.isnan(array).argmax()}] is NaN")
    return array


def _guess(value: Any, name: str, length: int) -> Floats | None:
    return None if value is None else finite_array(_vector(value, name, length, 0.0), name)


def _column(vector: Floats) -> Any:
    return ca.DM(vector.tolist())  # CasADi converts a list faster than an array.


def raise_unless_solved(result: NLPResult) -> None:
    if not result.success:
        raise RuntimeError(f"karush ended as {result.status}: {result.message}")


def statistics(result: NLPResult) -> dict[str, Any]:
    return {
        "success": result.success,
        "return_status": str(result.status),
        "unified_return_status": _UNIFIED.get(result.status, "SOLVER_RET_UNKNOWN"),
        "iter_count": result.iterations,
        "t_wall_total": result.setup_time + result.solve_time,
    }


class Solver:
    """A solver for CasADi models that stands in for `casadi.nlpsol(name, "ipopt", problem)`.

    Calling it solves::

        minimise f(x, p)   subject to   lbg <= g(x, p) <= ubg,   lbx <= x <= ubx

    Parameters
    ----------
    problem : dict
        What `casadi.nlpsol` takes: "x", and any of "p", "f" and "g", as SX or MX.
    expand : bool, default False
        Turn MX into SX, which is quicker to evaluate unless it has large matrix operations.
    error_on_fail : bool, default False
        Raise a RuntimeError unless a solve ends as `optimal`.
    x_scale : array_like, optional
        Each variable's typical size. By default the solver finds them.
    **options
        Those of `karush.NLPSolver`, and Ipopt's common ones. These may come as `nlpsol` takes
        them, in a dict `ipopt` or with the prefix "ipopt.", or by their bare names. `print_time`
        and `record_time` have no effect.

    Attributes
    ----------
    result : Result or None
        karush's own result of the last call.

    See Also
    --------
    OptiSolver : The same for `casadi.Opti` models.

    Notes
    -----
    This is not a `casadi.Function`, so it cannot be called on symbols, pickled, or shared between
    threads. A `casadi.tools` structure can stand for any part of the problem, for any input of a
    call, and for `x_scale`.

    If a function in the model has only first derivatives, as a `Callback` with just a Jacobian
    does, the methods use a quasi-Newton Hessian, and `hessian_model="exact"` raises a ValueError.
    Naming a quasi-Newton `hessian_model` saves making the second derivatives. A function with no
    derivatives at all needs CasADi's option `enable_fd`.

    An evaluation that fails inside CasADi counts as NaN. If the model has no value at a start on
    a bound, as `log(x)` has none at 0, the solve starts just inside the bounds, as Ipopt does.

    Set-up takes time in proportion to the model's size, even with a few dense rows or columns in
    the Jacobian. An SX model of up to 2,000 variables has its common subexpressions merged, which
    makes set-up slower and evaluations faster.

    Examples
    --------
    Find the point of the unit disc that is nearest to p:

    >>> import casadi as ca
    >>> from karush.interfaces.casadi import Solver
    >>> x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    >>> solver = Solver({"x": x, "p": p, "f": ca.sumsqr(x - p), "g": ca.sumsqr(x)})
    >>> found = solver(p=[3, 4], ubg=1)
    >>> found["x"].full().ravel().round(4)
    array([0.6, 0.8])
    >>> solver.stats()["return_status"]
    'optimal'
    """

    def __init__(
        self,
        problem: Mapping[str, Any],
        *,
        expand: bool = False,
        error_on_fail: bool = False,
        x_scale: Numbers = None,
        **options: Any,
    ) -> None:
        ipopt = Options.of_casadi(options)
        self._functions = functions = CasadiFunctions(problem, flag(expand, "expand"))
        self._error_on_fail = flag(error_on_fail, "error_on_fail")
        self._limits = self._checked_limits(None, None, None, None)
        nlp = functions.nlp(np.zeros(functions.n), self._limits, x_scale, ipopt.hessian_model)
        self._solver = NLPSolver(nlp, **ipopt.for_solver())
        self.result: NLPResult | None = None

    def _checked_limits(self, lbx: Any, ubx: Any, lbg: Any, ubg: Any) -> dict[str, Floats]:
        n, m = self._functions.n, self._functions.m
        return {
            "lb": _vector(lbx, "lbx", n, -np.inf),
            "ub": _vector(ubx, "ubx", n, np.inf),
            "l": _vector(lbg, "lbg", m, -np.inf),
            "u": _vector(ubg, "ubg", m, np.inf),
        }

    def __call__(
        self,
        *,
        x0: Numbers = None,
        p: Numbers = None,
        lbx: Numbers = None,
        ubx: Numbers = None,
        lbg: Numbers = None,
        ubg: Numbers = None,
        lam_x0: Numbers = None,
        lam_g0: Numbers = None,
        **unknown: object,
    ) -> dict[str, Any]:
        """Solve the problem. In each input, a scalar is repeated for every entry.

        Parameters
        ----------
        x0 : array_like or DM, optional
            The start. Without it, the first call starts from 0, and a later one from the last
            solution.
        p : array_like or DM, optional
            The parameters. They are 0 in any call that leaves them out.
        lbx, ubx, lbg, ubg : array_like or DM, optional
            The bounds on x and on g. Each is infinite in any call that leaves it out.
        lam_x0, lam_g0 : array_like or DM, optional
            Guesses at the multipliers of the bounds and of the constraints.

        Returns
        -------
        dict of DM
            "x", "f", "g", "lam_x", "lam_g" and "lam_p". The signs are CasADi's: "lam_x" and
            "lam_g" are positive at an upper bound.

        Raises
        ------
        RuntimeError
            If `error_on_fail` is true and the status is not `optimal`.
        """
        for name in unknown:
            raise KeywordError(
                f"the solver takes x0, p, lbx, ubx, lbg, ubg, lam_x0 and lam_g0, but not {name}"
            )
        functions = self._functions
        n, m = functions.n, functions.m
        limits = self._checked_limits(lbx, ubx, lbg, ubg)
        parameters = _vector(p, "p", len(functions.p), 0.0)
        x, y, z = _guess(x0, "x0", n), _guess(lam_g0, "lam_g0", m), _guess(lam_x0, "lam_x0", n)
        result = self._solve(parameters, limits, x, y, z)
        with functions.interrupts.watched():
            slope = functions.parameter_gradient(result.x, result.y)
        return {
            "x": _column(result.x),
            "f": ca.DM(result.objective),
            "g": _column(result.constraints),
            "lam_x": _column(result.z),
            "lam_g": _column(result.y),
            "lam_p": _column(-slope),
        }

    def _solve(
        self, parameters: Floats, limits: dict[str, Floats], *guess: Floats | None
    ) -> NLPResult:
        """With checked data. The guess is x, y and z."""
        functions, solver, (x, y, z) = self._functions, self._solver, guess
        changes: dict[str, Any] = {
            name: new for name, new in limits.items() if (new != self._limits[name]).any()
        }
        if (parameters != functions.p).any():
            changes["parameters"] = ()
        solver.update(**changes)
        self._limits = limits
        functions.p[:] = parameters
        if x is not None or y is not None or z is not None:
            solver.warm_start(x=x, y=y, z=z)
        with functions.interrupts.watched():
            self.result = result = solver.solve()
        if self._error_on_fail:
            raise_unless_solved(result)
        return result

    def stats(self) -> dict[str, Any]:
        """Give the statistics of the last call, under CasADi's names.

        Returns
        -------
        dict
            "success", "return_status" (karush's status, as a string), "unified_return_status",
            "iter_count" and "t_wall_total".

        Raises
        ------
        RuntimeError
            If there has been no call yet.
        """
        if self.result is None:
            raise RuntimeError("there are no stats before the first solve")
        return statistics(self.result)
