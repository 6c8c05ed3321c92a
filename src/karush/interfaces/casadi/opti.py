"""A solver for `casadi.Opti` models."""

from typing import Any

import numpy as np

from karush.interfaces.casadi.functions import ca
from karush.interfaces.casadi.solver import Solver, statistics
from karush.nlp.result import NLPResult
from karush_kernels.compiler import Floats


class OptiSolution:
    """The values of one solve, which later solves leave alone. `result` is karush's own."""

    def __init__(
        self, symbols: list[Any], values: list[Any], model: Any, result: NLPResult
    ) -> None:
        self._symbols, self._values, self.result = symbols, values, result
        self._model = model  # A copy, for the parameters that the solve did not use.

    def value(self, expression: object) -> float | Floats:
        """An expression in the variables, parameters and duals, as a float or an array."""
        try:
            expression = ca.MX(expression)
        except (NotImplementedError, TypeError, RuntimeError):
            raise TypeError(f"expression must be MX, not a {type(expression).__name__}") from None
        symbols, values = list(self._symbols), list(self._values)
        for symbol in ca.Function("free", symbols, [expression], {"allow_free": True}).free_mx():
            try:
                values.append(self._model.value(symbol))
            except RuntimeError:
                raise ValueError(
                    f"expression has {symbol}, which has no value: the solved model does not use it"
                ) from None
            symbols.append(symbol)
        array = ca.Function("value", symbols, [expression])(*values).full()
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
        The model, which is never changed. It needs no call of `opti.solver`.
    error_on_fail
        Raise a RuntimeError unless the status is `optimal`, as `opti.solve` does.
    **options
        `Solver`'s.
    """

    def __init__(self, opti: Any, *, error_on_fail: bool = True, **options: Any) -> None:
        if not isinstance(opti, ca.Opti):
            raise TypeError(f"opti must be a casadi.Opti, not a {type(opti).__name__}")
        self._opti, self._options = opti, options | {"error_on_fail": error_on_fail}
        self._build()

    def _refuse_integers(self) -> None:
        model = self._opti.advanced
        for symbol in ca.symvar(self._symbols[0]):
            if model.get_meta(symbol).domain != ca.OPTI_DOMAIN_REAL:
                raise ValueError(f"opti has the integer variable {symbol}, but must be continuous")

    def _build(self) -> None:
        opti = self._opti
        if opti.nx == 0:
            raise ValueError("opti has no variable in its objective or constraints")
        model = opti.advanced
        if any(model.get_meta_con(row).type == ca.OPTI_PSD for row in model.constraints()):
            raise ValueError("opti has a semidefinite constraint, which karush does not take")
        problem = {"x": opti.x, "p": opti.p, "f": opti.f, "g": opti.g}
        scale = np.abs(opti.x_linear_scale.full()).ravel()
        given = {"x_scale": scale} if (scale != 1).any() else {}
        self._solver = Solver(problem, **(given | self._options))
        self._limits = ca.Function("limits", [opti.p], [opti.lbg, opti.ubg])
        self._symbols = [opti.x, opti.p, opti.lam_g]
        self._built_from = opti.f, opti.g
        self._initial = np.empty(0)

    def _has_changed(self) -> bool:
        """Whether the model was edited, after which Opti makes its stacked expressions anew."""
        now = self._opti.f, self._opti.g
        return not all(
            ca.is_equal(old, new) or old.numel() == new.numel() == 0
            for old, new in zip(self._built_from, now, strict=True)
        )

    def solve(self, *, warm: bool = True) -> OptiSolution:
        """Start from the last solution, unless the initial values changed or `warm` is false."""
        if self._has_changed():
            self._build()
        self._refuse_integers()
        opti = self._opti
        x, p, y = self._symbols
        try:
            parameters = np.ravel(opti.value(p)) if p.numel() else np.empty(0)
        except RuntimeError as error:
            raise ValueError("opti has a parameter with no value: call opti.set_value") from error
        initial = np.ravel(opti.value(ca.vertcat(x, y), opti.initial()))
        guess = {}
        if not (warm and np.array_equal(initial, self._initial)):
            x0, y0 = np.split(initial, [x.numel()])
            guess = {"x0": x0, "lam_g0": y0 if y0.any() else None}
        lbg, ubg = self._limits(parameters)
        found = self._solver(p=parameters, lbg=lbg, ubg=ubg, **guess)
        self._initial = initial
        result = self._solver.result
        assert result is not None
        values = [found["x"], parameters, found["lam_g"]]
        return OptiSolution(self._symbols, values, opti.copy(), result)
