"""The Lagrangian's Hessian, as the sum of the objective's and each constraint's."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import scipy.sparse as sp

from karush.interfaces.scipy_minimize.bounds import StartBox
from karush.interfaces.scipy_minimize.constraints import NonlinearBlock
from karush.interfaces.scipy_minimize.functions import (
    SCHEMES,
    Counted,
    Objective,
    Remembered,
    matrix,
)
from karush.model.arguments import check_callable
from karush.nlp import deadline
from karush.nlp.evaluation import returns
from karush.nlp.evaluation.differences import Differences, Estimated, Site
from karush_kernels.compiler import Floats

_MOST_DENSE = 200  # Beyond this many variables, products are gathered into a sparse matrix.


def _is_given(hess: Any, name: str, jac: Any) -> bool:
    """Whether `hess` leads to a matrix, rather than asking for a quasi-Newton model."""
    if hess is None or isinstance(hess, scipy.optimize.HessianUpdateStrategy):
        return False
    if isinstance(hess, type) and issubclass(hess, scipy.optimize.HessianUpdateStrategy):
        raise ValueError(f"{name} is the class {hess.__name__}; give {hess.__name__}() instead")
    if callable(hess):
        return True
    if not isinstance(hess, str) or hess not in SCHEMES:
        raise ValueError(
            f"{name} must be callable, None, '2-point', '3-point', 'cs' or a "
            f"HessianUpdateStrategy, not {hess!r}"
        )
    if isinstance(jac, str):
        raise ValueError(
            f"{name}={hess!r} takes differences of jac, which is itself by differences. Give jac "
            f"as a function, or leave {name} out for a quasi-Newton model"
        )
    return True


def all_given(objective: Objective, hess: Any, hessp: Any, blocks: list[NonlinearBlock]) -> bool:
    if hessp is not None:
        check_callable(hessp, "hessp")
    given = _is_given(hess, "hess", objective.jac) or (hess is None and hessp is not None)
    for block in blocks:
        given &= block.hess is not None and _is_given(block.hess, f"{block.name}.hess", block.jac)
    return given


class LagrangianHessian(Estimated):
    """The sum of the Hessians. Derivatives that it differences are made to remember values."""

    def __init__(
        self,
        objective: Objective,
        hess: Any,
        hessp: Any,
        blocks: list[NonlinearBlock],
        box: StartBox,
    ) -> None:
        self._objective, self._hess, self._hessp, self._blocks = objective, hess, hessp, blocks
        self._bounds = box[1:]
        self._n = len(box.start)
        self._sizes: Floats | None = None  # The solver's, at the point of the present call.
        self._of_objective = Remembered(Counted(self._find_objective_part, (), "hess"))
        if isinstance(hess, str):
            if isinstance(objective.jac, Counted):
                objective.jac = Remembered(objective.jac)
            else:
                objective.fun = Remembered(objective.fun)
        for block in blocks:
            if isinstance(block.hess, str) and isinstance(block.jac, Counted):
                block.jac = Remembered(block.jac)

    def __call__(self, x: Floats, y: Floats, obj_factor: float) -> Any:
        total = obj_factor * self._of_objective(x) if obj_factor else None
        for block in self._blocks:
            part = self._constraint_part(block, x, y[block.rows])
            total = part.copy() if total is None else total + part
        return sp.csc_array((self._n, self._n)) if total is None else total

    def within(self, x: Floats, bounds: tuple[Floats, Floats], sizes: Floats, *data: Any) -> Any:
        self._sizes = sizes
        return self(x, *data)

    def _find_objective_part(self, x: Floats) -> Any:
        hess, args = self._hess, self._objective.args
        self._objective.hess_calls += 1
        if isinstance(hess, str):
            return self._by_differences(hess, self._gradient, x, "jac")
        if hess is None:
            return self._by_products(lambda p: self._hessp(x.copy(), p, *args), "hessp")
        return self._read(hess(x.copy(), *args), "hess")

    def _gradient(self, x: Any) -> Any:
        jac = self._objective.jac
        if isinstance(jac, Counted):
            return jac(x)
        return returns.pair(self._objective.fun(x), "fun", "jac")[1]

    def _constraint_part(self, block: NonlinearBlock, x: Floats, v: Floats) -> Any:
        block.hess_calls += 1
        if not isinstance(block.hess, str):
            return self._read(block.hess(x.copy(), v.copy()), f"{block.name}.hess")
        jac = block.jac
        assert isinstance(jac, Counted)

        def weighted_gradient(point: Any) -> Any:
            J = jac(point)
            return v @ (J if sp.issparse(J) else np.asarray(J)).reshape(len(v), self._n)

        return self._by_differences(block.hess, weighted_gradient, x, jac.name)

    def _read(self, value: Any, name: str) -> Any:
        if hasattr(value, "matvec"):
            if value.shape != (needed := (self._n, self._n)):
                raise ValueError(f"{name} must return the shape {needed}, not {value.shape}")
            return self._by_products(value.matvec, name)
        found = matrix(value, name, self._n, self._n)
        # A sparse matrix plus an array would be an np.matrix, where a sparse array gives an array.
        return found if type(found) is np.ndarray else sp.csc_array(found)

    def _by_products(self, product: Callable[[Floats], Any], name: str) -> Any:
        n = self._n

        def column_of(j: int) -> Floats:
            deadline.check()
            return returns.vector(product(np.eye(1, n, j)[0]), name, n)

        if n <= _MOST_DENSE:
            return np.array([column_of(j) for j in range(n)]).T
        rows, values = [], []
        for column in map(column_of, range(n)):
            rows.append(np.flatnonzero(column))
            values.append(column[rows[-1]])
        pointers = np.cumsum([0, *map(len, rows)])
        return sp.csc_array((np.concatenate(values), np.concatenate(rows), pointers), (n, n))

    def _by_differences(
        self, scheme: str, gradient: Callable[[Any], Any], x: Floats, name: str
    ) -> Floats:
        n = self._n

        def checked(point: Any) -> Any:
            deadline.check()
            read = returns.complex_vector if point.dtype.kind == "c" else returns.vector
            return read(gradient(point), name, n)

        site = Site(checked, x, checked(x.copy()), self._bounds)
        found = Differences(SCHEMES[scheme], n, np.ones(n)).estimate_for_sizes(site, self._sizes)
        H = found.values.reshape(n, n)
        return 0.5 * (H + H.T)
