"""cyipopt's callbacks as an NLP's functions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from karush.interfaces.ipopt_options import Options
from karush.model.arguments import as_vector, check_callable, real_array
from karush.model.capacity import check_size
from karush.model.nlp import Structure, checked_structure

_NAMES = "objective", "gradient", "constraints", "jacobian", "hessian", "intermediate"


class CyIpoptEvaluationError(ArithmeticError):
    """Raise this in a callback that has no value at x. The solver then shortens its step.

    Examples
    --------
    >>> import numpy as np
    >>> from karush.interfaces.cyipopt import CyIpoptEvaluationError, Problem
    >>> class Entropy:
    ...     def objective(self, x):
    ...         if x[0] <= 0:
    ...             raise CyIpoptEvaluationError
    ...         return x[0] * np.log(x[0])
    ...
    ...     def gradient(self, x):
    ...         return np.log(x) + 1
    >>> x, info = Problem(n=1, m=0, problem_obj=Entropy()).solve([2.0])
    >>> x.round(4)
    array([0.3679])
    """


def _structure(function: Any, name: str, rows: int, columns: int) -> Structure:
    if isinstance(pair := function(), tuple | list | np.ndarray):
        pair = [real_array(part, name).ravel() for part in pair]
    return checked_structure(pair, f"{name}()", rows, columns)


class Callbacks:
    """The methods of a `problem_obj`. A missing structure means a dense matrix, row by row."""

    def __init__(self, owner: Any, n: int, m: int) -> None:
        self._n, self._m = n, m
        names = *_NAMES, "jacobianstructure", "hessianstructure"
        self.given = {name: f for name in names if (f := getattr(owner, name, None)) is not None}
        for name, function in self.given.items():
            check_callable(function, f"problem_obj.{name}")
        for name in _NAMES[: 4 if m else 2]:
            if name not in self.given:
                raise ValueError(f"problem_obj has no method {name}")

    def _guarded(self, name: str, length: int, sign: float = 1.0) -> Callable[..., Any]:
        function, label = self.given[name], f"what {name} returns"

        def call(*arguments: Any) -> Any:
            try:
                values = function(*arguments)
            except CyIpoptEvaluationError:
                return np.full(length, np.nan)
            return sign * as_vector(real_array(values, label).ravel(), label, length)

        return call

    def _jacobian_structure(self) -> tuple[Any, Any]:
        if (function := self.given.get("jacobianstructure")) is None:
            check_size("a dense Jacobian, as there is no jacobianstructure,", 0, self._m * self._n)
            return np.divmod(np.arange(self._m * self._n), self._n)
        return _structure(function, "jacobianstructure", self._m, self._n)

    def _hessian_structure(self) -> tuple[Any, ...]:
        if (function := self.given.get("hessianstructure")) is None:
            check_size("a dense Hessian, as there is no hessianstructure,", 0, self._n * self._n)
            return np.tril_indices(self._n)
        i, j = _structure(function, "hessianstructure", self._n, self._n)
        return np.maximum(i, j), np.minimum(i, j)  # Ipopt takes an entry from either triangle.

    def for_nlp(self, sign: float, options: Options) -> dict[str, Any]:
        """`NLP`'s arguments, for the objective times `sign`."""
        exact = options.is_exact
        objective = self._guarded("objective", 1, sign)
        parts: dict[str, Any] = {"objective": lambda x: objective(x)[0]}
        if exact("gradient"):
            parts["gradient"] = self._guarded("gradient", self._n, sign)
        if self._m:
            parts["constraints"] = self._guarded("constraints", self._m)
            parts["jacobian_structure"] = rows, _ = self._jacobian_structure()
            if exact("jacobian"):
                parts["jacobian"] = self._guarded("jacobian", len(rows))
        if "hessian" in self.given and exact("hessian"):
            parts["hessian_structure"] = rows, _ = self._hessian_structure()
            hessian = self._guarded("hessian", len(rows))
            parts["hessian"] = lambda x, y, factor: hessian(x, y, sign * factor)
        return parts
