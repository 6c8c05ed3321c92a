"""CVXPY's smooth form of a problem, as an NLP."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.interfaces.cvxpy.host import cvxpy
from karush.interfaces.cvxpy.rows import Rows, with_limits
from karush.model.extras import import_extra
from karush.model.nlp import NLP
from karush_kernels.compiler import Floats

_host = import_extra("cvxpy.reductions.solvers.nlp_solvers.nlp_solver", "cvxpy")


class Oracles:
    """CVXPY's oracles, as functions of x.

    Its own derivatives ignore x: they read what the last values left in one shared expression
    graph, and its Hessian also reads the last first derivatives.
    """

    def __init__(self, problem: Any, with_hessian: bool) -> None:
        try:
            self._engine = engine = _host.Oracles(problem, verbose=False, use_hessian=with_hessian)
        except NotImplementedError as error:
            raise cvxpy.SolverError(
                "CVXPY cannot differentiate this problem for nlp=True: rewrite it, or use a "
                f'conic solver, such as solver="CLARABEL". CVXPY says: {error}'
            ) from error
        self.jacobian_structure = engine.jacobianstructure()
        self.hessian_structure = engine.hessianstructure()
        self._x = np.empty(0)
        self._derivatives: tuple[Floats, Floats] | None = None

    def values(self, x: Floats) -> tuple[float, Floats]:
        """The objective and the constraints."""
        if not np.array_equal(x, self._x):
            self._x, self._derivatives = np.empty(0), None  # In case of Ctrl-C.
            self._values = self._engine.objective(x), np.array(self._engine.constraints(x))
            self._x = x.copy()
        return self._values

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """The gradient and the Jacobian's entries."""
        self.values(x)
        if self._derivatives is None:
            self._derivatives = self._engine.gradient(x), self._engine.jacobian(x)
        return self._derivatives

    def hessian(self, x: Floats, y: Floats, factor: float) -> Floats:
        self.derivatives(x)
        return self._engine.hessian(x, y, factor)


class SmoothProblem:
    """`nlp` has CVXPY's nonlinear rows and then its linear ones, less those that are bounds."""

    def __init__(self, data: dict[str, Any], with_hessian: bool) -> None:
        constraints, x0 = data["problem"].constraints, data["x0"]
        self._oracles = oracles = Oracles(data["problem"], with_hessian)
        sizes = [constraint.size for constraint in constraints]
        is_linear = np.repeat([c.expr.is_affine() for c in constraints], sizes).astype(bool)
        is_equality = data["cu"] == 0
        self.nonlinear = np.flatnonzero(~is_linear)
        self.linear = np.r_[
            np.flatnonzero(is_linear & is_equality), np.flatnonzero(is_linear & ~is_equality)
        ]
        i, j = oracles.jacobian_structure
        origin = np.zeros(len(x0))  # Where a linear row's value is its constant, with no rounding.
        M = sp.csr_array((oracles.derivatives(origin)[1], (i, j)), (len(is_linear), len(x0)))
        self.b = oracles.values(origin)[1][self.linear]
        equalities = int(np.count_nonzero(is_linear & is_equality))
        rows_for = partial(Rows, M[self.linear], equalities)
        self.rows, self._limits = rows, limits = with_limits(
            rows_for, self.b, data["lb"], data["ub"]
        )
        self._is_equality = is_equality
        self._entries = np.flatnonzero(~is_linear[i])
        parts: dict[str, Any] = {}
        if len(self.nonlinear):
            places = np.cumsum(~is_linear) - 1
            parts.update(
                constraints=self._constraints,
                jacobian=self._jacobian,
                jacobian_structure=(places[i[self._entries]], j[self._entries]),
                l=data["cl"][self.nonlinear],
                u=data["cu"][self.nonlinear],
            )
        if len(rows.kept):
            parts["linear"] = rows.A, limits["l"], limits["u"]
        if with_hessian:
            parts.update(hessian=self._hessian, hessian_structure=oracles.hessian_structure)
        self.nlp = NLP(
            self._objective, x0, gradient=self._gradient, lb=limits["lb"], ub=limits["ub"], **parts
        )

    def duals(self, y: Floats, z: Floats) -> Floats:
        """CVXPY's multipliers of all its rows."""
        duals, (curved, linear) = (
            np.zeros(len(self._is_equality)),
            np.split(y, [len(self.nonlinear)]),
        )
        duals[self.nonlinear] = np.where(self._is_equality[self.nonlinear], curved, 0.0 - curved)
        duals[self.linear] = self.rows.duals(linear, z, self.b, self._limits)
        return duals

    def _objective(self, x: Floats) -> float:
        return self._oracles.values(x)[0]

    def _gradient(self, x: Floats) -> Floats:
        return self._oracles.derivatives(x)[0]

    def _constraints(self, x: Floats) -> Floats:
        return self._oracles.values(x)[1][self.nonlinear]

    def _jacobian(self, x: Floats) -> Floats:
        return self._oracles.derivatives(x)[1][self._entries]

    def _hessian(self, x: Floats, y: Floats, factor: float) -> Floats:
        whole = np.zeros(len(self.nonlinear) + len(self.linear))
        whole[self.nonlinear] = y[: len(self.nonlinear)]
        return self._oracles.hessian(x, whole, factor)
