"""The options that all QP methods take, and the checks on every option's name and value."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from karush.model.arguments import KeywordError, refuse_other_conventions
from karush.model.result import Iterate
from karush_kernels.qp.termination import state

COMMON = "eps_abs", "eps_rel", "max_iter", "time_limit", "verbose", "callback"
DEFAULT_EPS = state.DEFAULT_EPS

_NEAR = 0.72  # In difflib's measure, "max_iterations" is just this near to "max_iter".
_STARTS = "x0", "x_0", "initvals", "initial_guess", "guess", "start", "warm_start"
_TOLERANCES = "tol", "tolerance", "eps", "atol", "rtol", "ftol", "gtol", "xtol", "abstol", "reltol"
_QP_START = "to start from a guess, make a QPSolver and call its warm_start(x=...) before solve()"
_NLP_START = "the start is the NLP's: NLP(objective, x0). For another, call warm_start(x=...)"

Callback = Callable[[Iterate], object]


class Tolerances(NamedTuple):
    eps_abs: float
    eps_rel: float
    is_default: bool
    admits_indefinite: bool = False  # Whether a slightly indefinite P is solved, and then checked.


_DEFAULTS = tuple(Tolerances(DEFAULT_EPS, DEFAULT_EPS, True, admits) for admits in (False, True))


def nonnegative(value: Any, name: str, finite: bool = True) -> float:
    if type(value) is not float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise ValueError(f"{name} must be a number, not {value!r}")
        value = float(value) if abs(value) < 10**300 else math.inf if value > 0 else math.nan  # type: ignore[operator]
    if not value >= 0 or (finite and value == math.inf):
        raise ValueError(
            f"{name} must be {'finite and ' if finite else ''}at least 0, not {value!r}"
        )
    return value


def whole_number(value: Any, name: str, most: int | None = None, least: int = 0) -> int:
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_ | int) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def store_checked(options: object, check: Callable[..., Any], *names: str, **extra: Any) -> None:
    """Replace these fields of a frozen dataclass by what `check(value, name)` makes of them."""
    for name in names:
        object.__setattr__(options, name, check(getattr(options, name), name, **extra))


def optional(check: Callable[..., Any]) -> Callable[..., Any]:
    return lambda value, name, **extra: None if value is None else check(value, name, **extra)


def share(value: Any, name: str) -> float:
    if not 0 < (checked := nonnegative(value, name)) <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, not {checked!r}")
    return checked


def tolerances(eps_abs: Any, eps_rel: Any, admits_indefinite: bool = False) -> Tolerances:
    if eps_abs is None and eps_rel is DEFAULT_EPS:
        return _DEFAULTS[admits_indefinite]
    absolute = DEFAULT_EPS if eps_abs is None else nonnegative(eps_abs, "eps_abs")
    return Tolerances(absolute, nonnegative(eps_rel, "eps_rel"), eps_abs is None, admits_indefinite)


def _hint(name: str, methods_own: list[str], is_nlp: bool) -> str:
    """The advice for another solver's keyword, or the option that may be misspelt, or nothing."""
    name = name.lower()
    known = [*COMMON, "method", *methods_own, *([] if is_nlp else ["soft"])]
    if name in _STARTS:
        return f"; {_NLP_START if is_nlp else _QP_START}"
    if name in _TOLERANCES:
        return "; the tolerances are eps_abs and eps_rel"
    near = difflib.get_close_matches(name, known, n=1, cutoff=_NEAR)
    return f"; the nearest known one is {near[0]!r}" if near else ""


def own_options(given: dict[str, Any], method: str, classes: dict[str, type[Any]]) -> Any:
    """The named method's options, from keywords that are not common to all methods."""
    refuse_other_conventions(given)
    names = {owner: [f.name for f in dataclasses.fields(cls)] for owner, cls in classes.items()}
    is_nlp = "filter-sqp" in classes
    for name in given:
        owners = [owner for owner in classes if name in names[owner]]
        if name in ("x_scale", "hessian_blocks") and is_nlp:
            raise KeywordError(f"{name} is an argument of NLP, and not an option of the solver")
        if not owners:
            known = [option for own in names.values() for option in own]
            raise KeywordError(f"unknown option {name!r}{_hint(name, known, is_nlp)}")
        if method not in owners:
            raise KeywordError(f"the option {name!r} needs method={' or '.join(map(repr, owners))}")
    return classes[method](**given)
