"""Steps for more degrees of freedom than R may have.

Limited-memory BFGS on the working set's null space gives a target. The subproblem starts there,
with H = σI, and only has to find the nearest step that keeps the bounds. Its R is then as large
as the bounds that the target passes need it to be.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from karush.nlp.deadline import once
from karush.nlp.evaluation.sample import Sample
from karush.nlp.methods.reduced_sqp.hessian import ReducedModel, Secant
from karush.nlp.methods.reduced_sqp.options import PARAMETERS
from karush.nlp.methods.reduced_sqp.subproblem import ReducedQP
from karush.nlp.subproblems.step import Step
from karush_kernels.compiler import Floats
from karush_kernels.qp.active import state as codes


class Surplus:
    def __init__(self, qp: ReducedQP, model: ReducedModel) -> None:
        self._qp, self._model = qp, model
        self.secants: deque[Secant] = deque(maxlen=PARAMETERS.memory)
        self._shares: list[float] = []

    @once
    def plan(self, sample: Sample, loose: NDArray[np.bool_]) -> None:
        """Find the target, for a move of the basic and the `loose` nodes."""
        qp, model, s = self._qp, self._model, self._qp.space
        qp.side[loose] = codes.TEMPORARY
        s.R.order = model.block.R.order = 0
        self._shares = []
        if model.split_by(s, loose | (s.slot >= 0), orthogonal=True):
            self._gradient = np.zeros(qp.state.n)
            self._gradient[: len(sample.x)] = sample.gradient * qp.state.scale[: len(sample.x)]
            self._projected = model.projection(self._gradient)
            self._target = self._two_loops()
            self._shares = list(PARAMETERS.target_shares) if np.isfinite(self._target).all() else []
            self._active = ~loose & (s.slot < 0), qp.side > 0

    def _two_loops(self) -> Floats:
        """Nocedal's recursion. Projecting the moves and the first matrix keeps it in the space."""
        model, rest, pairs = self._model, -self._projected, []
        h, is_newest = model.block, True
        for whole_move, change, _ in reversed(self.secants):
            move = model.projection(whole_move)
            rise, size = float(move @ change), float(move @ move)
            if size > 1e-2 * (whole_move @ whole_move) and rise > 1e-10 * h.sigma * size:
                if is_newest:
                    square = float(change @ model.projection(change))
                    h.sigma = min(max(square / rise, rise / size), 1e150)
                share = move @ rest / rise
                rest -= share * change
                pairs.append((move, change, rise, share))
            elif is_newest and rise <= 0 < size:
                h.sigma = max(0.2 * h.sigma, 1e-150)  # Longer steps, while f bends down.
            is_newest = False
        target = model.projection(rest) / h.sigma
        for move, change, rise, share in reversed(pairs):
            target += (share - change @ target / rise) * move
        return target

    def steer(self, sample: Sample) -> None:
        """Make the posed subproblem's minimizer the target, and start it there."""
        if not self._shares:
            return
        qp, state, n = self._qp, self._qp.state, self._qp.state.n
        limits = np.where(self._active[0], np.where(self._active[1], state.upper, state.lower), 0.0)
        mending, target = limits[:n], self._shares[0] * self._target
        rows_left = limits[n:] - qp.row_moves(sample, mending)
        self._mending = mending + self._model.projection(np.zeros(n), rows_left)
        state.q[:] = self._gradient - self._projected - self._model.block.sigma * target
        start = self._mending + target
        start = np.concatenate([start, qp.row_moves(sample, start)])
        np.clip(start, state.lower, state.upper, out=state.limits.value)

    def review(self, step: Step) -> Step | None:
        """The step, or None if the bounds have turned it uphill and a shorter target is due."""
        if not self._shares:
            return step
        gain = float(self._gradient @ self._mending) - step.slope
        if gain > 0 or not self._target.any():
            mending = self._model.block.sigma * (self._mending @ self._mending)
            return step._replace(curvature=float(max(gain, 0.0) + mending))
        del self._shares[0]
        return None
