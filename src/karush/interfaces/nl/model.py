"""What an .nl file states, and its solution as a QP or an NLP."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.sparse as sp

from karush.formats.files import FilePath, FormatError
from karush.interfaces.casadi.derivatives import lower_hessian, sparse_jacobian
from karush.interfaces.casadi.functions import CasadiFunctions, ca
from karush.interfaces.ipopt_options import Options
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

SUFFIXES = "scaling_factor", "ipopt_zL_in", "ipopt_zU_in"  # Those of variables that are used.


class _Solved(NamedTuple):
    """An NLP solver at its optimum, and what it was made from."""

    solver: NLPSolver
    result: Result
    settings: dict[str, Any]
    x_scale: Floats
    hessian_model: object


@dataclass(eq=False)
class NlModel:
    """Optimise objective(x, p) + q'x subject to l <= rows(x, p) + (A + B(p)) x <= u, lb <= x <= ub.

    The derivatives are made once. Between solves, the values of p, the limits, the sense, the
    guesses and the scaling factors may be replaced.
    """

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
    segment_lines: dict[str, int | None] = field(default_factory=dict)
    suffixes: dict[str, Floats] = field(default_factory=dict)  # Of SUFFIXES. A missing entry is 0.
    p: Any = field(default_factory=lambda: ca.SX(0, 1))
    parameters: Floats = field(default_factory=lambda: np.empty(0))
    B: Any = None
    ampl_options: tuple[str, ...] = ()  # What the first line holds, for the .sol file to repeat.
    warning: str | None = None  # What the user should check in a file that could be read.
    row_names: tuple[str, ...] | None = None
    column_names: tuple[str, ...] | None = None
    _ipopt: Options = field(default_factory=Options)
    _functions: dict[float, CasadiFunctions] = field(default_factory=dict)
    _solved: _Solved | None = None

    @property
    def sign(self) -> float:
        """The factor that makes the objective one to minimise."""
        return -self._ipopt.sign if self.negated else self._ipopt.sign

    def follow(self, options: Options) -> None:
        """Take those of Ipopt's options that change the problem, and not the solver."""
        self._ipopt = options

    def stated_multipliers(self, result: Result) -> dict[str, Floats]:
        """The stated objective's derivatives in the bounds, by the names of their suffixes."""
        z = result.z
        parts = result.y, z, np.minimum(z, 0.0), np.maximum(z, 0.0)
        names = "dual", "rc", "ipopt_zL_out", "ipopt_zU_out"
        return {name: 0.0 - self.sign * part for name, part in zip(names, parts, strict=True)}

    def _varying(self) -> Any:
        return ca.SX(*self.A.shape) if self.B is None else self.B

    def _stacked_rows(self) -> Any:
        return ca.vertcat(ca.SX(0, 1), *(row.value for row in self.rows))

    def _check_finite(self, coefficients: Floats, A: Any, offset: Floats) -> None:
        def refuse(segment: str, cause: str) -> NoReturn:
            raise FormatError(self.source, self.segment_lines.get(segment), cause)

        def constraint(i: int) -> str:
            return f"constraint {self.row_names[i] if self.row_names else i}"

        for i in np.flatnonzero(~np.isfinite(offset))[:1]:
            refuse(f"C{i}", f"{constraint(i)} has a constant term of {offset[i]}")
        for k in np.flatnonzero(~np.isfinite(A.data))[:1]:
            i = A.indices[k]
            refuse(f"C{i}", f"{constraint(i)} has a coefficient of {A.data[k]}")
        for value in coefficients[~np.isfinite(coefficients)][:1]:
            refuse("O0", f"the objective has a coefficient of {value}")

    @cached_property
    def _qp_parts(self) -> Any:
        x, p, f, g = self.x, self.p, self.objective.value, self._stacked_rows()
        jacobian = sparse_jacobian(g, x, p) + self._varying()
        parts = [f, lower_hessian(f, x, p), ca.gradient(f, x), g, jacobian]
        return ca.Function("parts", [x, p], parts)

    def _as_qp(self) -> QP:
        constant, lower, q, offset, A = self._qp_parts(0, self.parameters.tolist())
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

    def _nlp_functions(self) -> CasadiFunctions:
        if (key := self.sign) not in self._functions:
            x, p, A = self.x, self.p, self.A
            pattern = ca.Sparsity(*A.shape, A.indptr.tolist(), A.indices.tolist())
            f = self.sign * (self.objective.value + ca.dot(ca.DM(self.q), x))
            rows, linear = self._stacked_rows(), ca.DM(pattern, A.data.tolist()) + self._varying()
            # A needs no differentiating, which would take a sweep for each of its colours.
            jacobian = sparse_jacobian(rows, x, p) + linear
            problem = {"x": x, "p": p, "f": f, "g": rows + ca.mtimes(linear, x)}
            functions = CasadiFunctions(problem, jacobian=jacobian)
            self._functions, self._solved = {key: functions}, None
        self._functions[key].p[:] = self.parameters
        return self._functions[key]

    def _suffix(self, name: str) -> Floats:
        return self.suffixes.get(name, np.zeros(len(self.x0)))

    def _x_scale(self) -> Floats:
        """The typical sizes that the scaling factors give, with 0 for one that is not given."""
        factors, sizes = np.abs(self._suffix("scaling_factor")), np.zeros(len(self.x0))
        if self._ipopt.get("nlp_scaling_method", "user-scaling") == "user-scaling":
            for j in np.flatnonzero((factors != 0) & ~((factors >= 1e-100) & (factors <= 1e100))):
                name = self.column_names[j] if self.column_names else f"variable {j}"
                raise ValueError(f"{name}'s scaling_factor must be from 1e-100 to 1e100 in size")
            np.divide(1.0, factors, out=sizes, where=factors != 0)
        return sizes

    def _multiplier_guess(self) -> dict[str, Floats]:
        if self._ipopt.get("warm_start_init_point") == "no":
            return {}
        stated = {"y": self.duals, "z": self._suffix("ipopt_zL_in") + self._suffix("ipopt_zU_in")}
        return {name: -self.sign * guess for name, guess in stated.items() if guess.any()}

    def _solve_nlp(self, settings: dict[str, Any]) -> Result:
        functions, x_scale, guess = self._nlp_functions(), self._x_scale(), self._multiplier_guess()
        last, self._solved, model = self._solved, None, self._ipopt.hessian_model
        if (
            last is not None
            and (last.settings, last.hessian_model) == (settings, model)
            and np.array_equal(last.result.x, self.x0)
            and np.array_equal(last.x_scale, x_scale)
            and self._ipopt.get("warm_start_init_point") != "no"
        ):
            solver = last.solver
            solver.update(parameters=(), **self.limits)
            if all(np.array_equal(guess[name], getattr(last.result, name)) for name in guess):
                guess = {}
        else:  # From another start, nothing that an earlier solve has learnt is a guide.
            nlp = functions.nlp(self.x0, self.limits, np.where(x_scale > 0, x_scale, 1.0), model)
            nlp._scale_is_given = x_scale > 0
            solver = NLPSolver(nlp, **settings)
        if guess:
            solver.warm_start(x=self.x0, y=guess.get("y"), z=guess.get("z"))
        with functions.interrupts.watched():
            result = solver.solve()
        if result.success:
            self._solved = _Solved(solver, result, settings, x_scale, model)
        return result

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
        return self._solve_nlp(options | {"method": method})
