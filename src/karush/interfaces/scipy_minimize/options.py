"""scipy's method names, tolerances and options, translated into karush's."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
import scipy

from karush.interfaces.scipy_minimize.conventions import CONVENTIONS, UNNAMED, Convention
from karush.model.arguments import real_array
from karush.nlp import registry
from karush.nlp.methods.projected_lbfgs.method import ProjectedLBFGS
from karush.nlp.methods.projected_lbfgs.options import MOST_PAIRS
from karush.nlp.subproblems.hessian_model import MOST_DENSE
from karush.solving.options import DEFAULT_EPS, nonnegative, whole_number

# Whatever is asked, success means at least this accuracy.
_LOOSEST = 1e-6
_TIGHTEST = 1e-12  # Rounding seldom lets a gradient get smaller.
_NEARLY_ABSOLUTE = 1e-2  # The share of gtol that is relative, as trust-constr's is absolute.
_LONG_STEP = 1e-5  # A longer step for differences is meant for a noisy function.
_PAIRS, _DENSE_PAIRS = 10, 100  # The steps behind hess_inv, as an operator and as an array.

_CONVENTIONS = {name.lower(): convention for name, convention in CONVENTIONS.items()}
_FOR_SOLVER = "eps_abs", "eps_rel", "max_iter", "time_limit"
_FOR_MODEL = "x_scale", "hessian_blocks"
_STEPS = "eps", "finite_diff_rel_step"
_WITHOUT_EFFECT = {
    "barrier_tol",
    "factorization_method",
    "initial_barrier_parameter",
    "initial_barrier_tolerance",
    "initial_constr_penalty",
    "initial_tr_radius",
    "sparse_jacobian",
    "workers",
    "xtol",
}
_OWN = {
    name: {field.name for field in dataclasses.fields(options)}
    for name, options in registry.OPTION_CLASSES.items()
}


class Settings:
    """`solver` and `model` are keywords for `NLPSolver` and `NLP`."""

    def __init__(self, method: Any, tol: Any, options: dict[str, Any]) -> None:
        """Empties `options`."""
        name = method.lower() if isinstance(method, str) else "auto" if method is None else None
        if name not in _CONVENTIONS and name not in registry.NAMES:
            choices = ", ".join(map(repr, (*CONVENTIONS, *registry.NAMES)))
            raise ValueError(f"method must be None or one of {choices}, not {method!r}")
        self._name = None if method is None else name
        self.convention = UNNAMED if method is None else _CONVENTIONS.get(name or "", Convention())
        self.most_calls, self.returns_all = math.inf, False
        self.pairs, self.has_dense_inverse = 0, False  # Of hess_inv.
        self._maxcor: int | None = None
        self.suits_lbfgs = False  # Whether `auto` would pick it, given no Hessian.
        self.trust_constr = name == "trust-constr"
        self.solver: dict[str, Any] = {"method": name if name in registry.NAMES else "auto"}
        self.model: dict[str, Any] = {}
        self.prints_summary = False
        if self.trust_constr:
            self.solver["eps_rel"] = _NEARLY_ABSOLUTE * DEFAULT_EPS
        if tol is not None:
            options.setdefault("gtol" if self.trust_constr else "ftol", nonnegative(tol, "tol"))
        if options:
            self._take_the_methods_own(options)
            self._take_tolerances(options.pop("ftol", None), options.pop("gtol", None))
            self._take_display(options)
            if (maxiter := options.pop("maxiter", None)) not in (None, math.inf):
                self.solver["max_iter"] = whole_number(maxiter, "maxiter")
        if options:
            self._take_the_rest(options)

    def _take_the_methods_own(self, options: dict[str, Any]) -> None:
        for name in self.convention.ignored.split():
            options.pop(name, None)
        if (name := self.convention.budget or "") and options.get(name) in (None, math.inf):
            options.pop(name, None)
        elif name:
            self.most_calls = whole_number(options.pop(name), name)
        self.returns_all = bool(options.pop("return_all", False))
        if self._name in (None, "l-bfgs-b") and "maxcor" in options:
            self._maxcor = whole_number(options.pop("maxcor"), "maxcor", least=1)
        for name in ("ftol", "gtol") if self._name == "tnc" else ():
            if options.get(name) == -1:  # TNC's way to ask for its default.
                del options[name]

    def follow_problem(self, n: int, has_bounds: bool, has_constraints: bool) -> None:
        """With no method named and no constraints, scipy runs BFGS or L-BFGS-B."""
        if self.convention.field == "hess_inv" or (self._name is None and not has_constraints):
            is_small = self._name is None and not has_bounds and n <= MOST_DENSE
            self.has_dense_inverse = is_small or self._name == "bfgs"
            self.pairs = _DENSE_PAIRS if self.has_dense_inverse else self._maxcor or _PAIRS
        is_open = self.solver["method"] == "auto" and "hessian_blocks" not in self.model
        self.suits_lbfgs = is_open and n > MOST_DENSE and not has_constraints

    def pass_on_maxcor(self) -> None:
        """For a problem without a Hessian."""
        if self._maxcor is not None and self.suits_lbfgs:
            self.solver |= {"method": ProjectedLBFGS.name, "memory": min(self._maxcor, MOST_PAIRS)}

    @property
    def needs_following(self) -> bool:
        return self.pairs > 0 or self.returns_all or self.most_calls < math.inf

    def _take_tolerances(self, ftol: Any, gtol: Any) -> None:
        """Set the tolerances. Loosening leaves `eps_abs`, which must follow a tiny objective."""
        wanted = []
        if ftol is not None:  # f errs by about the square of the gradient, so 1e-8 is enough.
            wanted.append(max(nonnegative(ftol, "ftol"), DEFAULT_EPS))
        if gtol is not None:
            wanted.append(max(nonnegative(gtol, "gtol"), _TIGHTEST))
        if wanted:
            accuracy = min(*wanted, _LOOSEST)
            share = _NEARLY_ABSOLUTE if self.trust_constr else 1.0
            self.solver["eps_rel"] = max(share * accuracy, _TIGHTEST)
            if accuracy < DEFAULT_EPS:
                self.solver["eps_abs"] = accuracy

    def _take_display(self, options: dict[str, Any]) -> None:
        disp, iprint = options.pop("disp", False), options.pop("iprint", 1)
        verbose = options.pop("verbose", 0)
        level = 2 if verbose is True else whole_number(verbose or 0, "verbose")
        if disp:
            level = max(level, iprint)
        self.prints_summary = level == 1
        self.solver["verbose"] = level > 1

    def _take_the_rest(self, options: dict[str, Any]) -> None:
        unknown = []
        for name, value in options.items():
            if name in _FOR_SOLVER:
                self.solver[name] = value
            elif name in _FOR_MODEL:
                self.model[name] = value
            elif any(name in own for own in _OWN.values()):
                self.solver[name] = value
                self._settle_method(name)
            elif name in _STEPS:
                if value is not None and np.any(real_array(value, name) > _LONG_STEP):
                    _warn(f"{name} is ignored: karush chooses the steps of its differences.")
            elif name == "kwargs":  # Of cyipopt's minimize_ipopt. Dropping it changes the problem.
                raise TypeError("minimize takes no kwargs: bind them with functools.partial")
            elif name not in _WITHOUT_EFFECT:
                unknown.append(str(name))
        if unknown:
            _warn(f"Unknown solver options: {', '.join(unknown)}")

    def _settle_method(self, option: str) -> None:
        """Under "auto", name the first method that has this option, as the option needs that."""
        if self.solver["method"] == "auto":
            self.solver["method"] = next(name for name, own in _OWN.items() if option in own)

    def prefer_sr1(self) -> None:
        self._settle_method("hessian_model")
        if "hessian_model" in _OWN[self.solver["method"]]:
            self.solver.setdefault("hessian_model", "sr1")


def _warn(message: str) -> None:
    warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=5)
