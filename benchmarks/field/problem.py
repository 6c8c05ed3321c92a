"""An NLP stated in CasADi's expressions, and the test of an answer, which is no solver's own."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from ..nlps import Model, Structure


def _numeric(inputs: list[Any], output: Any) -> Callable[..., np.ndarray]:
    """The stored entries of `output`, as a function of arrays."""
    function = ca.Function("function", inputs, [output])
    buffer, run = function.buffer()

    def call(*arguments: Any) -> np.ndarray:
        arrays = [np.array(argument, dtype=float, ndmin=1) for argument in arguments]
        values = np.empty(function.nnz_out(0))
        for i, array in enumerate(arrays):
            buffer.set_arg(i, array.data)
        buffer.set_res(0, values.data)
        run()
        return values

    return call


def _structure(matrix: Any) -> Structure:
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=int), np.array(columns, dtype=int)


class Statement:
    """A problem to minimise, built up in blocks of variables and of constraints.

    `optimum` is a published objective. Only problems with one local solution have it.
    """

    def __init__(self, optimum: float | None = None) -> None:
        self.optimum = optimum
        self.objective: Any = ca.SX(0)
        self._variables: list[tuple[Any, ...]] = []
        self._rows: list[tuple[Any, ...]] = [(ca.SX(0, 1), np.empty(0), np.empty(0))]

    def variables(self, start: np.ndarray, lower: Any = -np.inf, upper: Any = np.inf) -> Any:
        """A column with a new variable for each entry of `start`."""
        x = ca.SX.sym(f"x{len(self._variables)}", len(start))
        self._variables.append((x, *np.broadcast_arrays(start, lower, upper)))
        return x

    def require(self, rows: Any, lower: Any = 0.0, upper: Any = 0.0) -> None:
        count = rows.numel()
        self._rows.append((ca.vec(rows), np.full(count, lower), np.full(count, upper)))

    @property
    def size(self) -> int:
        return sum(block[0].numel() for block in self._variables + self._rows)

    @cached_property
    def expressions(self) -> dict[str, Any]:
        """The problem as `casadi.nlpsol` takes it."""
        x, g = (ca.vertcat(*(b[0] for b in blocks)) for blocks in (self._variables, self._rows))
        return {"x": x, "f": self.objective, "g": ca.densify(g)}

    @cached_property
    def _derivatives(self) -> tuple[Any, Any, Any, Any]:
        """The Jacobian, the Lagrangian's Hessian as a lower triangle, and its y and factor of f."""
        x, f, g = self.expressions.values()
        y, factor = ca.SX.sym("y", g.numel()), ca.SX.sym("factor")
        return ca.jacobian(g, x), ca.tril(ca.hessian(factor * f + ca.dot(y, g), x)[0]), y, factor

    @cached_property
    def model(self) -> Model:
        """The functions and their exact derivatives, on arrays."""
        x, f, g = self.expressions.values()
        jacobian, hessian, y, factor = self._derivatives
        objective = _numeric([x], ca.densify(f))
        return Model(
            lambda point: objective(point).item(),
            _numeric([x], ca.densify(ca.gradient(f, x))),
            _numeric([x], g),
            _numeric([x], jacobian),
            _numeric([x, y, factor], hessian),
            _structure(jacobian),
            _structure(hessian),
            *(np.concatenate([b[k] for b in self._variables], dtype=float) for k in (1, 2, 3)),
            *(np.concatenate([b[k] for b in self._rows], dtype=float) for k in (1, 2)),
        )

    @cached_property
    def ipopt(self) -> Any:
        """CasADi's build of Ipopt, with its defaults and the same derivatives."""
        (x, _, g), p = self.expressions.values(), ca.SX(0, 1)
        jacobian, hessian, y, factor = self._derivatives
        quiet = {"print_level": 0, "sb": "yes"}
        options = {"print_time": False, "record_time": True, "calc_lam_p": False, "ipopt": quiet}
        options["jac_g"] = ca.Function("nlp_jac_g", [x, p], [g, jacobian])
        options["hess_lag"] = ca.Function("nlp_hess_l", [x, p, factor, y], [hessian.T])
        return ca.nlpsol("ipopt", "ipopt", self.expressions, options)

    def error(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> float:
        """At most 1e-6 if x is feasible within 1e-6, stationary within 1e-4, and has a gap of at
        most 0.1%, both by its multipliers and to the published objective. All are relative,
        and summed in extended precision.
        """
        model, multipliers = self.model, np.r_[y, z].astype(np.longdouble)
        values, objective = np.r_[model.constraints(x), x], model.objective(x)
        if not np.isfinite(np.r_[values, multipliers, objective]).all():
            return np.inf
        lower, upper = np.r_[model.l, model.lb], np.r_[model.u, model.ub]
        nearest = np.clip(values, lower, upper)
        violation = (abs(values - nearest) / (1 + abs(nearest))).max()

        # The multiplier of an infinite bound is dropped, and so shows in the dual residual.
        limits = np.where(multipliers > 0, upper, lower)
        multipliers, limits = (np.where(np.isfinite(limits), v, 0.0) for v in (multipliers, limits))
        gap = abs(multipliers) @ abs(nearest - limits) / (1 + abs(objective))
        if self.optimum is not None:
            gap = max(gap, (objective - self.optimum) / abs(self.optimum))

        y, z = np.split(multipliers, [len(y)])
        jacobian = sp.coo_array((model.jacobian(x), model.jacobian_structure), (len(y), len(x)))
        gradient = model.gradient(x)
        # A fixed variable's multiplier may be anything, and a solver need not give it.
        residual = np.where(model.lb < model.ub, gradient + jacobian.T @ y + z, 0.0)
        dual = abs(residual).max() / (1 + abs(gradient).max())
        return float(np.nan_to_num(np.max([violation, 1e-2 * dual, 1e-3 * gap]), nan=np.inf))
