"""The nonlinear program."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from karush.model import storage
from karush.model.arguments import (
    KeywordError,
    as_limits,
    as_vector,
    check_callable,
    finite_array,
    refuse_other_problems,
)
from karush.model.pattern import Keys
from karush.model.types import MatrixLike, VectorLike
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import INFINITE_LIMIT

SCHEMES = "forward", "central", "complex-step"
PROBE = "probe"

Function = Callable[..., Any]
Structure = tuple[Keys, Keys]


def stated_limits(value: Any, name: str, length: int, missing: float) -> Floats:
    """A checked copy, in which huge bounds are still finite."""
    if value is None:
        return np.full(length, missing)
    limits = as_limits(value, name, length).copy()
    if (missing_entries := np.isnan(limits)).any():
        raise ValueError(f"{name}[{missing_entries.argmax()}] is NaN")
    return limits


def checked_limits(value: Any, name: str, length: int, missing: float) -> Floats:
    """A copy, with bounds of 1e19 or more in size made infinite."""
    limits = stated_limits(value, name, length, missing)
    limits[np.abs(limits) >= INFINITE_LIMIT] *= np.inf
    return limits


def effective_limits(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Copies, with -1e19 or less below and 1e19 or more above made infinite, but in an equality."""
    apart = lower != upper
    return (
        np.where(apart & (lower <= -INFINITE_LIMIT), -np.inf, lower),
        np.where(apart & (upper >= INFINITE_LIMIT), np.inf, upper),
    )


def _checked_derivative(value: Any, name: str) -> Function | bool | str:
    if value is None or value is False:
        return SCHEMES[0]
    if value is True or callable(value) or (isinstance(value, str) and value in SCHEMES):
        return value
    choices = ", ".join(map(repr, SCHEMES))
    raise ValueError(f"{name} must be callable, True, None or one of {choices}, not {value!r}")


def _indices(value: Any, name: str, stop: int | None) -> Keys:
    numbers = as_vector(value, name)
    fits = (numbers >= 0) & (numbers < (2**31 if stop is None else stop))
    for k in np.flatnonzero(~fits | (numbers != np.floor(numbers)))[:1]:
        span = "of at least 0" if stop is None else f"from 0 to {stop - 1}"
        raise ValueError(f"{name}[{k}] is {numbers[k]:g}, but must be a whole number {span}")
    return numbers.astype(np.int64)


def checked_structure(value: Any, name: str, rows: int | None, n: int) -> Structure:
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        raise ValueError(f"{name} must be a pair, (rows, columns)")
    i, j = _indices(value[0], f"{name}[0]", rows), _indices(value[1], f"{name}[1]", n)
    if len(i) != len(j):
        raise ValueError(f"{name} has {len(i)} rows, but {len(j)} columns")
    return i, j


def _checked_linear(linear: Any, n: int) -> tuple[Any, Floats, Floats]:
    if not isinstance(linear, tuple | list) or len(linear) != 3:
        raise ValueError("linear must be a triple, (A, l, u)")
    A = storage.checked_rows(linear[0], "linear's A", n)
    if (m := A.shape[0]) > 0 and linear[1] is None and linear[2] is None:
        raise ValueError("linear needs l, u or both")
    l = stated_limits(linear[1], "linear's l", m, -np.inf)
    return A, l, stated_limits(linear[2], "linear's u", m, np.inf)


class NLP:
    """A nonlinear program, for `solve_nlp` or an `NLPSolver`.

    ::

        minimise f(x)   subject to   l <= c(x) <= u,   lb <= x <= ub

    The functions must be smooth. The arrays are checked and copied, and an NLP never changes.

    Parameters
    ----------
    objective : callable
        `f(x)`, which returns a number.
    x0 : array_like
        The starting point. A solve moves it into the bounds.
    gradient : callable, True or str, optional
        A function of x; True if `objective` returns `(value, gradient)`; or the finite differences
        to take: "forward", "central" or "complex-step". Left out, it is "forward".
    constraints : callable, optional
        `c(x)`, which returns a vector. It needs `l`, `u` or both.
    jacobian : callable, True or str, optional
        The Jacobian of c, with the same choices as `gradient`. Without `jacobian_structure`, the
        function returns a dense or sparse matrix, whose pattern may change between calls.
    hessian : callable, optional
        `hessian(x, y, obj_factor)`, the Hessian of `obj_factor * f + y'c`. Without
        `hessian_structure`, it returns the whole symmetric matrix, dense or sparse, whose pattern
        may change between calls. Left out, the methods use a quasi-Newton model.
    l, u : float or array_like, optional
        The constraints' bounds. An equality has `l == u`. If neither is a vector, the solver counts
        the constraints by calling them at the start.
    lb, ub : float or array_like, optional
        The variables' bounds.
    linear : tuple, optional
        `(A, l, u)`, for more constraints `l <= Ax <= u`. They follow those of c in a result's `y`,
        `constraints` and `working_set`.
    parameters : array_like, optional
        Numbers that every function gets as its last argument, as in `f(x, p)` and
        `hessian(x, y, obj_factor, p)`. `NLPSolver.update` replaces them.
    jacobian_structure : tuple or "probe", optional
        `(rows, columns)` of the Jacobian's entries. `jacobian` then returns their values as a
        vector, and duplicates add up. Differences use it to move many variables in one call, and
        with "probe" they find it themselves.
    hessian_structure : tuple, optional
        The same for the lower triangle of the Hessian.
    hessian_blocks : array_like of int, optional
        A block number for each variable, such that no second derivative joins two blocks. A
        quasi-Newton model then keeps a small matrix for each block.
    x_scale : float or array_like, optional
        Each variable's typical size, from 1e-100 to 1e100. Left out, the solver finds the sizes.

    Attributes
    ----------
    n : int
        The number of variables.
    x0, lb, ub : ndarray
        Copies of the starting point and of the variables' bounds.

    Raises
    ------
    ValueError
        For bad data. The message names the argument and the entry.

    Notes
    -----
    A bound that is left out is infinite. So is one of 1e19 or more in size, except in an equality,
    and a solve whose answer would violate such a bound raises a `ValueError`.

    The objective and each constraint may be in any units, with derivatives from about 1e-100 to
    1e100. The methods scale them by their gradients, and test the problem as you gave it.

    Your functions can rely on the following.

    - Each call gets a float64 array of its own. The function may change it, and may reuse the
      array that it returns.
    - No function is called outside `lb` and `ub`, nor twice at one point with the same parameters.
      The solver remembers about 64 MB of points, but only the last value of `hessian`.
    - A NaN or an infinity at a trial point, or an `OverflowError` in a value, shortens the step.
      At a start on a bound, it moves the start 1% inside. If that fails too, the status is
      `evaluation_error`, and the message names the function and the entry.
    - A wrong shape, or one triangle for the whole Hessian, raises a `ValueError` that names the
      function.
    - The searches for typical sizes and for a way down from a saddle try distant points within the
      bounds. There, an `ArithmeticError` or a `ValueError` counts as a missing value.
    - Any other exception comes out of the solve untouched. An `NLPSolver` keeps its last iterate,
      so `solve()` goes on from there, and `solve(max_iter=0)` gives the best point so far.

    Examples
    --------
    The cylindrical can of least surface that holds a litre, with its radius and height in cm:

    >>> import numpy as np
    >>> import karush
    >>> can = karush.NLP(
    ...     lambda x: 2 * np.pi * x[0] * (x[0] + x[1]),
    ...     [4, 15],
    ...     constraints=lambda x: np.pi * x[0] ** 2 * x[1],
    ...     l=1000,
    ...     lb=0,
    ... )
    >>> karush.solve_nlp(can).x.round(2)
    array([ 5.42, 10.84])
    """

    def __init__(
        self,
        objective: Function,
        x0: VectorLike,
        *,
        gradient: Function | bool | str | None = None,
        constraints: Function | None = None,
        jacobian: Function | bool | str | None = None,
        hessian: Function | None = None,
        l: VectorLike | None = None,
        u: VectorLike | None = None,
        lb: VectorLike | None = None,
        ub: VectorLike | None = None,
        linear: tuple[MatrixLike, VectorLike | None, VectorLike | None] | None = None,
        parameters: VectorLike | None = None,
        jacobian_structure: tuple[VectorLike, VectorLike] | str | None = None,
        hessian_structure: tuple[VectorLike, VectorLike] | None = None,
        hessian_blocks: VectorLike | None = None,
        x_scale: VectorLike | None = None,
        **unknown: object,
    ) -> None:
        if unknown:
            refuse_other_problems(unknown)
            name = next(iter(unknown))
            raise KeywordError(f"NLP takes no argument {name}=; options go to a solver")
        check_callable(objective, "objective")
        self._x0 = finite_array(as_vector(x0, "x0"), "x0")
        if (n := self.n) == 0:
            raise ValueError("x0 is empty, but a problem needs a variable")
        self._objective = objective
        self._gradient = _checked_derivative(gradient, "gradient")
        self._jacobian = _checked_derivative(jacobian, "jacobian")
        self._stated_lb = stated_limits(lb, "lb", n, -np.inf)
        self._stated_ub = stated_limits(ub, "ub", n, np.inf)
        self._lb, self._ub = effective_limits(self._stated_lb, self._stated_ub)
        self._linear = None if linear is None else _checked_linear(linear, n)
        self._parameters = None if parameters is None else finite_array(parameters, "parameters")
        self._take_constraints(constraints, l, u, jacobian, jacobian_structure)
        self._take_hessian(hessian, hessian_structure, hessian_blocks)
        self._scale, self._scale_is_given = np.ones(n), np.full(n, x_scale is not None)
        if x_scale is not None:
            self._scale = finite_array(as_limits(x_scale, "x_scale", n), "x_scale")
            for j in np.flatnonzero((self._scale < 1e-100) | (self._scale > 1e100))[:1]:
                raise ValueError(
                    f"x_scale[{j}] is {self._scale[j]}, but must be in [1e-100, 1e100]"
                )

    def _take_constraints(
        self, function: Any, l: Any, u: Any, jacobian: Any, structure: Any
    ) -> None:
        self._constraints = function
        self._m: int | None = 0  # None while both l and u are scalars.
        self._jacobian_structure: Structure | str | None = None
        if function is None:
            given = {"l": l, "u": u, "jacobian": jacobian, "jacobian_structure": structure}
            for name, value in given.items():
                if value is not None and not (name in "lu" and np.size(value) == 0):
                    raise ValueError(f"{name} is given, but there are no constraints")
            l = u = None
        else:
            check_callable(function, "constraints")
            if l is None and u is None:
                raise ValueError("constraints needs l, u or both: c(x) = 0 is l=0, u=0")
            vectors = (as_vector(v, k) for k, v in (("l", l), ("u", u)) if not _is_scalar(v))
            self._m = next(map(len, vectors), None)
        length = 1 if self._m is None else self._m
        self._l = stated_limits(l, "l", length, -np.inf)
        self._u = stated_limits(u, "u", length, np.inf)
        if isinstance(structure, str) and structure == PROBE:
            if not isinstance(self._jacobian, str):
                raise ValueError("jacobian_structure='probe' is for a jacobian by differences")
            self._jacobian_structure = PROBE
        elif structure is not None:
            name = "jacobian_structure"
            self._jacobian_structure = checked_structure(structure, name, self._m, self.n)

    @property
    def _has_true_hessian(self) -> bool:
        """An approximate one steers the steps, but has no part in verdicts or sensitivities."""
        return self._hessian is not None and not self._hessian_is_approximate

    def _take_hessian(self, function: Any, structure: Any, blocks: Any) -> None:
        self._hessian, self._hessian_is_approximate = function, False
        self._hessian_structure: Structure | None = None
        self._blocks: Keys | None = None
        if function is not None:
            check_callable(function, "hessian")
        if structure is not None:
            if function is None:
                raise ValueError("hessian_structure is given, but there is no hessian")
            i, j = checked_structure(structure, "hessian_structure", self.n, self.n)
            self._hessian_structure = i, j
            for k in np.flatnonzero(i < j)[:1]:
                raise ValueError(
                    f"hessian_structure must be the lower triangle, but has ({i[k]}, {j[k]})"
                )
        if blocks is not None:
            name = "hessian_blocks"
            self._blocks = _indices(as_vector(blocks, name, self.n), name, None)

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self._x0)

    @property
    def x0(self) -> Floats:
        return self._x0.copy()

    @property
    def lb(self) -> Floats:
        return self._lb.copy()

    @property
    def ub(self) -> Floats:
        return self._ub.copy()

    def __repr__(self) -> str:
        rows = "some" if self._m is None else self._m
        linear = 0 if self._linear is None else len(self._linear[1])
        return f"NLP({self.n} variables, {rows} nonlinear and {linear} linear constraints)"


def _is_scalar(value: Any) -> bool:
    return value is None or np.isscalar(value) or getattr(value, "shape", None) == ()


def check_is_nlp(nlp: Any) -> None:
    if not isinstance(nlp, NLP):
        raise TypeError(f"nlp must be a karush.NLP, not a {type(nlp).__name__}")
