"""Each QP solver behind the same calls.

The constructor and `translate` put data in the solver's own form, and `answer` puts the result in
karush's. Only `set_up`, `solve` and `resolve` are timed.
"""

from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

import karush

from .qps import Data, Tolerance

Step = dict[str, np.ndarray]  # New values for any of P, q, A, l and u.
HUGE = 1e30  # Infinity, for the solvers that want a number.


class Answer(NamedTuple):
    status: str
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    iterations: int


class Solver(Protocol):
    def set_up(self) -> None: ...
    def solve(self) -> None: ...
    def translate(self, step: Step) -> dict[str, np.ndarray]: ...
    def resolve(self, change: dict[str, np.ndarray]) -> None: ...
    def answer(self) -> Answer: ...


def _relative(tolerance: Tolerance) -> float:
    return tolerance.size if tolerance.relative else 0.0


def _dense(matrix: Any, order: str) -> np.ndarray:
    return np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix, order=order)


class Karush:
    def __init__(self, data: Data, tolerance: Tolerance, variant: str) -> None:
        self.data = data._asdict()
        self.options: dict[str, Any] = {
            "method": variant or "auto",
            "eps_abs": tolerance.size,
            "eps_rel": _relative(tolerance),
        }

    def set_up(self) -> None:
        self.solver = karush.QPSolver(karush.QP(**self.data), **self.options)

    def solve(self) -> None:
        self.result = self.solver.solve()

    def translate(self, step: Step) -> Step:
        return step

    def resolve(self, change: Step) -> None:
        self.solver.update(**change)
        self.result = self.solver.solve()

    def answer(self) -> Answer:
        result = self.result
        return Answer(str(result.status), result.x, result.y, result.z, result.iterations)


class Piqp:
    def __init__(self, data: Data, tolerance: Tolerance, variant: str) -> None:
        import piqp

        self.is_dense, self.equal = variant == "dense", data.l == data.u
        self.solver = piqp.DenseSolver() if self.is_dense else piqp.SparseSolver()
        settings = self.solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = tolerance.size
        settings.eps_rel = settings.eps_duality_gap_rel = _relative(tolerance)
        if variant == "multistage":
            settings.kkt_solver = piqp.KKTSolver.sparse_multistage
        self.data = self.translate(data._asdict()) | {"x_l": data.lb, "x_u": data.ub}

    def set_up(self) -> None:
        self.solver.setup(**self.data)

    def solve(self) -> None:
        self.status = self.solver.solve()

    def translate(self, step: Step) -> Step:
        parts = ("c", "q", ...), ("b", "u", self.equal), ("h_l", "l", ~self.equal)
        parts += (("h_u", "u", ~self.equal),)
        matrices = ("P", "P", slice(None)), ("A", "A", self.equal), ("G", "A", ~self.equal)
        convert = partial(_dense, order="F") if self.is_dense else sp.csc_matrix
        return {own: step[name][rows] for own, name, rows in parts if name in step} | {
            own: convert(step[name][rows]) for own, name, rows in matrices if name in step
        }

    def resolve(self, change: Step) -> None:
        self.solver.update(**change)
        self.status = self.solver.solve()

    def answer(self) -> Answer:
        result, y = self.solver.result, np.empty(len(self.equal))
        y[self.equal], y[~self.equal] = result.y, result.z_u - result.z_l
        names = {
            "SOLVED": "optimal",
            "PRIMAL_INFEASIBLE": "infeasible",
            "DUAL_INFEASIBLE": "unbounded",
        }
        name = self.status.name.removeprefix("PIQP_")
        z = result.z_bu - result.z_bl
        return Answer(names.get(name, name.lower()), result.x.copy(), y, z, result.info.iter)


class Osqp:
    """OSQP has no bounds, so each bounded variable gets a row."""

    def __init__(self, data: Data, tolerance: Tolerance, variant: str) -> None:
        import osqp

        self.solver, self.data = osqp.OSQP(), data
        self.bounded = np.isfinite(data.lb) | np.isfinite(data.ub)
        bounds = sp.eye_array(len(data.q), format="csr")[self.bounded]
        self.arguments = self.translate({"q": data.q, "l": data.l, "u": data.u}) | {
            "P": sp.csc_matrix(sp.triu(data.P)),
            "A": sp.csc_matrix(sp.vstack([data.A, bounds])),
            "eps_abs": tolerance.size,
            "eps_rel": _relative(tolerance),
            "max_iter": 10**6,
            "verbose": False,
        }

    def set_up(self) -> None:
        self.solver.setup(**self.arguments)

    def solve(self) -> None:
        self.result = self.solver.solve(raise_error=False)

    def translate(self, step: Step) -> Step:
        more = {"q": [], "l": self.data.lb[self.bounded], "u": self.data.ub[self.bounded]}
        if not step.keys() <= more.keys():
            raise ValueError("OSQP is measured with fixed matrices only")
        return {name: np.r_[values, more[name]] for name, values in step.items()}

    def resolve(self, change: Step) -> None:
        self.solver.update(**change)
        self.result = self.solver.solve(raise_error=False)

    def answer(self) -> Answer:
        result, z = self.result, np.zeros(len(self.bounded))
        y, z[self.bounded] = np.split(np.array(result.y, dtype=float), [len(self.data.l)])
        names = {
            "solved": "optimal",
            "primal infeasible": "infeasible",
            "dual infeasible": "unbounded",
        }
        status = names.get(result.info.status, result.info.status)
        return Answer(status, np.array(result.x, dtype=float), y, z, result.info.iter)


class Daqp:
    """DAQP takes dense matrices, and its bounds, if there are any, before its rows."""

    EQUALITY = 5

    def __init__(self, data: Data, tolerance: Tolerance, variant: str) -> None:
        import daqp

        self.solver, self.data, self.tolerance = daqp.Model(), data, tolerance
        self.bounds = len(data.q) if np.isfinite(np.r_[data.lb, data.ub]).any() else 0
        self.arguments = self.translate(data._asdict())
        equal = self.arguments["blower"] == self.arguments["bupper"]
        self.arguments["sense"] = (self.EQUALITY * equal).astype(np.int32)

    def set_up(self) -> None:
        self.solver.setup(**self.arguments)
        self.solver.settings = {"primal_tol": self.tolerance.size, "iter_limit": 10**6}

    def solve(self) -> None:
        self.result = self.solver.solve()

    def translate(self, step: Step) -> Step:
        parts = (
            ("f", "q", []),
            ("blower", "l", self.data.lb[: self.bounds]),
            ("bupper", "u", self.data.ub[: self.bounds]),
        )
        return {
            own: np.r_[first, step[name]].clip(-HUGE, HUGE)
            for own, name, first in parts
            if name in step
        } | {own: _dense(step[name], "C") for own, name in (("H", "P"), ("A", "A")) if name in step}

    def resolve(self, change: Step) -> None:
        self.solver.update(**change)
        self.result = self.solver.solve()

    def answer(self) -> Answer:
        x, _, flag, info = self.result
        z = np.zeros(len(x))
        z[: self.bounds], y = np.split(np.array(info["lam"]), [self.bounds])
        status = {1: "optimal", -1: "infeasible", -3: "unbounded"}.get(flag, f"flag {flag}")
        return Answer(status, np.array(x), y, z, info["iterations"])


class Highs:
    """The simplex method for an LP, and the active-set method for a QP."""

    def __init__(self, data: Data, tolerance: Tolerance, variant: str) -> None:
        import highspy

        self.solver, self.model = highspy.Highs(), highspy.HighsModel()
        options = {
            "output_flag": False,
            "threads": 1,
            "primal_feasibility_tolerance": max(tolerance.size / 10, 1e-10),
            "dual_feasibility_tolerance": max(tolerance.size / 10, 1e-10),
            "qp_regularization_value": tolerance.size / 10,
        }
        for name, value in options.items():
            self.solver.setOptionValue(name, value)
        lp, matrix = self.model.lp_, self.model.lp_.a_matrix_
        data = data._replace(P=sp.csc_array(data.P), A=sp.csc_array(data.A))
        lp.num_row_, lp.num_col_ = data.A.shape
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = data.q, data.lb, data.ub
        lp.row_lower_, lp.row_upper_ = data.l, data.u
        matrix.start_, matrix.index_, matrix.value_ = data.A.indptr, data.A.indices, data.A.data
        if data.P.nnz:
            hessian, lower = self.model.hessian_, sp.csc_array(sp.tril(data.P))
            hessian.dim_ = len(data.q)
            hessian.start_, hessian.index_, hessian.value_ = lower.indptr, lower.indices, lower.data

    def set_up(self) -> None:
        self.solver.passModel(self.model)

    def solve(self) -> None:
        self.solver.run()

    def translate(self, step: Step) -> Step:
        return step

    def resolve(self, change: Step) -> None:
        raise ValueError("HiGHS is measured on cold solves only")

    def answer(self) -> Answer:
        point, info = self.solver.getSolution(), self.solver.getInfo()
        return Answer(
            self.solver.modelStatusToString(self.solver.getModelStatus()).lower(),
            np.array(point.col_value),
            -np.array(point.row_dual),
            -np.array(point.col_dual),
            max(info.simplex_iteration_count, info.qp_iteration_count),
        )


class Clarabel:
    """Clarabel takes Gx + s = h with s in cones: the equalities, and then each finite side."""

    def __init__(self, data: Data, tolerance: Tolerance, variant: str) -> None:
        import clarabel

        lower, upper = np.r_[data.l, data.lb], np.r_[data.u, data.ub]
        equal, each = lower == upper, sp.eye_array(len(lower), format="csr")
        above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
        self.sides, self.m = sp.vstack([each[equal], each[above], -each[below]]), len(data.l)
        G = self.sides @ sp.vstack([sp.csr_array(data.A), sp.eye_array(len(data.q))])
        h = np.r_[upper[equal], upper[above], -lower[below]]
        cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(len(h) - equal.sum())]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_feas = settings.tol_gap_abs = tolerance.size
        settings.tol_gap_rel = _relative(tolerance)
        P, G = sp.csc_matrix(sp.triu(data.P)), sp.csc_matrix(G)
        self.make = partial(clarabel.DefaultSolver, P, data.q, G, h, cones, settings)

    def set_up(self) -> None:
        self.solver = self.make()

    def solve(self) -> None:
        self.result = self.solver.solve()

    def translate(self, step: Step) -> Step:
        return step

    def resolve(self, change: Step) -> None:
        raise ValueError("Clarabel is measured on cold solves only")

    def answer(self) -> Answer:
        result = self.result
        y, z = np.split(self.sides.T @ np.array(result.z), [self.m])
        names = {
            "Solved": "optimal",
            "PrimalInfeasible": "infeasible",
            "DualInfeasible": "unbounded",
        }
        status = names.get(str(result.status), str(result.status))
        return Answer(status, np.array(result.x), y, z, result.iterations)


KINDS = {
    "karush": Karush,
    "piqp": Piqp,
    "osqp": Osqp,
    "daqp": Daqp,
    "highs": Highs,
    "clarabel": Clarabel,
}


def new_solver(name: str, data: Data, tolerance: Tolerance) -> Solver:
    kind, _, variant = name.partition(":")
    return KINDS[kind](data, tolerance, variant)
