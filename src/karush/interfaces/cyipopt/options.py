"""Ipopt's options as karush's."""

import numbers
import warnings
from typing import Any

import numpy as np

from karush.nlp import registry
from karush.solving.options import nonnegative, one_of, whole_number

_CAPS = "constr_viol_tol", "dual_inf_tol", "compl_inf_tol"
_TIMES = "max_wall_time", "max_cpu_time"
_OWN = "method", "eps_abs", "eps_rel"
_CHOICES = {
    "method": registry.NAMES,
    "hessian_approximation": ("exact", "limited-memory"),
    "jacobian_approximation": ("exact", "finite-difference-values"),
    "gradient_approximation": ("exact", "finite-difference-values"),
    "nlp_scaling_method": ("none", "user-scaling", "gradient-based", "equilibration-based"),
    "warm_start_init_point": ("yes", "no"),
    "sb": ("yes", "no"),
}
_IPOPT_ITERATIONS, _IPOPT_TOL = 3000, 1e-8
_LOG_LEVEL = 5


def factor(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not np.isfinite(float(value)) or value == 0:
        raise ValueError(f"{name} must be a finite number other than 0, not {value!r}")
    return float(value)


class Options(dict[str, Any]):
    """The options that have a meaning here, under Ipopt's names."""

    def add(self, name: Any, value: Any) -> None:
        name, value = (part.decode() if isinstance(part, bytes) else part for part in (name, value))
        if not isinstance(name, str):
            raise TypeError(f"keyword must be a str, not a {type(name).__name__}")
        if name in _CHOICES:
            self[name] = one_of(value, name, _CHOICES[name])
        elif name in ("max_iter", "print_level"):
            self[name] = whole_number(value, name)
        elif name in ("tol", *_CAPS, *_TIMES, *_OWN):
            self[name] = nonnegative(value, name, finite=name not in _TIMES)
        elif name == "obj_scaling_factor":
            self[name] = factor(value, name)
        else:
            warnings.warn(f"karush ignores the Ipopt option {name!r}", stacklevel=3)

    def for_solver(self) -> dict[str, Any]:
        options = {
            "max_iter": self.get("max_iter", _IPOPT_ITERATIONS),
            "time_limit": min((self[name] for name in _TIMES if name in self), default=None),
            "verbose": self.get("print_level", 0) >= _LOG_LEVEL,
        }
        # Ipopt stops only once tol and every cap are met.
        tol = min([self.get("tol", _IPOPT_TOL), *(self[name] for name in _CAPS if name in self)])
        if tol != _IPOPT_TOL:
            options |= {"eps_abs": tol, "eps_rel": tol}
        return options | {name: self[name] for name in _OWN if name in self}
