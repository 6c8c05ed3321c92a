"""A solver for `casadi.Opti` models."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from karush.interfaces.casadi.bounds import SimpleRows
from karush.interfaces.casadi.functions import Buffered, ca, checked_expressions, first_derivatives
from karush.interfaces.casadi.interrupts import Interrupts
from karush.interfaces.casadi.solver import Solver, raise_unless_solved, statistics
from karush.model.arguments import finite_array
from karush.nlp.result import NLPResult
from karush.solving.options import flag
from karush_kernels.compiler import Floats


class OptiSolution:
    """The values of one solve of an `Opti` model, which later solves leave alone.

    `OptiSolver.solve` returns it.

    Attributes
    ----------
    result : Result
        karush's own result. Where a constraint has become a bound, its multiplier is part of `z`,
        and `y` covers the other constraints.

    Examples
    --------
    >>> import casadi as ca
    >>> from karush.interfaces.casadi import OptiSolver
    >>> opti = ca.Opti()
    >>> x = opti.variable(2)
    >>> disc = ca.sumsqr(x) <= 1
    >>> opti.minimize(ca.sumsqr(x - ca.DM([3, 4])))
    >>> opti.subject_to(disc)
    >>> solution = OptiSolver(opti).solve()
    >>> solution.value(x).round(4)
    array([0.6, 0.8])
    >>> round(solution.value(opti.dual(disc)), 4)
    4.0
    """

    def __init__(
        self, symbols: list[Any], values: list[Floats], settings: list[Any], result: NLPResult
    ) -> None:
        self._symbols, self._values, self.result = symbols, values, result
        self._settings = settings  # As `value == parameter`, for those that the solve did not use.

    def _setting_of(self, symbol: Any) -> Any:
        for setting in self._settings:
            sides = setting.dep(0), setting.dep(1)
            for parameter, value in sides, sides[::-1]:
                if ca.is_equal(parameter, symbol) and ca.evalf(value).is_regular():
                    return ca.evalf(value)
        raise ValueError(
            f"expression has {symbol}, which has no value: the solved model does not use it"
        )

    def value(self, expression: object) -> float | Floats:
        """Evaluate an expression at the solution.

        Parameters
        ----------
        expression : MX
            An expression in the model's variables, parameters and `opti.dual(...)`.

        Returns
        -------
        float or ndarray
            A float for a scalar, a one-dimensional array for a vector, and otherwise a matrix.

        Raises
        ------
        ValueError
            If the expression has a symbol with no value, such as a variable that the model does
            not use.
        """
        try:
            expression = expression if type(expression) is ca.MX else ca.MX(expression)
        except (NotImplementedError, TypeError, RuntimeError):
            raise TypeError(f"expression must be MX, not a {type(expression).__name__}") from None
        for stack, found in zip(self._symbols, self._values, strict=True):
            if ca.is_equal(expression, stack, 1):
                return found.item() if len(found) == 1 else found.copy()
        function = ca.Function("value", self._symbols, [expression], {"allow_free": True})
        values = [ca.DM(found.tolist()) for found in self._values]
        if free := function.free_mx():
            function = ca.Function("value", self._symbols + free, [expression])
            values += map(self._setting_of, free)
        array = function.call(values)[0].full()
        if array.size == 1:
            return array.item()
        return array.ravel() if 1 in array.shape else array

    def stats(self) -> dict[str, Any]:
        """Give the statistics of this solve, under CasADi's names.

        Returns
        -------
        dict
            "success", "return_status" (karush's status, as a string), "unified_return_status",
            "iter_count" and "t_wall_total".
        """
        return statistics(self.result)


class OptiSolver:
    """A solver for a `casadi.Opti` model, which follows `set_value` and any other change to it.

    Parameters
    ----------
    opti : casadi.Opti
        The model, which needs no call of `opti.solver`. It is only read, so `opti.value` and
        `opti.debug` do not see the solution, and `opti.callback` is not called.
    error_on_fail : bool, default True
        Raise a RuntimeError unless a solve ends as `optimal`, as `opti.solve` does.
    **options
        Those of `Solver`.

    Raises
    ------
    ValueError
        If the model has no variables, an integer variable or a semidefinite constraint.

    Notes
    -----
    The derivatives and the factorization's analysis are kept until the objective or the
    constraints are edited. If any variable has a linear scale when the derivatives are made, the
    scales become `x_scale`.

    A constraint that is linear in one variable becomes a bound, so every iterate meets it, and
    `opti.dual` still has its multiplier. All of these stay constraints in a solve where the bounds
    would cross, or where one of them has jumped at the start or at the answer, as a wrapped angle
    does.

    Examples
    --------
    >>> import casadi as ca
    >>> from karush.interfaces.casadi import OptiSolver
    >>> opti = ca.Opti()
    >>> x, radius = opti.variable(2), opti.parameter()
    >>> opti.minimize(ca.sumsqr(x - ca.DM([3, 4])))
    >>> opti.subject_to(ca.sumsqr(x) <= radius**2)
    >>> solver = OptiSolver(opti)
    >>> for size in 1, 2:
    ...     opti.set_value(radius, size)
    ...     print(solver.solve().value(x).round(4))
    [0.6 0.8]
    [1.2 1.6]
    """

    def __init__(self, opti: Any, *, error_on_fail: bool = True, **options: Any) -> None:
        if not isinstance(opti, ca.Opti):
            raise TypeError(f"opti must be a casadi.Opti, not a {type(opti).__name__}")
        # This shares the model, where `opti.advanced` is a copy. Once baked, as `opti.solve` does,
        # a model keeps its stacked expressions until it is edited.
        self._opti, self._model = opti, ca.OptiAdvanced(opti)
        self._expand = flag(options.pop("expand", False), "expand")
        self._options, self._error_on_fail = options, flag(error_on_fail, "error_on_fail")
        self._built_from: tuple[Any, ...] = ()
        self._follow_edits()

    def _follow_edits(self) -> None:
        if self._model.problem_dirty():
            self._built_from = ()
            self._model.bake()
        now = self._opti.f, self._opti.g, self._opti.x
        if list(map(hash, now)) != list(map(hash, self._built_from)):
            self._refuse_other_kinds()
            self._build()
            self._built_from = now

    def _refuse_other_kinds(self) -> None:
        model = self._model
        if self._opti.nx == 0:
            raise ValueError("opti has no variable in its objective or constraints")
        if any(model.get_meta_con(row).type == ca.OPTI_PSD for row in model.constraints()):
            raise ValueError("opti has a semidefinite constraint, which karush does not take")
        for symbol in self._opti.x.primitives():
            if model.get_meta(symbol).domain != ca.OPTI_DOMAIN_REAL:
                raise ValueError(f"opti has the integer variable {symbol}, but must be continuous")

    def _build(self) -> None:
        opti = self._opti
        problem = {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}
        self._expressions = x, p, _, g = checked_expressions(problem, self._expand)
        with first_derivatives():
            self._simple = SimpleRows(x, p, g)
        self._with_bounds = self._new_solver(g[self._simple.others.tolist(), 0])
        self._with_rows: Solver | None = None  # For the solves in which bounds will not do.
        self._p = np.zeros(p.numel())
        limits = ca.Function("limits", [opti.p], [ca.densify(ca.vertcat(opti.lbg, opti.ubg))])
        self._limits = Buffered(
            limits.expand() if self._expand else limits, [self._p], Interrupts()
        )
        self._symbols = [opti.x, opti.p, opti.lam_g]
        self._initial, self._last = np.empty(0), self._with_bounds

    def _new_solver(self, g: Any) -> Solver:
        x, p, f, _ = self._expressions
        scale = np.abs(self._opti.x_linear_scale.full()).ravel()
        given = {"x_scale": scale} if (scale != 1).any() else {}
        return Solver({"x": x, "p": p, "f": f, "g": g}, **(given | self._options))

    def _given(self, kind: int) -> Floats:
        return np.array(ca.vvcat(self._model.active_values(kind)).nonzeros(), float)

    def solve(self, *, warm: bool = True) -> OptiSolution:
        """Solve the model as it stands.

        Parameters
        ----------
        warm : bool, default True
            Start from the last solution. The solve starts from the model's initial values if this
            is false, if `set_initial` has changed them, or if the objective or the constraints
            were edited. Initial values that are the last solution, moved along by a stage, keep
            its multipliers, so an MPC loop need not shift the duals.

        Returns
        -------
        OptiSolution
            The values of this solve.

        Raises
        ------
        ValueError
            If a parameter has no value.
        RuntimeError
            If `error_on_fail` is true and the status is not `optimal`.
        """
        self._follow_edits()
        self._p[:] = parameters = self._given(ca.OPTI_PAR)
        if np.isnan(parameters).any():
            raise ValueError("opti has a parameter with no value: call opti.set_value")
        l, u = self._limits().copy().reshape(2, -1)
        x, duals = self._given(ca.OPTI_VAR), self._given(ca.OPTI_DUAL_G)
        initial = finite_array(np.concatenate([x, duals]), "opti's initial values")
        start = None if warm and np.array_equal(initial, self._initial) else (x, duals)
        simple, found = self._simple, None
        if (bounds := simple.bounds(parameters, l, u)) and simple.are_linear_at(x, bounds):
            limits = {
                "lb": bounds.lower,
                "ub": bounds.upper,
                "l": l[simple.others],
                "u": u[simple.others],
            }
            guess = self._guess(self._with_bounds, start, partial(simple.split, bounds=bounds))
            result = self._with_bounds._solve(parameters, limits, *guess)
            if simple.are_linear_at(result.x, bounds):
                found, self._last = simple.joined(result.y, result.z, bounds), self._with_bounds
            else:
                start = x, duals
        if found is None:
            solver = self._with_rows = self._with_rows or self._new_solver(self._expressions[3])
            guess = self._guess(solver, start, lambda y: (y, None))
            result = solver._solve(parameters, solver._checked_limits(None, None, l, u), *guess)
            found, self._last = result.y.copy(), solver
        if self._error_on_fail:
            raise_unless_solved(result)
        self._initial, values = initial, [result.x.copy(), parameters, found]
        return OptiSolution(self._symbols, values, self._opti.value_parameters(), result)

    def _guess(
        self, solver: Solver, start: tuple[Floats, Floats] | None, split: Callable[[Floats], Any]
    ) -> tuple[Floats | None, ...]:
        """x, y and z, from the initial values and duals, or else from the last solution."""
        if start is not None:
            return start[0], *(split(start[1]) if start[1].any() else (None, None))
        last = self._last.result
        return None if solver is self._last or last is None else last.x, None, None
