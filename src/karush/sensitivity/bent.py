"""A solution at which soft rows are bent, made exact for its derivatives."""

from typing import Any

import numpy as np

from karush.model.names import Names
from karush.model.storage import stored_matrix
from karush.sensitivity.solution import ExactSolution
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem


class BentSolution(ExactSolution):
    """A bent row is no constraint but a linear cost, for as long as it stays past its limit."""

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
        self._bend = bend = np.concatenate([np.zeros(n), np.sign(violation) * np.isfinite(weights)])
        above, below, bent = bend > 0, bend < 0, bend != 0
        past.lower[above], past.upper[above] = problem.upper[above], np.inf
        past.lower[below], past.upper[below] = -np.inf, problem.lower[below]
        inner.side[bent] = 0
        paid = np.where(bent, bend * self._weights, 0.0)
        self._force = stored_matrix(problem, "A").T @ paid[n:]
        super().__init__(past, inner, names, None, product_form)
        self._free = bent & (self.side == 0)
        held = bent & ~self._free  # An interior point was only just past these limits.
        self.lower[held], self.upper[held] = problem.lower[held], problem.upper[held]
        self.equal = self.lower == self.upper
        self.multiplier += paid
        self.side = np.where(bent, bend, self.side).astype(np.int8)
        yielding = ~self._free & (np.abs(self.multiplier) >= (1 - self._zero) * self._weights)
        weak = np.union1d(self.doubts.weak, np.flatnonzero(yielding))
        self.doubts = self.doubts._replace(weak=weak)

    def _settle(self, point: Point) -> None:
        own = self._q  # Alone, it says which multipliers are small.
        self._q = own + self._force
        super()._settle(point)
        self._q = own

    @np.errstate(all="ignore")
    def reach(self, value: Floats, multiplier: Floats, lower: Floats, upper: Floats) -> Floats:
        """It also ends where a multiplier meets its weight, or a bent row its limit."""
        least, most = super().reach(
            value, multiplier, *self._moves_unless_bent(value, lower, upper)
        )
        bend, free = self._bend, self._free
        beyond = np.where(bend > 0, self.value - self.lower, self.upper - self.value)[free]
        outward = (bend * (value - np.where(bend > 0, upper, lower)))[free]
        rooms = self._weights - self.multiplier, self._weights + self.multiplier, beyond
        rate = np.concatenate([-multiplier * ~free, multiplier * ~free, outward])
        ends = -np.maximum(np.concatenate(rooms), 0.0) / rate
        return np.array([ends[rate > 0].max(initial=least), ends[rate < 0].min(initial=most)])

    def _moves_unless_bent(self, value: Floats, *limits: Floats) -> list[Floats]:
        return [np.where(self._free, value, limit) for limit in limits]
