"""Small CUTEst problems, from the S2MPJ translation in optiprofiler, and a test of an answer.

S2MPJ gives each problem as a class with the groups and elements of its SIF file. Its own sums go
through sparse matrices entry by entry and would take most of a benchmark's time, so `Groups`
adds up the same elements in dense arrays.
"""

import csv
import runpy
import sys
from collections.abc import Callable, Sequence
from functools import cache
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

import karush

FEASIBLE, STATIONARY = 1e-6, 1e-4


def _library() -> Path:
    if (spec := find_spec("optiprofiler")) is None:
        raise ValueError("the CUTEst problems need optiprofiler: pip install optiprofiler")
    return Path(spec.origin).parent / "problem_libs" / "s2mpj"


@cache
def catalogue() -> dict[str, dict[str, str]]:
    """optiprofiler's facts on each problem at its default size, such as `dim` and `mcon`."""
    with (_library() / "probinfo_python.csv").open(newline="", encoding="utf-8") as file:
        return {line["problem_name"]: line for line in csv.DictReader(file)}


def hock_schittkowski() -> list[str]:
    """Those of HS1 to HS119 that S2MPJ has, without their variants."""
    return [name for number in range(1, 120) if (name := f"HS{number}") in catalogue()]


def _translation(name: str) -> Any:
    if name not in catalogue():
        raise ValueError(f"there is no CUTEst problem {name!r}")
    source = _library() / "src"
    if "s2mpjlib" not in sys.modules:  # Each problem's file imports it by this name.
        spec = spec_from_file_location("s2mpjlib", source / "s2mpjlib.py")
        spec.loader.exec_module(module := module_from_spec(spec))
        sys.modules["s2mpjlib"] = module
    sif = runpy.run_path(str(source / "python_problems" / f"{name}.py"))[name]()
    sif.getglobs()
    return sif


def _entry(sif: Any, table: str, group: int, default: Any) -> Any:
    """S2MPJ leaves out a table, its tail or an entry where the default holds."""
    entries = getattr(sif, table, ())
    return default if group >= len(entries) or entries[group] is None else entries[group]


def _number(value: Any) -> float:
    return float(np.asarray(value).item())


class Groups:
    """Some of a problem's groups. Each is g(a'x - b + w'e(x)) / scale, where e are the elements."""

    def __init__(self, sif: Any, groups: Sequence[int]) -> None:
        self._sif, groups = sif, [int(group) for group in groups]
        members = [[int(e) for e in _entry(sif, "grelt", group, ())] for group in groups]
        column = {e: k for k, e in enumerate(sorted({e for own in members for e in own}))}
        self._elements = [
            (getattr(sif, sif.elftype[e]), np.array(sif.elvar[e], int), e) for e in column
        ]
        self._outer: list[tuple[int, Callable[..., Any], int]] = []
        self._weights = np.zeros((len(groups), len(column)))
        self._linear = np.zeros((len(groups), sif.n))
        matrix = sif.A.toarray() if hasattr(sif, "A") else np.zeros((0, 0))
        for i, (group, own) in enumerate(zip(groups, members, strict=True)):
            weights = _entry(sif, "grelw", group, np.ones(len(own)))
            np.add.at(self._weights[i], [column[e] for e in own], np.array(weights, float))
            if group < len(matrix):
                self._linear[i, : matrix.shape[1]] = matrix[group]
            if (kind := _entry(sif, "grftype", group, "TRIVIAL")) != "TRIVIAL":
                self._outer.append((i, getattr(sif, kind), group))
        self._constants = np.array([_number(_entry(sif, "gconst", g, 0)) for g in groups])
        self._scales = np.array([_number(_entry(sif, "gscale", g, 1)) or 1.0 for g in groups])

    def _evaluate(self, x: np.ndarray, outputs: int) -> tuple[list[Any], np.ndarray]:
        """Each element's value and derivatives, and in rows the groups' g, g' and g''."""
        sif, column = self._sif, x[:, None]
        elements = [function(sif, outputs, column[own], e) for function, own, e in self._elements]
        values = [_number(element[0] if outputs > 1 else element) for element in elements]
        inner = self._linear @ x - self._constants + self._weights @ values
        outer = np.array([inner, np.ones_like(inner), np.zeros_like(inner)])
        for i, function, group in self._outer:
            found = function(sif, outputs, inner[i], group)
            outer[:outputs, i] = [_number(part) for part in (found if outputs > 1 else [found])]
        return elements, outer / self._scales

    def _inner_jacobian(self, elements: list[Any]) -> np.ndarray:
        gradients = np.zeros((len(elements), self._sif.n))
        for gradient, element, (_, own, _) in zip(gradients, elements, self._elements, strict=True):
            np.add.at(gradient, own, np.ravel(element[1]))
        return self._linear + self._weights @ gradients

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._evaluate(x, 1)[1][0]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        elements, (_, slopes, _) = self._evaluate(x, 2)
        return slopes[:, None] * self._inner_jacobian(elements)

    def hessian(self, x: np.ndarray, y: np.ndarray | float) -> np.ndarray:
        """That of the groups' sum, with the weights y."""
        elements, (_, slopes, curvatures) = self._evaluate(x, 3)
        inner = self._inner_jacobian(elements)
        total = inner.T @ ((y * curvatures)[:, None] * inner)
        weights = (y * slopes) @ self._weights
        for weight, element, (_, own, _) in zip(weights, elements, self._elements, strict=True):
            np.add.at(total, (own[:, None], own), weight * element[2])
        return total


class Counts(NamedTuple):
    """The number of points at which any function was evaluated, and any first derivative."""

    evaluations: int
    gradients: int


class Problem:
    """Minimise f(x) subject to l <= c(x) <= u and lb <= x <= ub. It notes where it is evaluated."""

    def __init__(self, name: str) -> None:
        sif = _translation(name)
        self._objective = Groups(sif, getattr(sif, "objgrps", ()))
        self._constraints = Groups(sif, getattr(sif, "congrps", ()))
        self._quadratic = sif.H.toarray() if hasattr(sif, "H") else np.zeros((sif.n, sif.n))
        bounds = (
            np.array(getattr(sif, side, ()), float).ravel()
            for side in ("xlower", "xupper", "clower", "cupper")
        )
        self.lb, self.ub, self.l, self.u = (
            np.where(abs(bound) < 1e20, bound, np.copysign(np.inf, bound)) for bound in bounds
        )
        self.x0 = np.array(sif.x0, float).ravel()
        self._evaluated: set[bytes] = set()
        self._differentiated: set[bytes] = set()

    def take_counts(self) -> Counts:
        """The counts since the last call."""
        counts = Counts(len(self._evaluated), len(self._differentiated))
        self._evaluated, self._differentiated = set(), set()
        return counts

    def objective(self, x: np.ndarray) -> float:
        self._evaluated.add(x.tobytes())
        return self._objective.values(x).sum() + x @ self._quadratic @ x / 2

    def constraints(self, x: np.ndarray) -> np.ndarray:
        self._evaluated.add(x.tobytes())
        return self._constraints.values(x)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self._differentiated.add(x.tobytes())
        return self._objective.jacobian(x).sum(axis=0) + self._quadratic @ x

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        self._differentiated.add(x.tobytes())
        return self._constraints.jacobian(x)

    def hessian(self, x: np.ndarray, y: np.ndarray, obj_factor: float) -> np.ndarray:
        total = self._objective.hessian(x, obj_factor) + self._constraints.hessian(x, y)
        return (total + total.T) / 2 + obj_factor * self._quadratic

    def nlp(self, hessian: bool) -> karush.NLP:
        given = {"gradient": self.gradient, "lb": self.lb, "ub": self.ub}
        if len(self.l):
            given |= {"constraints": self.constraints, "jacobian": self.jacobian}
            given |= {"l": self.l, "u": self.u}
        return karush.NLP(
            self.objective, self.x0, hessian=self.hessian if hessian else None, **given
        )

    def error(self, x: np.ndarray) -> float:
        """How far x is from a KKT point, in multiples of the tolerances. It passes at 1 or less.

        A violation is divided by max(1, |bound|), and has the tolerance FEASIBLE. The Lagrangian's
        gradient over max(1, |∇f|), and each multiplier times the distance to its bound over
        max(1, |f|), have the tolerance STATIONARY. The multipliers are those that minimise these
        two in least squares, so none of the solver's is used. The functions are evaluated in
        double precision, and the residuals are summed in extended precision.
        """
        if not np.isfinite(x).all():
            return np.inf
        f, gradient = self.objective(x), self.gradient(x)
        values, normals = np.r_[self.constraints(x), x], np.r_[self.jacobian(x), np.eye(len(x))]
        if not all(np.isfinite(part).all() for part in (f, gradient, values, normals)):
            return np.inf
        # Each finite bound becomes an inequality, value <= bound, with a multiplier >= 0.
        bounds = np.r_[self.u, self.ub, -self.l, -self.lb]
        finite = np.isfinite(bounds)
        excess = np.r_[values, -values].astype(np.longdouble)[finite] - bounds[finite]
        violation = (excess / np.maximum(1, abs(bounds[finite]))).max(initial=0)

        size = max(1, abs(gradient).max())
        matrix = np.r_[np.r_[normals, -normals][finite].T / size, np.diag(excess) / max(1, abs(f))]
        residual = np.r_[gradient / size, np.zeros_like(excess)]
        if finite.any():
            matrix /= np.where(matrix.any(axis=0), abs(matrix).max(axis=0), 1)
            steps = 100 * len(excess)
            residual += (
                matrix @ nnls(matrix.astype(float), -residual.astype(float), maxiter=steps)[0]
            )
        return float(max(violation / FEASIBLE, abs(residual).max() / STATIONARY))
