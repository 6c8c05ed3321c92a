"""A loss's gradients in stacked QPs' data. Only those that are read get formed."""

import numpy as np

from karush.batch.stacked_data import AXES
from karush.batch.stacked_solutions import StackedSolutions
from karush.batch.threads import Chunks, share
from karush.model.status import Status
from karush.sensitivity.derivatives import reverse
from karush.sensitivity.results import Gradient
from karush.sensitivity.solution import ExactSolution
from karush_kernels.batch.adjoints import Adjoints, AdjointWorkspace, find_adjoints
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point


class StackedGradients:
    """From the slopes in x and in the multipliers, with a row for each entry.

    An entry that is not optimal adds nothing. `degenerate` says which have no derivative, and why.
    """

    def __init__(self, solutions: StackedSolutions, by_x: Floats, by_multiplier: Floats) -> None:
        self._solutions, self._data = solutions, (data := solutions.data)
        self._is_optimal = solutions.status == Status.OPTIMAL
        is_finite = np.isfinite(by_x).all(axis=1) & np.isfinite(by_multiplier).all(axis=1)
        self._overflowed = np.flatnonzero(self._is_optimal & ~is_finite)
        self._adjoints = adjoints = Adjoints(data.count, by_x.size, by_multiplier.size)
        adjoints.by_x[:], adjoints.by_multiplier[:] = by_x.ravel(), by_multiplier.ravel()
        adjoints.pending[:] = self._is_optimal & is_finite
        if data.stack.solved.any():
            share(self._find_compiled, data.count, data.cycles / 2, solutions.threads)
        self._others = {
            k: self._gradient_of(k, by_x[k], by_multiplier[k])
            for k in np.flatnonzero(adjoints.pending).tolist()
        }
        self.degenerate = {k: g.message for k, g in self._others.items() if not g.differentiable}

    def _find_compiled(self, chunks: Chunks) -> None:
        data, state = self._data, self._solutions.new_dual().state
        work, space = np.empty(data.template.entries), AdjointWorkspace(data.n + data.m)
        for first, stop in chunks:
            find_adjoints(data.stack, first, stop, state, work, self._adjoints, space)

    def _gradient_of(self, k: int, dx: Floats, by_multiplier: Floats) -> Gradient:
        solutions, data = self._solutions, self._data
        dz, dy = by_multiplier[: data.n], by_multiplier[data.n :]
        if (solver := solutions.solvers.get(k)) is not None:
            return solver.adjoint(dx=dx, dy=dy, dz=dz)
        point, qp = Point(data.n, data.m), data.qp(k)
        point.x[:], point.multiplier[:] = solutions.x[k], solutions.multiplier[k]
        point.side[:] = self._by_entry(data.stack.side)[k]
        return reverse(ExactSolution(qp._problem, point, qp._names), dx, dy, dz, 0.0)

    def _by_entry(self, over_nodes: np.ndarray) -> np.ndarray:
        return over_nodes.reshape(self._solutions.multiplier.shape)

    def of(self, name: str) -> Floats:
        """The gradient in the data's array of this name. What entries share gets the sum."""
        is_shared = len(self._data.arrays[name]) == 1
        if AXES[name] == 1:
            total = self._of_vector(name)
            total = total.sum(axis=0, keepdims=True) if is_shared else total
        else:
            left, right = self._factors(name)
            if is_shared:
                left, right = (a.reshape(1, 2 * len(a), a.shape[2]) for a in (left, right))
            total = left.swapaxes(1, 2) @ right
        field = f"dense_{name}" if AXES[name] == 2 else name
        for k, gradient in self._others.items():
            total[k % len(total)] += getattr(gradient, field)
        total[self._overflowed % max(len(total), 1)] = np.nan  # As loss scaling expects.
        return total

    def _of_vector(self, name: str) -> Floats:
        n = self._data.n
        if name == "q":
            return -self._adjoints.move.reshape(-1, n)
        nodes = slice(n) if name in ("lb", "ub") else slice(n, None)
        is_active = self._by_entry(self._data.stack.side)[:, nodes] == (-1 if "l" in name else 1)
        return np.where(is_active, self._by_entry(self._adjoints.by_limit)[:, nodes], 0.0)

    def _factors(self, name: str) -> tuple[Floats, Floats]:
        """Two pairs of vectors for each entry, whose outer products sum to a matrix's gradient."""
        solutions, n, is_optimal = self._solutions, self._data.n, self._is_optimal[:, None]
        x, move = np.where(is_optimal, solutions.x, 0.0), self._adjoints.move.reshape(-1, n)
        right = -np.stack([move, x], axis=1)
        if name == "P":
            return np.stack([x, move], axis=1) / 2, right
        y = np.where(is_optimal, solutions.multiplier[:, n:], 0.0)
        return np.stack([y, self._by_entry(self._adjoints.by_limit)[:, n:]], axis=1), right
