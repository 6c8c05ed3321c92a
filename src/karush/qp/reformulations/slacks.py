"""A problem with soft constraints, as a QP with slack columns after its variables."""

import numpy as np
from numpy.typing import NDArray

from karush.model import storage
from karush.model.arguments import NO_VALUES
from karush.solving.start import Start
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem


def _limited_soft_sides(problem: Problem, weights: Floats) -> NDArray[np.bool_]:
    """For the rows' lower sides, and then their upper ones."""
    n = problem.n
    return np.isfinite([problem.lower[n:], problem.upper[n:]]) & np.isfinite(weights)


class Slacks:
    """One for each finite bound of a soft constraint: its violation, which costs its weight."""

    def __init__(self, problem: Problem, weights: Floats, older: "Slacks | None" = None) -> None:
        self._sides = _limited_soft_sides(problem, weights)
        if older is not None:  # A bound that has gone may well come back.
            self._sides |= older._sides
        upper, self.rows = np.nonzero(self._sides)
        self._signs = 2.0 * upper - 1
        self.count = len(upper)
        n, m, _ = problem.sizes
        self._kept = np.r_[:n, n + self.count : n + self.count + m]
        self._n = n
        self.set_weights(weights)

    def set_weights(self, weights: Floats) -> None:
        own = weights[self.rows]
        soft = np.isfinite(own)
        self._cost, self._most = np.where(soft, own, 0.0), np.where(soft, np.inf, 0.0)
        missing = ~self._sides & np.isfinite(weights)
        self._missing = [self._n + np.flatnonzero(side) for side in missing]

    def suffice_for(self, problem: Problem) -> bool:
        """Whether every finite bound of a soft constraint has its slack."""
        below, above = self._missing
        lacks_lower = len(below) and np.count_nonzero(problem.lower[below] > -np.inf)
        lacks_upper = len(above) and np.count_nonzero(problem.upper[above] < np.inf)
        return not (lacks_lower or lacks_upper)

    def lifted(self, problem: Problem) -> Problem:
        (n, m, _), count = problem.sizes, self.count
        P_start, *P = storage.stored_arrays(problem, "P")
        start, index, value = storage.stored_arrays(problem, "A")
        hessian = np.concatenate((P_start, np.full(count, P_start[-1]))), *P
        rows = (
            np.concatenate((start, start[-1] + np.arange(1, count + 1)), dtype=np.int32),
            np.concatenate((index, self.rows), dtype=np.int32),
            np.concatenate((value, -self._signs)),
        )
        lifted = storage.store_matrices(hessian, rows, m, n + count)  # type: ignore[arg-type]
        lifted.constant, lifted.lower[n : n + count] = problem.constant, 0.0
        self.copy_weights(lifted)
        self.copy_vectors(problem, lifted)
        return lifted

    def copy_weights(self, lifted: Problem) -> None:
        """`copy_vectors` must follow."""
        lifted.q[self._n :], lifted.upper[self._n : lifted.n] = self._cost, self._most

    def copy_vectors(self, problem: Problem, lifted: Problem) -> None:
        q, kept = lifted.q, self._kept
        q[: self._n] = problem.q
        lifted.lower[kept] = problem.lower
        lifted.upper[kept] = problem.upper
        storage.store_vectors(lifted, q, NO_VALUES, NO_VALUES, NO_VALUES, NO_VALUES)  # Its peak.

    def padded(self, vector: Floats) -> Floats:
        return np.concatenate((vector, np.zeros(self.count)))

    @np.errstate(all="ignore")
    def start(self, start: Start, problem: Problem) -> Start:
        """The guess, with the slacks that its x and y imply."""
        (x, multiplier, side), n, nodes = start, self._n, self._n + self.rows
        violated = np.zeros(self.count, bool)
        if x is not None:
            limits = np.where(self._signs > 0, problem.upper[nodes], problem.lower[nodes])
            excess = self._signs * ((storage.stored_matrix(problem, "A") @ x)[self.rows] - limits)
            violated = (excess > 1e-8 * (1 + np.abs(limits))) & (excess < 1e100) & (self._most > 0)
            x = np.concatenate((x, np.where(violated, excess, 0.0)))
        if multiplier is not None:
            spare = self._cost - self._signs * multiplier[nodes]
            if start.x is None:
                violated = (spare <= 1e-8 * self._cost) & (self._most > 0)
            multiplier = np.insert(multiplier, n, np.where(violated, 0.0, -np.maximum(spare, 0.0)))
        if side is not None:
            side = np.insert(side, n, np.where(violated, 0, -1))
        return Start(x, multiplier, side)
