"""What an .nl file states, and its solution as a QP or an NLP."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from karush.formats.files import FilePath, FormatError
from karush.interfaces.casadi.derivatives import lower_hessian, sparse_jacobian
from karush.interfaces.casadi.functions import CasadiFunctions, ca
from karush.interfaces.nl.expressions import Expression
from karush.model.qp import QP
from karush.model.result import Result
from karush.model.status import Status
from karush.nlp.registry import METHODS as NLP_METHODS
from karush.nlp.solver import NLPSolver
from karush.qp.solver import QPSolver
from karush.qp.strategies import registry as qp_methods
from karush.solving.options import one_of
from karush_kernels.compiler import Floats


@dataclass(eq=False)
class NlModel:
    """Optimise objective(x) + q'x subject to l <= rows(x) + Ax <= u and lb <= x <= ub."""

    x: Any
    objective: Expression
    rows: list[Expression]
    q: Floats
    A: Any
    limits: dict[str, Floats]
    x0: Floats
    duals: Floats  # A guess, as the objective's derivatives in the bounds.
    negated: bool
    source: FilePath
    segment_lines: dict[str, int]
    warning: str | None = None  # What the user should check in a file that could be read.
    row_names: tuple[str, ...] | None = None
    column_names: tuple[str, ...] | None = None

    @property
    def sign(self) -> float:
        """The factor that makes the objective one to minimise."""
        return -1.0 if self.negated else 1.0

    def _stacked_rows(self) -> Any:
        return ca.vertcat(ca.SX(0, 1), *(row.value for row in self.rows))

    def _check_finite(self, coefficients: Floats, A: Any, offset: Floats) -> None:
        def refuse(segment: str, cause: str) -> NoReturn:
            raise FormatError(self.source, self.segment_lines[segment], cause)

        def constraint(i: int) -> str:
            return f"constraint {self.row_names[i] if self.row_names else i}"

        for i in np.flatnonzero(~np.isfinite(offset))[:1]:
            refuse(f"C{i}", f"{constraint(i)} has a constant term of {offset[i]}")
        for k in np.flatnonzero(~np.isfinite(A.data))[:1]:
            i = A.indices[k]
            refuse(f"C{i}", f"{constraint(i)} has a coefficient of {A.data[k]}")
        for value in coefficients[~np.isfinite(coefficients)][:1]:
            refuse("O0", f"the objective has a coefficient of {value}")

    def _as_qp(self) -> QP:
        x, f, g = self.x, self.objective.value, self._stacked_rows()
        parts = [f, lower_hessian(f, x), ca.gradient(f, x), g, sparse_jacobian(g, x)]
        constant, lower, q, offset, A = ca.Function("parts", [x], parts)(0)
        offset, constant = offset.full().ravel(), float(constant)
        with np.errstate(over="ignore", invalid="ignore"):
            lower = sp.csc_array(lower.sparse())
            P, q = lower + sp.tril(lower, -1).T, self.q + q.full().ravel()
            A = self.A + sp.csc_array(A.sparse())
            moved = {side: self.limits[side] - offset for side in "lu"}
        self._check_finite(np.r_[P.data, q, constant], A, offset)
        names: dict[str, Any] = {"row_names": self.row_names, "column_names": self.column_names}
        others = self.limits | moved | names
        return QP(self.sign * P, self.sign * q, A=A, constant=self.sign * constant, **others)

    def _nlp_solver(self, method: str, options: dict[str, Any]) -> NLPSolver:
        x, A = self.x, self.A
        pattern = ca.Sparsity(*A.shape, A.indptr.tolist(), A.indices.tolist())
        f = self.sign * (self.objective.value + ca.dot(ca.DM(self.q), x))
        rows, linear = self._stacked_rows(), ca.DM(pattern, A.data.tolist())
        g = rows + ca.mtimes(linear, x)
        # A needs no differentiating, which would take a sweep for each of its colours.
        jacobian = sparse_jacobian(rows, x) + linear
        nlp = CasadiFunctions({"x": x, "f": f, "g": g}, jacobian=jacobian).nlp(self.x0, self.limits)
        solver = NLPSolver(nlp, method=method, **options)
        if self.duals.any():
            solver.warm_start(x=self.x0, y=-self.sign * self.duals)
        return solver

    def solve(self, /, method: str = "auto", **options: Any) -> Result:
        """The minimisation's result. A QP goes to the QP methods, whose verdicts are global."""
        one_of(method, "method", (*qp_methods.NAMES, *NLP_METHODS))
        quadratic = self.objective.degree <= 2 and all(row.degree <= 1 for row in self.rows)
        if quadratic and method not in NLP_METHODS:
            result = QPSolver(self._as_qp(), method=method, **options).solve()
            if method != "auto" or not result.local or result.status is Status.UNBOUNDED:
                return result
            # Which local solution is wanted, only the model's start can say.
            if options.get("time_limit") is not None:
                options["time_limit"] = np.maximum(options["time_limit"] - result.solve_time, 0.0)
        elif method != "auto" and method not in NLP_METHODS:
            choices = ", ".join(NLP_METHODS)
            raise ValueError(f"method {method!r} is for QPs. This model needs auto, {choices}")
        return self._nlp_solver(method, options).solve()
