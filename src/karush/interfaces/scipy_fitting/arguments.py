"""The arguments of `least_squares`, checked and put in karush's terms."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy
import scipy.sparse as sp

from karush.interfaces.scipy_minimize.bounds import StartBox, read_box, spread
from karush.interfaces.scipy_minimize.functions import floats
from karush.model.arguments import check_callable, finite_array
from karush.model.nlp import Structure
from karush.model.residuals import LOSSES, Loss
from karush.nlp import registry
from karush.solving.options import DEFAULT_EPS, nonnegative, one_of
from karush_kernels.compiler import Floats

_SCIPY_METHODS = "trf", "dogbox", "lm"
_LOOSEST, _TIGHTEST = 1e-6, 1e-12  # As for `minimize`.


def read_start(x0: Any, bounds: Any) -> StartBox:
    box = read_box(x0, None)
    lb, ub = read_bounds(bounds, len(box.start))
    if not (inside := (lb <= box.start) & (box.start <= ub)).all():
        j = inside.argmin()
        raise ValueError(f"x0[{j}] is {box.start[j]}, outside its bounds ({lb[j]}, {ub[j]})")
    return StartBox(box.start, lb, ub)


def read_bounds(bounds: Any, n: int) -> tuple[Floats, Floats]:
    if isinstance(bounds, scipy.optimize.Bounds):
        bounds = bounds.lb, bounds.ub
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError("bounds must be a Bounds, or a pair (lb, ub) of vectors or numbers")
    lb, ub = spread(bounds[0], "bounds' lb", n), spread(bounds[1], "bounds' ub", n)
    if not (sound := (lb <= ub) & (lb < np.inf) & (ub > -np.inf)).all():
        j = sound.argmin()
        raise ValueError(f"bounds has ({lb[j]}, {ub[j]}) for x[{j}], and no value lies between")
    return lb, ub


def _call(function: Any, args: tuple[Any, ...], kwargs: Mapping[str, Any], x: Any) -> Any:
    return function(x, *args, **kwargs)


def bound(function: Any, name: str, args: Any, kwargs: Any) -> Callable[[Any], Any]:
    """The function of x alone."""
    check_callable(function, name)
    if not (kwargs is None or isinstance(kwargs, Mapping)):
        raise ValueError(f"kwargs must be a dict, not a {type(kwargs).__name__}")
    if not np.iterable(args):
        raise ValueError(f"args must be a tuple, not a {type(args).__name__}")
    args = tuple(args)
    return partial(_call, function, args, kwargs or {}) if args or kwargs else function


def first_residuals(value: Any) -> Floats:
    residuals = np.array(floats(value, "fun's value"), ndmin=1)
    if residuals.ndim > 1 or residuals.size == 0:
        raise ValueError(f"fun must return a vector of residuals, not the shape {residuals.shape}")
    return finite_array(residuals, "fun(x0)")


def _checked_rho(function: Any, z: Floats) -> Floats:
    rho = floats(function(z.copy()), "loss's value")
    if rho.shape != (3, len(z)):
        raise ValueError(f"loss must return the shape {(3, len(z))}, but returned {rho.shape}")
    return rho


def read_loss(loss: Any, f_scale: Any) -> Loss | None:
    if (scale := nonnegative(f_scale, "f_scale")) == 0:
        raise ValueError("f_scale must be positive, not 0")
    if callable(loss):
        return Loss(partial(_checked_rho, loss), scale)
    name = one_of(loss, "loss", ("linear", *LOSSES))
    return None if name == "linear" else Loss(LOSSES[name], scale)


def read_sparsity(sparsity: Any, m: int, n: int) -> Structure | None:
    if sparsity is None:
        return None
    pattern = sparsity if sp.issparse(sparsity) else np.atleast_2d(floats(sparsity, "jac_sparsity"))
    if pattern.shape != (m, n):
        raise ValueError(f"jac_sparsity has the shape {pattern.shape}, but needs {(m, n)}")
    rows, columns = pattern.nonzero()
    return rows, columns


def positive_vector(value: Any, name: str, n: int) -> Floats:
    values = finite_array(spread(value, name, n), name)
    if not (values > 0).all():
        raise ValueError(f"{name} must be positive, but has {values.min()}")
    return values


def read_scale(x_scale: Any, n: int) -> Floats | None:
    """One number for all variables says nothing of their relative sizes, so they are found."""
    if x_scale is None or (isinstance(x_scale, str) and one_of(x_scale, "x_scale", ("jac",))):
        return None
    scale = positive_vector(x_scale, "x_scale", n)
    return scale if np.ndim(x_scale) else None


def solver_options(method: Any, **tolerances: Any) -> dict[str, Any]:
    """scipy stops at the first tolerance that is met. Here the tightest sets the one test."""
    name = one_of("auto" if method is None else method, "method", _SCIPY_METHODS + registry.NAMES)
    options: dict[str, Any] = {"method": "auto" if name in _SCIPY_METHODS else name}
    given = [nonnegative(value, key) for key, value in tolerances.items() if value is not None]
    if not any(given):
        raise ValueError("at least one of ftol, xtol and gtol must be positive")
    options["eps_rel"] = accuracy = min(max(min(filter(None, given)), _TIGHTEST), _LOOSEST)
    if accuracy < DEFAULT_EPS:
        options["eps_abs"] = accuracy
    return options


def check_unused(tr_solver: Any, tr_options: Any, workers: Any) -> None:
    if tr_solver is not None:
        one_of(tr_solver, "tr_solver", ("exact", "lsmr"))
    if not (tr_options is None or isinstance(tr_options, Mapping)):
        raise ValueError(f"tr_options must be a dict, not a {type(tr_options).__name__}")
    if not (workers is None or callable(workers) or isinstance(workers, int | np.integer)):
        raise ValueError(f"workers must be a whole number or a map, not {workers!r}")
