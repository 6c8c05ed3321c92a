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
        is_optimal = solutions.status == Status.OPTIMAL
        is_finite = np.isfinite(by_x).all(axis=1) & np.isfinite(by_multiplier).all(axis=1)
        self._overflowed = np.flatnonzero(is_optimal & ~is_finite)
        self._adjoints = adjoints = Adjoints(data.count, by_x.size, by_multiplier.size)
        adjoints.by_x[:], adjoints.by_multiplier[:] = by_x.ravel(), by_multiplier.ravel()
        adjoints.pending[:] = is_optimal & is_finite
        if data.stack.solved.any():
            share(self._find_compiled, data.count, data.cycles / 2, solutions.threads)
        self._x = np.where(is_optimal[:, None], solutions.x, 0.0)
        self._y = np.where(is_optimal[:, None], solutions.multiplier[:, data.n :], 0.0)
        self._side = data.stack.side.reshape(by_multiplier.shape).copy()
        self._move = adjoints.move.reshape(by_x.shape)
        self._by_limit = adjoints.by_limit.reshape(by_multiplier.shape)
        self.degenerate: dict[int, str] = {}
        for k in np.flatnonzero(adjoints.pending).tolist():
            self._take(k, self._gradient_of(k, by_x[k], by_multiplier[k]))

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
        point.side[:] = self._side[k]
        return reverse(ExactSolution(qp._problem, point, qp._names), dx, dy, dz, 0.0)

    def _take(self, k: int, gradient: Gradient) -> None:
        """Keep a gradient's vectors, with the x and y that it made exact, and no matrix."""
        (y, _), (_, minus_x) = gradient._factors["A"]
        self._x[k], self._y[k], self._move[k] = -minus_x, y, -gradient.q
        lower = np.concatenate([gradient.lb, gradient.l])
        self._by_limit[k] = lower + np.concatenate([gradient.ub, gradient.u])
        self._side[k] = np.where(lower != 0, -1, 1)
        if not gradient.differentiable:
            self.degenerate[k] = gradient.message

    def of(self, name: str) -> Floats:
        """The gradient in the data's array of this name. What entries share gets the sum."""
        is_shared = len(self._data.arrays[name]) == 1
        total = (self._of_matrix if AXES[name] == 2 else self._of_vector)(name, is_shared)
        for k in self._overflowed:  # Loss scaling expects overflows to pass through.
            total[0 if is_shared else k] = np.nan
        return total

    def _of_vector(self, name: str, is_shared: bool) -> Floats:
        if name == "q":
            each = -self._move
        else:
            nodes = slice(self._data.n) if name in ("lb", "ub") else slice(self._data.n, None)
            is_active = self._side[:, nodes] == (-1 if name in ("lb", "l") else 1)
            each = np.where(is_active, self._by_limit[:, nodes], 0.0)
        return each.sum(axis=0, keepdims=True) if is_shared else each

    def _of_matrix(self, name: str, is_shared: bool) -> Floats:
        """Each entry's is a sum of two outer products."""
        x, move = self._x, self._move
        pair = (x / 2, move / 2) if name == "P" else (self._y, self._by_limit[:, self._data.n :])
        left, right = np.stack(pair, axis=1), -np.stack([move, x], axis=1)
        if is_shared:
            left, right = (a.reshape(1, 2 * len(a), a.shape[2]) for a in (left, right))
        return left.swapaxes(1, 2) @ right
