"""A stand-in for `scipy.optimize.curve_fit`."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import scipy.linalg
import scipy.sparse as sp

from karush.interfaces.scipy_fitting.arguments import read_bounds
from karush.interfaces.scipy_fitting.least_squares import least_squares
from karush.model.arguments import KeywordError, check_callable, finite_array, real_array
from karush.model.types import MatrixLike, VectorLike
from karush_kernels.compiler import Floats

_ASYMMETRY = 1e-8  # In a covariance, over the product of the two standard deviations.


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: VectorLike,
    p0: VectorLike | None = None,
    sigma: VectorLike | MatrixLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: tuple[VectorLike, VectorLike] | scipy.optimize.Bounds = (-math.inf, math.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *parameters)` to `ydata`, with scipy's arguments and results.

    It stands in for `scipy.optimize.curve_fit`, and also takes constraints.

    Parameters
    ----------
    f : callable
        The model.
    xdata : array_like or object
        The independent variable. A list, a tuple or an array becomes an array of floats, and
        anything else reaches `f` as it is.
    ydata : array_like
        The measurements.
    p0 : array_like, optional
        The starting point. Left out, it has 1, or a point within the bounds, for each parameter in
        the signature of `f`.
    sigma : float or array_like, optional
        The standard deviations of `ydata`, as a number or a vector, or its covariance matrix.
    absolute_sigma : bool, default False
        Whether `sigma` is the true size of the noise. If not, the residuals scale `pcov`.
    check_finite : bool, optional
        Whether a NaN or an infinity in the data is an error. Left out, it is one unless
        `nan_policy` is given.
    bounds : Bounds or (lb, ub), optional
        The parameters' bounds.
    method : str, optional
        As for `least_squares`.
    jac : callable or str, optional
        `jac(xdata, *parameters)`, with a column for each parameter; or "2-point", "3-point" or
        "cs" for differences.
    full_output : bool, default False
        Whether to return `infodict`, `mesg` and `ier` too.
    nan_policy : {"raise", "omit"}, optional
        "omit" drops the points that have a NaN.
    **kwargs
        More arguments of `least_squares`, such as `constraints`, `loss` and `jac_sparsity`. Of
        MINPACK's, `maxfev` stands for `max_nfev`, and `epsfcn` for the square of `diff_step`, while
        `factor` and `diag` have no effect.

    Returns
    -------
    popt : ndarray
        The parameters.
    pcov : ndarray
        Their covariance, given the active bounds and constraints.
    infodict : dict
        With `full_output`: `nfev` and `fvec`, but not MINPACK's `fjac`, `ipvt` and `qtf`.
    mesg : str
        With `full_output`: the message.
    ier : int
        With `full_output`: the status, which is 1.

    Raises
    ------
    ValueError
        For a bad argument, which it names.
    RuntimeError
        If the fit does not end as `optimal`.

    Notes
    -----
    `pcov` is the first-order estimate `s² Z (Z'J'JZ)⁻¹ Z'`, computed with dense matrices. J is the
    Jacobian of the weighted residuals, and Z's columns span the moves that keep the active bounds
    and constraints active. s² is 1 with `absolute_sigma`. Otherwise it is twice the cost, divided
    by the number of residuals less the number of Z's columns.

    An active inequality thus counts as an equality, and a parameter at a bound has no variance. A
    bound or constraint is active if the point is on it, or is nearer than its multiplier would move
    the point if it were released. Being small does not put a parameter at a bound of 0.

    If JZ is singular within the error of its derivatives, every entry is `inf`, with an
    `OptimizeWarning`. No pseudoinverse is taken. Differences for J are central, so the last digits
    differ from scipy's.

    Examples
    --------
    Michaelis–Menten kinetics, with the standard errors of its two constants:

    >>> import numpy as np
    >>> import karush
    >>> substrate = [0.5, 1, 2, 4, 8, 16]
    >>> rate = [1.9, 3.4, 5.1, 6.6, 8.1, 8.8]
    >>> popt, pcov = karush.curve_fit(lambda s, top, half: top * s / (half + s), substrate, rate)
    >>> print(popt.round(2), np.sqrt(np.diag(pcov)).round(2))
    [9.95 1.96] [0.13 0.08]
    """
    check_callable(f, "f")
    start = _start(f, p0, bounds)
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{'raise', 'omit', None}}, not {nan_policy!r}")
    is_checked = nan_policy is None if check_finite is None else check_finite
    x, y = _data(xdata, ydata, is_checked)
    spread = None if sigma is None else _sigma(sigma, y.size)
    if nan_policy is not None:
        x, y, spread = _without_nan(x, y, spread, nan_policy)
    misfit = _Misfit(f, jac, x, y, spread)
    jacobian = misfit.jacobian if callable(jac) else jac
    fit = least_squares(misfit.residuals, start, jacobian, bounds, method, **_passed_on(kwargs))
    if not fit.success:
        raise RuntimeError(f"Optimal parameters not found: {fit.message}")
    found = fit.x, fit.covariance(bool(absolute_sigma))
    details = {"nfev": fit.nfev, "fvec": fit.fun}
    return (*found, details, fit.message, fit.status) if full_output else found


def _passed_on(keywords: dict[str, Any]) -> dict[str, Any]:
    for name in "args", "kwargs":
        if name in keywords:
            raise KeywordError(f"curve_fit takes no {name}: bind them to f with functools.partial")
    if "maxfev" in keywords:  # MINPACK's, for which 0 is no limit.
        keywords.setdefault("max_nfev", keywords.pop("maxfev") or None)
    if (noise := keywords.pop("epsfcn", None)) is not None and noise > 0:
        keywords.setdefault("diff_step", math.sqrt(noise))
    for name in "factor", "diag":  # They shape MINPACK's trust region.
        keywords.pop(name, None)
    return keywords


def _start(f: Any, p0: Any, bounds: Any) -> Floats:
    if p0 is not None:
        start = np.array(real_array(p0, "p0"), ndmin=1).ravel()
        if start.size == 0:
            raise ValueError("p0 is empty, but a fit needs a parameter")
        lb, ub = read_bounds(bounds, len(start))
        for j in np.flatnonzero((finite_array(start, "p0") < lb) | (start > ub))[:1]:
            place = f"p0[{j}] is {start[j]}, not in [{lb[j]}, {ub[j]}]"
            raise ValueError(f"Initial guess is outside of provided bounds: {place}")
        return start
    try:
        kinds = [parameter.kind for parameter in inspect.signature(f).parameters.values()]
    except (TypeError, ValueError):
        kinds = []
    if (n := sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1) < 1:
        raise ValueError("p0 is needed, as f's signature does not tell the number of parameters")
    lb, ub = read_bounds(bounds, n)
    with np.errstate(invalid="ignore"):
        choices = [0.5 * lb + 0.5 * ub, lb + 1, ub - 1]
    return np.select([np.isfinite(choice) for choice in choices], choices, 1.0)


def _data(xdata: Any, ydata: Any, is_checked: bool) -> tuple[Any, Floats]:
    read = finite_array if is_checked else real_array
    y = np.atleast_1d(read(ydata, "ydata"))
    if y.size == 0:
        raise ValueError("ydata must not be empty")
    return read(xdata, "xdata") if isinstance(xdata, list | tuple | np.ndarray) else xdata, y


def _sigma(sigma: Any, m: int) -> Floats:
    spread = real_array(sigma, "sigma")
    if spread.size == 1:
        return spread.ravel()
    if spread.shape not in ((m,), (m, m)):
        raise ValueError(f"sigma has the shape {spread.shape}, but needs {(m,)} or {(m, m)}")
    return spread


def _without_nan(
    x: Any, y: Floats, spread: Floats | None, policy: str
) -> tuple[Any, Floats, Floats | None]:
    """The points run along the last axis."""
    x = real_array(x, "xdata")
    for name, data in ("xdata", x), ("ydata", y):
        if policy == "raise" and np.isnan(data).any():
            raise ValueError(f"The input contains nan values, in {name}")
    if not (np.isnan(x).any() or np.isnan(y).any()):
        return x, y, spread
    if y.ndim > 1 or x.shape[-1:] != y.shape:
        raise ValueError("nan_policy='omit' needs a vector ydata, as long as xdata's last axis")
    kept = ~(np.isnan(x).reshape(-1, len(y)).any(axis=0) | np.isnan(y))
    if not kept.any():
        raise ValueError("ydata and xdata have no point without NaN")
    if spread is not None and spread.size > 1:
        spread = spread[np.ix_(*[kept] * spread.ndim)]
    return x[..., kept], y[kept], spread


def _root(spread: Floats) -> Floats:
    """The standard deviations, or the covariance's lower Cholesky factor."""
    if spread.ndim == 1:
        for i in np.flatnonzero(~(np.abs(spread) > 0))[:1]:
            raise ValueError(f"sigma[{i}] is {spread[i]}, which gives no finite weight")
        return spread
    sizes = np.sqrt(np.abs(finite_array(spread, "sigma").diagonal()))
    if (np.abs(spread - spread.T) > _ASYMMETRY * sizes * sizes[:, None]).any():
        raise ValueError("sigma must be symmetric and positive definite")
    try:
        return np.asarray(np.linalg.cholesky(spread), float)
    except np.linalg.LinAlgError:
        raise ValueError("sigma must be positive definite") from None


class _Misfit:
    """The model less the data, weighted so that its noise is uncorrelated and even."""

    def __init__(self, f: Any, jac: Any, x: Any, y: Floats, spread: Floats | None) -> None:
        self._f, self._jac, self._x, self._y = f, jac, x, y
        self._root = None if spread is None else _root(spread)

    def residuals(self, parameters: Any) -> Any:
        values = np.asarray(self._f(self._x, *parameters))
        if values.size == self._y.size:
            values = values.reshape(self._y.shape)
        elif min(values.size, self._y.size) != 1:
            raise ValueError(f"f returned the shape {values.shape}, but ydata has {self._y.shape}")
        misfit = self._weighted((values - self._y).ravel())
        # Differences must know if the model has only single precision.
        return misfit.astype(np.float32) if values.dtype == np.float32 else misfit

    def jacobian(self, parameters: Floats) -> Any:
        J, shape = self._jac(self._x, *parameters), (self._y.size, len(parameters))
        if not sp.issparse(J):
            J = real_array(J, "jac's value")
            J = J.reshape(shape) if J.ndim < 2 and J.size == math.prod(shape) else J
        if J.shape != shape:
            raise ValueError(f"jac must return the shape {shape}, but returned {J.shape}")
        return self._weighted(J)

    def _weighted(self, rows: Any) -> Any:
        if (root := self._root) is None:
            return rows
        if root.ndim == 2:
            rows = rows.toarray() if sp.issparse(rows) else rows
            return scipy.linalg.solve_triangular(root, rows, lower=True, check_finite=False)
        return rows.multiply(1 / root[:, None]) if sp.issparse(rows) else (rows.T / root).T
