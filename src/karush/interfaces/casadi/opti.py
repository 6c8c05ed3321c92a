"""A solver for `casadi.Opti` models."""

from typing import Any

import numpy as np

from karush.interfaces.casadi.bounds import SimpleRows
from karush.interfaces.casadi.functions import Buffered, ca, checked_expressions
from karush.interfaces.casadi.interrupts import Interrupts
from karush.interfaces.casadi.solver import Solver, statistics
from karush.model.arguments import finite_array
from karush.nlp.result import NLPResult
from karush.solving.options import flag
from karush_kernels.compiler import Floats


class OptiSolution:
    """The values of one solve, which later solves leave alone. `result` is karush's own."""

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
        """An expression in the variables, parameters and duals, as a float or an array."""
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
        """As `Solver.stats`."""
        return statistics(self.result)


class OptiSolver:
    """Solves an `Opti` model, and solves it again after `set_value` or any other change.

    Parameters
    ----------
    opti
        The model, which is only read. It needs no call of `opti.solver`.
    error_on_fail
        Raise a RuntimeError unless the status is `optimal`, as `opti.solve` does.
    **options
        `Solver`'s.
    """

    def __init__(self, opti: Any, *, error_on_fail: bool = True, **options: Any) -> None:
        if not isinstance(opti, ca.Opti):
            raise TypeError(f"opti must be a casadi.Opti, not a {type(opti).__name__}")
        # This shares the model, where `opti.advanced` is a copy. Once baked, as `opti.solve` does,
        # a model keeps its stacked expressions until it is edited.
        self._opti, self._model = opti, ca.OptiAdvanced(opti)
        self._expand = flag(options.pop("expand", False), "expand")
        self._options = options | {"error_on_fail": error_on_fail}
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
        """Start from the last solution, unless the initial values changed or `warm` is false."""
        self._follow_edits()
        self._p[:] = parameters = self._given(ca.OPTI_PAR)
        if np.isnan(parameters).any():
            raise ValueError("opti has a parameter with no value: call opti.set_value")
        l, u = self._limits().copy().reshape(2, -1)
        if (bounds := self._simple.bounds(parameters, l, u)) is not None:
            solver, rows = self._with_bounds, self._simple.others
            limits = {"lb": bounds.lower, "ub": bounds.upper, "l": l[rows], "u": u[rows]}
        else:
            solver = self._with_rows = self._with_rows or self._new_solver(self._expressions[3])
            limits = solver._checked_limits(None, None, l, u)
        x, duals = self._given(ca.OPTI_VAR), self._given(ca.OPTI_DUAL_G)
        initial = finite_array(np.concatenate([x, duals]), "opti's initial values")
        guess: list[Floats | None] = [x, None, None]
        if warm and np.array_equal(initial, self._initial):
            last = self._last.result
            guess[0] = None if solver is self._last or last is None else last.x
        elif duals.any():
            guess[1:] = (duals, None) if bounds is None else self._simple.split(duals, bounds)
        result = solver._solve(parameters, limits, *guess)
        self._initial, self._last = initial, solver
        y = result.y if bounds is None else self._simple.joined(result.y, result.z, bounds)
        return OptiSolution(
            self._symbols,
            [result.x.copy(), parameters, y.copy()],
            self._opti.value_parameters(),
            result,
        )
