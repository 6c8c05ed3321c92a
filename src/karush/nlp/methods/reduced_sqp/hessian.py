"""A quasi-Newton model of the reduced Hessian alone (Eldersveld, §3.5, §3.6 and chapter 4)."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from karush.linalg import cholesky
from karush.linalg.lu import SparseLU
from karush.linalg.pause import Paused
from karush.nlp import deadline
from karush.nlp.methods.reduced_sqp.options import PARAMETERS, RANGE_SPACES
from karush_kernels.compiler import Floats
from karush_kernels.dense.plane_rotations import Cholesky, append_column
from karush_kernels.nlp.reduced.coordinates import reduce_vector
from karush_kernels.nlp.reduced.quasi_newton import copy_factor, multiply_by_square, update_factor
from karush_kernels.nlp.reduced.splitting import list_system, project, split
from karush_kernels.qp.null_space import reduced_model as choices
from karush_kernels.qp.null_space.reduced_model import ReducedHessian
from karush_kernels.qp.null_space.state import NullSpaceState
from karush_kernels.sparse.columns import Columns, SparseVector


class Secant(NamedTuple):
    move: Floats
    change: Floats  # In the Lagrangian's gradient.
    length: float  # The move, as a share of the subproblem's step.


class ReducedModel:
    """Vectors are scaled, and run over the variables and the subproblem's slacks."""

    def __init__(self, n: int, m: int, range_space: str, self_scaling: bool) -> None:
        self.block = h = ReducedHessian(n + m, n + 2 * m)
        h.R, h.work = cholesky.new_factor(0), SparseVector(n + m + 2)
        self._choice, self._self_scaling = RANGE_SPACES[range_space], self_scaling
        self._lu, self._system = SparseLU(n + m, n + m), Columns(0, 0)
        self.reset(1.0)

    def reset(self, sigma: float) -> None:
        """H becomes σI."""
        self.block.R.order, self.block.sigma = 0, sigma
        self.last_update = "none"
        self._updates = self._steep = 0

    def split_by(self, s: NullSpaceState, live: NDArray[np.bool_], orthogonal: bool) -> bool:
        """Take Z from the subproblem's basis and R's columns. Returns whether Y is as chosen."""
        h, room = self.block, int(s.state.matrix.start[s.count]) + s.count + 1
        if self._system.room < room:
            h.rows, self._system = Columns(s.count, 2 * room), Columns(s.count, 2 * room)
        h.choice = choices.ORTHOGONAL if orthogonal else self._choice
        list_system(s, live.view(np.int8), self._system)
        if h.choice == choices.INVERSE:
            return True
        lu, order = self._lu, self._system.rows
        if order == 0 or self._factorize() < order:
            h.choice = choices.INVERSE  # It needs no factors.
            return False
        h.system = lu.updatable(0, h.references.get("system"))
        h.slot[:order] = lu.elimination.column_place[:order]
        return True

    def _factorize(self) -> int:
        while True:
            try:
                return self._lu.factorize(self._system, rank_tolerance=1e-18, may_pause=True)
            except Paused:
                deadline.check()

    def projection(self, vector: Floats, row_moves: Floats | None = None) -> Floats:
        result = vector.copy()
        project(self.block, result, vector[:0] if row_moves is None else row_moves)
        return result

    def keep(self, s: NullSpaceState) -> None:
        """Make the subproblem's R that of H."""
        if self.block.R.room < s.R.room:
            self.block.R = cholesky.new_factor(s.R.order, s.R.room - s.R.order)
        copy_factor(self.block.R, s.R)

    def update(self, s: NullSpaceState, secant: Secant) -> None:
        """Update σ, and the subproblem's R by (4.2.8) and §4.3."""
        h, R, order, (move, change, length) = self.block, s.R, s.R.order, secant
        whole, old_sigma = float(move @ change), h.sigma
        self.last_update = "skipped"
        if 0 < (sigma := float(whole / (move @ move))) < math.inf:
            h.sigma = min(max(sigma, 1e-2 * h.sigma), 1e2 * h.sigma) if self._updates else sigma
            if order == 0:
                self._updates += 1
        if length < PARAMETERS.short_step:
            h.sigma = max(h.sigma, 2 * old_sigma)
        h.sigma = min(max(h.sigma, 1e-150), 1e150)
        if order == 0:
            return
        h.R.order, h.p[:] = order, move
        split(h, has_system := h.choice != choices.INVERSE)
        u, y = h.u[: order + 1].copy(), np.zeros(order + 1)
        u[order] = 0.0
        reduce_vector(s, change, y[:order])
        across, rise = float(h.p @ h.p) if has_system else 0.0, float(u @ y)
        if across > 0 and whole > rise:
            # The move along Y is one more coordinate for this update, and takes its share of y.
            append_column(R, np.zeros(order), math.sqrt(old_sigma * across))
            u[order], y[order] = 1.0, whole - rise
            self._update_factor(R, u, y, length)
            R.order = order
        elif across == 0 or h.v @ h.v >= PARAMETERS.negligible_move * across:
            self._update_factor(R, u, y, length)

    def _update_factor(self, R: Cholesky, u: Floats, y: Floats, length: float) -> None:
        image, pull = self.block.image, u.copy()
        curvature = multiply_by_square(R, pull, image)
        if not (1e-290 < curvature < math.inf and abs(ratio := float(u @ y) / curvature) < 1e100):
            return
        gamma = self._scaling(ratio, length) if self._self_scaling else 1.0
        self.last_update = "bfgs" if gamma == 1 else "self-scaled"
        if ratio < (PARAMETERS.damping * gamma if length < PARAMETERS.short_step else 1e-10):
            share = (1 - PARAMETERS.damping) * gamma / (gamma - ratio)
            y = share * y + (1 - share) * gamma * pull
            self.last_update = "damped"
        update_factor(R, u, y, gamma, image)
        self._updates += 1

    def _scaling(self, ratio: float, length: float) -> float:
        """(4.3.8)'s γ. It carries what one step has shown to the directions that none has."""
        gamma, (flat, steep) = 1.0, PARAMETERS.self_scaling
        self._steep = self._steep + 1 if ratio > steep and self._updates > 0 else 0
        if ratio > 0 and (self._updates == 0 or ratio < flat):
            gamma = max(ratio, 0.2 if self._updates else 1e-4)
        elif self._steep > 1:
            gamma = math.sqrt(min(ratio, 10.0))
        return max(gamma, 2.0) if length < PARAMETERS.short_step else gamma
