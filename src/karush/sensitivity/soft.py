"""A solution at which soft constraints are violated, made exact for its derivatives."""

from typing import Any

import numpy as np

from karush.model.names import Names
from karush.model.storage import stored_matrix
from karush.sensitivity.solution import ExactSolution
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem


class SoftSolution(ExactSolution):
    """An exact solution in which each violated soft constraint is a linear cost."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        problem: Problem,
        point: Point,
        names: tuple[Names, Names],
        weights: Floats,
        violation: Floats,
        product_form: Any,
    ) -> None:
        n, past, inner = problem.n, problem.copy(), point.copy()
        self._weights = np.concatenate([np.full(n, np.inf), weights])
        self._sign = sign = np.r_[np.zeros(n), np.where(weights < np.inf, np.sign(violation), 0.0)]
        above, below, violated = sign > 0, sign < 0, sign != 0
        past.lower[above], past.upper[above] = problem.upper[above], np.inf
        past.lower[below], past.upper[below] = -np.inf, problem.lower[below]
        inner.side[violated] = 0
        paid = np.where(violated, sign * self._weights, 0.0)
        self._force = stored_matrix(problem, "A").T @ paid[n:]
        super().__init__(past, inner, names, None, product_form)
        self._free = violated & (self.side == 0)
        active = violated & ~self._free  # An interior point was only just past these bounds.
        self.lower[active], self.upper[active] = problem.lower[active], problem.upper[active]
        self.equal = self.lower == self.upper
        self.multiplier += paid
        self.side = np.where(violated, sign, self.side).astype(np.int8)
        yielding = ~self._free & (np.abs(self.multiplier) >= (1 - self._zero) * self._weights)
        weak = np.union1d(self.degeneracy.weak, np.flatnonzero(yielding))
        self.degeneracy = self.degeneracy._replace(weak=weak)

    def _settle(self, point: Point) -> None:
        own = self._q  # Alone, it says which multipliers are small.
        self._q = own + self._force
        super()._settle(point)
        self._q = own

    @np.errstate(all="ignore")
    def reach(self, value: Floats, multiplier: Floats, lower: Floats, upper: Floats) -> Floats:
        """The range, which also ends where a multiplier meets its weight or a violation ends."""
        sign, free = self._sign, self._free
        moves = np.where(free, value, lower), np.where(free, value, upper)
        least, most = super().reach(value, multiplier, *moves)
        beyond = np.where(sign > 0, self.value - self.lower, self.upper - self.value)[free]
        outward = (sign * (value - np.where(sign > 0, upper, lower)))[free]
        rooms = self._weights - self.multiplier, self._weights + self.multiplier, beyond
        rate = np.concatenate([-multiplier * ~free, multiplier * ~free, outward])
        ends = -np.maximum(np.concatenate(rooms), 0.0) / rate
        return np.array([ends[rate > 0].max(initial=least), ends[rate < 0].min(initial=most)])
