"""The weights of soft constraints, and the verdict on a point of a problem that has them."""

from typing import Any, NamedTuple

import numpy as np

from karush.model.arguments import as_limits
from karush.model.names import Names, any_labels, find_names
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import INFINITE_LIMIT, Problem
from karush_kernels.qp.termination.optimality import is_optimal
from karush_kernels.qp.termination.state import TerminationTest
from karush_kernels.qp.termination.tolerances import report_violations


def checked_weights(soft: Any, problem: Problem, names: tuple[Names, Names]) -> Floats:
    """A new vector with a weight for each row, which is infinite for a hard one."""
    n, m, _ = problem.sizes
    scalar = np.isscalar(soft) or getattr(soft, "shape", None) == ()
    weights = as_limits(soft, "soft", 1 if scalar else m)
    if m > 0 and np.asarray(soft).dtype.kind == "b":
        raise ValueError("soft takes weights, not True or False; a hard row's weight is inf")
    if not (weights > 0).all():
        i = np.argmin(weights > 0)
        where = "soft" if scalar else f"soft[{i}]"
        raise ValueError(f"{where} is {weights[i]}, but must be positive, or inf for a hard row")
    if any_labels(soft) and (soft.ndim == 1 or m > 1):
        try:
            find_names({"l": soft}, *names, m, n)
        except ValueError as error:
            raise ValueError(str(error).replace(" and l disagree", " and soft disagree")) from None
    return np.where(weights < INFINITE_LIMIT, weights, np.full(m, np.inf))


class Verdict(NamedTuple):
    point: Point
    violation: Floats | None
    optimal: bool


class Penalties:
    """Gives a termination test the weights of the soft constraints, which loosen no tolerance."""

    def __init__(self, weights: Floats, test: TerminationTest) -> None:
        self._test = test
        test.has_soft_rows = True
        self.set_weights(weights)

    def set_weights(self, weights: Floats) -> None:
        self.weights = self._test.weight[:] = weights
        self.hard = np.isinf(weights)
        self._prices = np.where(self.hard, 0.0, weights)

    def of(self, verdict: Verdict) -> float:
        assert verdict.violation is not None
        return float(self._prices @ np.abs(verdict.violation))

    def verdict(self) -> Verdict:
        """Of the test's candidate. A row that holds within tolerance pays nothing."""
        test = self._test
        optimal = is_optimal(test)
        point, violation = test.point.copy(), np.empty(test.m)
        point.objective -= report_violations(test, violation)
        return Verdict(point, violation, optimal)

    def hard_problem(self, problem: Problem) -> Problem:
        """A copy with only the bounds that can keep a point from being feasible."""
        hard, n = problem.copy(), problem.n
        lower, upper = hard.lower[n:], hard.upper[n:]
        soft = ~self.hard & (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        lower[soft], upper[soft] = -np.inf, np.inf
        return hard
