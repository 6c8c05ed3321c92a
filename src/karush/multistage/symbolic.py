"""An NLP's functions and their exact derivatives, from CasADi.

The terms are called once, with arrays of CasADi's scalar symbols in place of numbers.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from karush.multistage.sums import QuadraticModel, is_curved
from karush.multistage.terms import OBJECTIVE, LinearParts, Summand
from karush_kernels.compiler import Floats

try:
    import casadi as ca
except ImportError as error:
    raise ImportError("differences='casadi' needs CasADi: pip install 'karush[casadi]'") from error

_AGREEMENT = 1e-6  # Between a term's numbers and its expression's, as a share of their size.


class SymbolicSum:
    """The objective and the weighted constraints, as `TermSum` gives them by differences."""

    def __init__(
        self,
        terms: Sequence[Summand],
        linear: LinearParts,
        weights: Floats,
        guess: Floats,
        data: Floats,
        hessian: bool | str,
    ) -> None:
        x, p, y = (ca.SX.sym("v", len(vector)) for vector in (guess, data, weights))
        factor, m = ca.SX.sym("factor"), len(weights)
        symbols = _scalars(x), _scalars(p)
        total = _added(linear.rows, ca.vertcat(x, p)[linear.columns] * linear.coefficients, m)
        curved, residuals = ca.SX(m + 1, 1), ca.SX(0, 1)
        for term in terms:
            values = _traced(term, *symbols)
            _check_trace(term, ca.Function("term", [x, p], [values]), guess, data)
            part = _added(term.rows.ravel(), values**2 / 2 if term.squared else values, m)
            total += part
            if is_curved(term, hessian):
                curved += part
            elif term.squared:
                residuals = ca.vertcat(residuals, values)
        f, c = ca.densify(total[m]), ca.densify(total[:m] * weights)
        gradient, jacobian = ca.densify(ca.gradient(f, x)), ca.jacobian(c, x)
        self.jacobian_structure = _structure(jacobian)
        self._objective, self._constraints = _Compiled([x, p], [f]), _Compiled([x, p], [c])
        self._gradient = _Compiled([x, p], [gradient])
        self._jacobian = _Compiled([x, p], [jacobian])
        if not hessian:
            return
        slopes, lagrangian = ca.jacobian(residuals, x), factor * curved[m]
        if hessian != "gauss-newton":
            lagrangian += ca.dot(y * weights, curved[:m])
        second = ca.tril(ca.hessian(lagrangian, x)[0] + factor * (slopes.T @ slopes))
        self.hessian_structure = _structure(second)
        self._hessian = _Compiled([x, y, factor, p], [second])
        if hessian == "gauss-newton":
            self._model = _Compiled([x, factor, p], [c, gradient, jacobian, second])

    def objective(self, x: Floats, data: Floats) -> float:
        return float(self._objective(x, data)[0])

    def constraints(self, x: Floats, data: Floats) -> Floats:
        return self._constraints(x, data)

    def derivatives(self) -> tuple[Callable[..., Floats] | None, ...]:
        """The NLP's gradient, Jacobian and Hessian."""
        return self._gradient, self._jacobian, getattr(self, "_hessian", None)

    def quadratic_model(self, x: Floats, data: Floats) -> QuadraticModel:
        """All that a Gauss–Newton QP needs, from one pass."""
        return QuadraticModel(*self._model.outputs(x, 1.0, data))


class _Compiled:
    """A CasADi function of arrays, which returns the stored entries of its outputs."""

    def __init__(self, inputs: list[Any], outputs: list[Any]) -> None:
        entries = [ca.sparsity_cast(out, ca.Sparsity.dense(out.nnz(), 1)) for out in outputs]
        self._function = ca.Function("karush", inputs, entries, {"cse": True})
        self._lengths = [out.nnz() for out in outputs]

    def outputs(self, *arguments: Any) -> list[Floats]:
        # Each call has its own buffer, as solvers in several threads may share the NLP.
        buffer, run = self._function.buffer()
        inputs = [np.ascontiguousarray(argument, float) for argument in arguments]
        found = [np.empty(length) for length in self._lengths]
        for i, array in enumerate(inputs):
            buffer.set_arg(i, array.data)
        for i, array in enumerate(found):
            buffer.set_res(i, array.data)
        run()
        return [np.full(len(array), np.nan) for array in found] if buffer.ret() else found

    def __call__(self, *arguments: Any) -> Floats:
        return self.outputs(*arguments)[0]


def _scalars(vector: Any) -> Any:
    return np.fromiter(ca.vertsplit(vector), object, vector.numel())


def _structure(matrix: Any) -> tuple[Any, Any]:
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, np.int64), np.array(columns, np.int64)


def _added(rows: Any, values: Any, m: int) -> Any:
    """The sum of the values in each of m rows, and then in the objective."""
    places = np.where(rows == OBJECTIVE, m, rows).tolist()
    ones = ca.Sparsity.triplet(m + 1, len(places), places, list(range(len(places))))
    return ca.DM(ones, 1.0) @ values


def _traced(term: Summand, x: Any, data: Any) -> Any:
    try:
        with warnings.catch_warnings():  # CasADi's notice on numpy is for those who chose symbols.
            warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)
            return ca.vcat([ca.SX(value) for value in term.at(x, data).ravel()])
    except Exception as error:
        raise ValueError(
            f"{term.name} cannot take CasADi's symbols: {error}. Write a branch, a maximum or an "
            "absolute value with casadi.if_else, fmax or fabs, or use differences='central'"
        ) from error


def _check_trace(term: Summand, traced: Any, guess: Floats, data: Floats) -> None:
    """`math.sin` and `float` turn a symbol into NaN without an error."""
    numbers, found = term.at(guess, data).ravel(), traced(guess, data).full().ravel()
    known = np.isfinite(numbers)
    allowed = _AGREEMENT * max(np.abs(numbers[known]).max(initial=0.0), 1.0)
    if not (np.abs(found[known] - numbers[known]) <= allowed).all():
        raise ValueError(
            f"{term.name} gives other values for CasADi's symbols than for numbers. Use numpy's "
            "or CasADi's functions in place of math's, and put no symbol in an array of floats"
        )
