"""Dense QPs of one shape, given as arrays with or without a leading batch axis."""

from typing import Any

import numpy as np

from karush.model.qp import QP
from karush.model.storage import stored_arrays
from karush_kernels.batch.stack import ARGUMENTS, Pattern, Stack
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem

AXES = {"P": 2, "q": 1, "A": 2, "l": 1, "u": 1, "lb": 1, "ub": 1}  # Without the batch's.


def _of_one_qp(name: str, array: Floats) -> Any:
    """One bound stands for all the constraints, or all the variables."""
    return array[0] if name != "q" and array.shape == (1,) else array


class StackedData:
    """A copy of the data, in `stack`. Only the shapes are checked here.

    Each of `arrays` has a batch axis, of length 1 if all the entries share it.
    """

    def __init__(self, given: dict[str, Floats]) -> None:
        sizes = {name: len(array) for name, array in given.items() if array.ndim > AXES[name]}
        if len(lengths := set(sizes.values()) - {1}) > 1:
            found = ", ".join(f"{name} has {size}" for name, size in sizes.items())
            raise ValueError(f"the batch sizes differ: {found}")
        self.is_batched, self.count = bool(sizes), max(lengths, default=1)
        arrays = {name: a[(None,) * (AXES[name] + 1 - a.ndim)] for name, a in given.items()}
        self.n = n = arrays["q"].shape[1]
        if "P" in arrays and arrays["P"].shape[1:] != (n, n):
            raise ValueError(f"P has the shape {given['P'].shape}, but q has {n} variables")
        self.template = _template(arrays)
        self.m = self.template.m
        self.cycles = 1e4 + (n + 20.0) * (n * n + 2 * self.template.entries)  # Of one solve.
        self._store(arrays)

    def _store(self, arrays: dict[str, Floats]) -> None:
        n, m, count = self.n, self.m, self.count
        whole = {"P": (n, n), "A": (m, n), "q": (n,), "lb": (n,), "ub": (n,), "l": (m,), "u": (m,)}
        arrays = {name: np.broadcast_to(a, (len(a), *whole[name])) for name, a in arrays.items()}
        values = sum(array.size for array in arrays.values())
        self.stack = stack = Stack(n, m, count, values, count * n, count * (n + m))
        stack.pattern = _pattern_of(self.template)
        self.arrays, start = {}, 0
        for name, array in arrays.items():
            k, length = ARGUMENTS.index(name), array[:1].size
            stack.start[k], stack.length[k] = start, length
            stack.stride[k] = length if len(array) > 1 else 0
            self.arrays[name] = stack.data[start : start + array.size].reshape(array.shape)
            self.arrays[name][...] = array
            start += array.size

    def qp(self, k: int) -> QP:
        """Entry k. This raises for bad values."""
        data: dict[str, Any] = {name: a[k % len(a)] for name, a in self.arrays.items()}
        if (P := data.pop("P", None)) is not None:
            with np.errstate(invalid="ignore"):  # QP names any entry that is not finite.
                P = P / 2 + P.T / 2
        return QP(P, **data)

    def title(self, k: int) -> str:
        return f"batch entry {k}" if self.is_batched else "the QP"


def _template(arrays: dict[str, Floats]) -> Problem:
    """A problem with a 1 wherever any entry's matrices are not 0. This raises for bad shapes."""
    data = {
        name: (a != 0).any(axis=0) if AXES[name] == 2 else _of_one_qp(name, np.zeros(a.shape[1:]))
        for name, a in arrays.items()
    }
    P, A = data.pop("P", None), data.pop("A", None)
    P = None if P is None else (P | P.T).astype(float)
    return QP(P, A=None if A is None else A.astype(float), **data)._problem


def _pattern_of(problem: Problem) -> Pattern:
    (P_start, P_index, _), (A_start, A_index, _) = (stored_arrays(problem, name) for name in "PA")
    pattern = Pattern(problem.n, len(P_index), len(A_index))
    pattern.P_start[:], pattern.P_index[:] = P_start, P_index
    pattern.A_start[:], pattern.A_index[:] = A_start, A_index
    return pattern
