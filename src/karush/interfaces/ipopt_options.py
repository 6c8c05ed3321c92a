"""Ipopt's options as karush's, for every host that would have called Ipopt."""

import numbers
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from karush.formats.files import FormatError, checked_path
from karush.formats.text import lines_of, read_text
from karush.solving.options import nonnegative, one_of, whole_number

_CAPS = "constr_viol_tol", "dual_inf_tol", "compl_inf_tol"
_TIMES = "max_wall_time", "max_cpu_time"
_CHOICES = {
    "hessian_approximation": ("exact", "limited-memory"),
    "jacobian_approximation": ("exact", "finite-difference-values"),
    "gradient_approximation": ("exact", "finite-difference-values"),
    "nlp_scaling_method": ("none", "user-scaling", "gradient-based", "equilibration-based"),
    "warm_start_init_point": ("yes", "no"),
    "sb": ("yes", "no"),
}
_AMPL_NAMES = {"maxit": "max_iter", "outlev": "print_level"}
# The families of Ipopt's other options. They steer parts that karush has not got, or sets itself.
_IDLE = re.compile(
    r"(acceptable|accept|adaptive_mu|alpha|bound|constr_mult|corrector|dependency|derivative_test"
    r"|expect_infeasible|file|filter|fixed|jac|jacobian_regularization|kappa|least_square_init"
    r"|limited_memory|ma\d\d|mu|mumps|neg_curv|nlp|nu|pardiso|pardisomkl|perturb|print"
    r"|quality_function|recalc|residual|resto|sigma|skip|slack|spral|theta|tiny_step|warm_start"
    r"|watchdog|wsmp)_\w+|\w+_(perturbation|refinement_steps|constant|resto|resto_iters?|phi)"
    r"|barrier_tol_factor|check_derivatives_for_naninf|derivative_test|diverging_iterates_tol"
    r"|fast_step_computation|halt_on_ampl_error|hessian_approximation_space|honor_original_bounds"
    r"|hsllib|inf_pr_output|line_search_method|max_filter_resets|max_soc|mehrotra_algorithm"
    r"|num_linear_variables|obj_max_inc|output_file|pardisolib|replace_bounds|s_max|soc_method"
    r"|linear_scaling_on_demand|linear_system_scaling"
    r"|required_infeasibility_reduction|tau_min|timing_statistics"
)
# karush has a linear_solver too, with other values.
_LINEAR_SOLVERS = re.compile(r"ma\d\d|mumps|pardiso(mkl)?|spral|wsmp|custom", re.IGNORECASE)
_CASADI_PRINTING = "print_time", "record_time"
_IPOPT_TOL = 1e-8
_LOG_LEVEL = 5


def factor(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not np.isfinite(float(value)) or value == 0:
        raise ValueError(f"{name} must be a finite number other than 0, not {value!r}")
    return float(value)


def _parsed(value: Any) -> Any:
    """What a string stands for, since command lines and option files hold nothing else."""
    if isinstance(value, bytes):
        value = value.decode()
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    if re.fullmatch(r"[+-]?\d{1,18}", text):
        return int(text)
    if re.fullmatch(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity)", text):
        return float(text.replace("d", "e"))  # Ipopt takes Fortran's exponents.
    return {"true": True, "false": False}.get(text, value)


def _checked(name: str, value: Any) -> Any:
    """The value of an Ipopt option that has a meaning here. For any other name, None."""
    if name in _CHOICES:
        return one_of(value.lower() if isinstance(value, str) else value, name, _CHOICES[name])
    if name in ("max_iter", "print_level"):
        return whole_number(value, name)
    if name in ("tol", *_CAPS, *_TIMES):
        return nonnegative(value, name, finite=name not in _TIMES)
    return factor(value, name) if name == "obj_scaling_factor" else None


def _is_idle(name: str, value: Any) -> bool:
    if name == "linear_solver":
        return isinstance(value, str) and bool(_LINEAR_SOLVERS.fullmatch(value))
    return bool(_IDLE.fullmatch(name))


def _read(path: Path) -> dict[str, str]:
    """An option file has a name and a value on each line."""
    found = {}
    for at, line in enumerate(lines_of(read_text(path)), 1):
        if fields := line.partition("#")[0].split(maxsplit=1):
            if len(fields) != 2:
                raise FormatError(path, at, "this line needs an option's name, then its value")
            found[fields[0]] = fields[1].strip().strip('"')
    return found


def warn_ignored(name: str, stacklevel: int) -> None:
    warnings.warn(f"karush ignores the Ipopt option {name!r}", stacklevel=stacklevel + 1)


class Options(dict[str, Any]):
    """The options that have a meaning here, under Ipopt's names. `own` holds karush's."""

    def __init__(self, **given: Any) -> None:
        super().__init__(given)
        self.own: dict[str, Any] = {}

    @classmethod
    def of(cls, given: Mapping[str, Any], stacklevel: int = 2) -> Self:
        """From a mix of Ipopt's names and karush's. The solver refuses a name that is neither."""
        options = cls()
        # As in Ipopt, the file has the last word.
        for name in sorted(given, key=lambda name: name == "option_file_name"):
            for other, value in options.add(name, given[name]).items():
                if _is_idle(other, value):
                    warn_ignored(other, stacklevel)
                else:
                    options.own[other] = value
        return options

    @classmethod
    def of_casadi(cls, given: Mapping[str, Any]) -> Self:
        """From `nlpsol`'s dict, where Ipopt's are in "ipopt", or have the prefix "ipopt."."""
        if not isinstance(nested := given.get("ipopt", {}), Mapping):
            raise ValueError(f"ipopt must be a dict of options, not {nested!r}")
        rest = given.keys() - {"ipopt", *_CASADI_PRINTING}
        flat = {name.removeprefix("ipopt."): given[name] for name in given if name in rest}
        options = cls.of({**nested, **flat}, stacklevel=4)
        if options.sign < 0:
            raise ValueError("obj_scaling_factor must be positive here: to maximise, negate f")
        return options

    def add(self, name: Any, value: Any) -> dict[str, Any]:
        """Take one option, or a file of them. Return those that have no translation."""
        name = name.decode() if isinstance(name, bytes) else name
        if not isinstance(name, str):
            raise TypeError(f"keyword must be a str, not a {type(name).__name__}")
        given = {name: value}
        if name == "option_file_name":
            value = value.decode() if isinstance(value, bytes) else value
            given = _read(checked_path(value)) if value else {}
        parsed = {_AMPL_NAMES.get(name, name): _parsed(value) for name, value in given.items()}
        # To karush, max_iter=None is no limit.
        checked = {
            name: _checked(name, value)
            for name, value in parsed.items()
            if value is not None or name != "max_iter"
        }
        self.update({name: value for name, value in checked.items() if value is not None})
        return {name: value for name, value in parsed.items() if checked.get(name) is None}

    @property
    def sign(self) -> float:
        """-1 where the objective's sense is to be reversed."""
        return float(np.sign(self.get("obj_scaling_factor", 1.0)))

    def is_exact(self, derivative: str) -> bool:
        return bool(self.get(f"{derivative}_approximation", "exact") == "exact")

    @property
    def hessian_model(self) -> object:
        """For a host that derives the Hessian itself, and need not if none is used."""
        implied = "auto" if self.is_exact("hessian") else "limited-memory"
        return self.own.get("hessian_model", implied)

    def for_solver(self, print_level: int = 0) -> dict[str, Any]:
        """A solver's keywords, given the host's default level. karush's own names prevail."""
        options: dict[str, Any] = {"verbose": self.get("print_level", print_level) >= _LOG_LEVEL}
        if "max_iter" in self:
            options["max_iter"] = self["max_iter"]
        if times := [self[name] for name in _TIMES if name in self]:
            options["time_limit"] = min(times)
        # Ipopt stops only once tol and every cap are met.
        tol = min([self.get("tol", _IPOPT_TOL), *(self[name] for name in _CAPS if name in self)])
        if tol != _IPOPT_TOL:
            options |= {"eps_abs": tol, "eps_rel": tol}
        return options | self.own

    def for_logging_solver(self) -> dict[str, Any]:
        """The same, but with the log printed by default, as Ipopt's executable has it."""
        return self.for_solver(_LOG_LEVEL)
