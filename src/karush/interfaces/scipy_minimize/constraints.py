"""scipy's three kinds of constraint, each read into a block of an NLP's constraints."""

import warnings
from typing import Any

import numpy as np
import scipy
import scipy.sparse as sp

from karush.interfaces.scipy_minimize.bounds import spread
from karush.interfaces.scipy_minimize.functions import Counted, derivative, floats
from karush.model.nlp import Structure
from karush_kernels.compiler import Floats

_DICT_UPPER = {"eq": 0.0, "ineq": np.inf}


class RowBlock:
    """One of the user's constraints. Its bounds are numbers if it was a dict."""

    name: str
    size: int
    rows: slice  # Among the NLP's.
    l: Any
    u: Any

    def _take_limits(self, constraint: Any) -> None:
        self.l = spread(constraint.lb, f"{self.name}.lb", self.size)
        self.u = spread(constraint.ub, f"{self.name}.ub", self.size)
        if not (sound := self.l <= self.u).all():
            i = sound.argmin()
            raise ValueError(
                f"{self.name} has the bounds ({self.l[i]}, {self.u[i]}) in row {i}, and no value "
                "lies between those"
            )


class LinearBlock(RowBlock):
    def __init__(self, constraint: Any, name: str, n: int) -> None:
        A = constraint.A
        self.name = name
        self.A = A if sp.issparse(A) else floats(A, f"{name}.A")
        if self.A.ndim != 2 or self.A.shape[1] != n:
            raise ValueError(f"{name}.A has the shape {self.A.shape}, but needs {n} columns")
        self.size = self.A.shape[0]
        self._take_limits(constraint)


class NonlinearBlock(RowBlock):
    """A nonlinear constraint. Only a call tells its size, so it keeps that value as `first`."""

    fun: Counted
    jac: Counted | str
    hess: Any = None
    hess_calls = 0
    structure: Structure | None = None

    def __init__(self, constraint: Any, name: str, start: Floats, dict_scheme: str) -> None:
        self.name = name
        if isinstance(constraint, dict):
            self._read_dict(constraint, dict_scheme)
            self._measure(start)
            return
        self.fun = Counted(constraint.fun, (), f"{name}.fun")
        self.hess = constraint.hess
        self.jac = derivative(constraint.jac, (), f"{name}.jac", "forward")
        self._measure(start)
        self._take_limits(constraint)
        if isinstance(self.jac, str) and constraint.finite_diff_jac_sparsity is not None:
            self._take_sparsity(constraint.finite_diff_jac_sparsity, len(start))

    def _read_dict(self, constraint: dict[str, Any], scheme: str) -> None:
        name, kind = self.name, constraint.get("type")
        if not isinstance(kind, str) or kind.lower() not in _DICT_UPPER:
            raise ValueError(f"{name}['type'] must be 'eq' or 'ineq', not {kind!r}")
        try:
            args = tuple(constraint.get("args", ()))
        except TypeError:
            args = (constraint["args"],)
        self.fun = Counted(constraint.get("fun"), args, f"{name}['fun']")
        self.jac = derivative(constraint.get("jac"), args, f"{name}['jac']", scheme)
        self.l, self.u = 0.0, _DICT_UPPER[kind.lower()]

    def _measure(self, start: Floats) -> None:
        value = self.fun(start.copy())
        if isinstance(value, float):
            self.first = np.array([value])
        elif _has_comparison(value):  # As 0 or 1, it would pass for an inequality that holds.
            raise ValueError(
                f"{self.fun.name} must return numbers, not a comparison: a >= b is a - b"
            )
        else:
            self.first = floats(value, f"{self.fun.name}'s value").flatten()
        self.size = len(self.first)

    def _take_sparsity(self, sparsity: Any, n: int) -> None:
        name = f"{self.name}.finite_diff_jac_sparsity"
        pattern = sparsity if sp.issparse(sparsity) else np.atleast_2d(floats(sparsity, name))
        if pattern.shape != (self.size, n):
            raise ValueError(f"{name} has the shape {pattern.shape}, but needs {(self.size, n)}")
        rows, columns = pattern.nonzero()
        self.structure = rows, columns

    def value(self, x: Any) -> Any:
        """A vector, or a number for one row, which may be the user's own. x may be complex."""
        value = self.fun(x)
        if type(value) is np.ndarray:
            if value.shape == (self.size,) and value.dtype is x.dtype:
                return value
        elif self.size == 1 and isinstance(value, float):
            return value
        name = self.fun.name
        array = np.asarray(value) if x.dtype.kind == "c" else floats(value, f"{name}'s value")
        if array.size != self.size:
            raise ValueError(f"{name} returned {array.size} values, but {self.size} at the start")
        return array.ravel()


def _has_comparison(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_comparison, value))
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_


def read_constraints(constraints: Any, start: Floats, dict_scheme: str) -> list[RowBlock]:
    """The blocks in the user's order. In the NLP, the linear ones come last."""
    linear, nonlinear = scipy.optimize.LinearConstraint, scipy.optimize.NonlinearConstraint
    if constraints is None:
        return []
    if isinstance(constraints, dict) or not np.iterable(constraints):
        constraints = (constraints,)
    blocks: list[RowBlock] = []
    for i, constraint in enumerate(constraints):
        name = f"constraints[{i}]"
        if isinstance(constraint, linear):
            blocks.append(LinearBlock(constraint, name, len(start)))
        elif isinstance(constraint, (dict, nonlinear)):
            blocks.append(NonlinearBlock(constraint, name, start, dict_scheme))
        else:
            raise TypeError(
                f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not a "
                f"{type(constraint).__name__}"
            )
        if np.count_nonzero(getattr(constraint, "keep_feasible", False)):
            message = f"{name}.keep_feasible is ignored: only the bounds hold at every point."
            warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=3)
    row = 0
    for kind in NonlinearBlock, LinearBlock:
        for block in blocks:
            if type(block) is kind:
                block.rows = slice(row, row := row + block.size)
    return blocks
