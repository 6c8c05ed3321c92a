"""The Gauss–Newton model of a fit's Hessian, with Levenberg–Marquardt damping."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model.pattern import Assembler, Matrix
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.linearization import Linearization
from karush.nlp.evaluation.sample import Sample
from karush.nlp.subproblems.hessian_model import MOST_DENSE, HessianModel
from karush.nlp.subproblems.square_roots import DenseRoot, SparseRoot, root_of
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.samples import gradient_change


@dataclass(frozen=True)
class GaussNewtonParameters:
    """The ratios are Nocedal and Wright's, Algorithm 4.1. The rest suit NIST's regressions."""

    first_radius: float = 0.5  # In typical sizes, so that the first step changes no sign.
    poor: float = 0.25  # The actual gain, over the predicted.
    good: float = 0.75
    growth: float = 2.0  # Of the radius, over the last step.
    shrinkage: float = 0.5
    most_radius: float = 1e30
    slow: float = 0.2  # A step that gains less of the cost than this suggests a large residual.
    least_damping: float = 1e-14  # Of J'J's diagonal, where that is formed.


PARAMETERS = GaussNewtonParameters()


def _secant_changes(old: Sample, new: Sample, y: Floats) -> tuple[Floats, Floats]:
    """The change in the Lagrangian's gradient that J'J does not explain, and the whole of it."""
    before, after = old.fit, new.fit
    assert before is not None and after is not None
    explained = before.weight**2 * (after.residuals - before.residuals) @ before.jacobian
    change = np.empty(len(new.x))
    gradient_change(change, y, *new.derivatives, *old.derivatives)
    return change - explained, change


class GaussNewton(HessianModel):
    """J'J + S + λ D², where λ keeps the step within `radius`, and 1 / D has the typical sizes.

    S stands for the curvature of the residuals and the constraints. It is a secant estimate, which
    counts only while it predicts better than none. `root` gives the model without forming J'J.
    """

    root: DenseRoot | SparseRoot
    _rooted: Linearization | None  # That of `root`.

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator)
        self._entries = Assembler(evaluator.n, evaluator.n, symmetric=True)

    def start(self, sample: Sample, y: Floats) -> None:
        n = self._evaluator.n
        self.radius = PARAMETERS.first_radius
        self._secant = np.zeros((n, n)) if n <= MOST_DENSE else None
        self._uses_secant = False
        self._multiple = 0.0  # With too many variables for a matrix, S is this times D².
        self._move_to(sample, y)

    def begin_solve(self, sample: Sample, y: Floats, fresh: bool) -> None:
        self.start(sample, y)

    def _move_to(self, sample: Sample, y: Floats) -> None:
        """The root waits until it is asked for, as the differences may yet change."""
        self._sample, self._y, self._rooted = sample, y.copy(), None

    def damping(self, sample: Sample) -> float:
        """It follows the Lagrangian's gradient, so that it vanishes at a constrained solution."""
        x, (lb, ub) = sample.x, self._evaluator.bounds
        gradient = None
        if len(self._y) or ((x == lb) | (x == ub)).any():
            gradient = sample.lagrangian_gradient(self._y)
            gradient[x == np.where(gradient > 0, lb, ub)] = 0.0
        damping = self.root_at(sample).damping(self.radius, gradient)
        return max(damping, self._multiple) if self._uses_secant else damping

    def root_at(self, sample: Sample) -> DenseRoot | SparseRoot:
        fit = sample.fit
        assert fit is not None
        if self._rooted is not fit:
            secant = self._secant if self._uses_secant else None
            self.root = root_of(fit, self._evaluator.bounded_sizes(sample.x), secant)
            self._rooted = fit
        return self.root

    @property
    def matrix(self) -> Matrix:  # type: ignore[override]
        """For a method that needs the product itself."""
        root, n = self.root_at(self._sample), self._evaluator.n
        sizes = np.where(root.sizes > 0, root.sizes, 1.0)
        R = root.factor()
        product: Any = R.T @ R
        diagonal = self.damping(self._sample) + PARAMETERS.least_damping * product.diagonal()
        product = sp.coo_array(product)
        rows, columns = np.r_[product.row, :n], np.r_[product.col, :n].astype(np.int64)
        values = np.r_[product.data, diagonal] / sizes[rows] / sizes[columns]
        return self._entries.assemble(columns * n + rows, values)

    @np.errstate(all="ignore")
    def follow(self, old: Sample, new: Sample, y: Floats) -> None:
        root, step = self.root_at(old), new.x - old.x
        assert old.fit is not None
        image = old.fit.J @ step
        plain = -float(old.gradient @ step + 0.5 * (image @ image))
        gain = -new.rise_over(old, y)
        if len(y):
            plain -= float(y @ old.jacobian.times(step))
        square = root.length(step) ** 2
        bend = 0.5 * self._multiple * square
        if self._secant is not None:
            bend = 0.5 * float(step @ self._secant @ step)
        self._follow_gain(root, step, gain, plain - bend if self._uses_secant else plain)
        is_slow = gain < PARAMETERS.slow * old.f or bool(y[: self._evaluator.nonlinear].any())
        if abs(gain) > 100 * old.fit.rounding:
            self._uses_secant = is_slow and abs(plain - bend - gain) <= abs(plain - gain)
        wanted, change = _secant_changes(old, new, y)
        if self._secant is not None:
            self._update_secant(self._secant, step, wanted, change, bend)
        elif square > 0 and math.isfinite(multiple := float(step @ wanted) / square):
            self._multiple = max(multiple, 0.0)
        self._move_to(new, y)

    def _follow_gain(
        self, root: DenseRoot | SparseRoot, step: Floats, gain: float, predicted: float
    ) -> None:
        """Set the radius. An error that rounding explains, or one in a climb, is judged by size."""
        error = predicted - gain - 10 * root.fit.rounding
        radius = root.radius_of(step, self.radius)
        if error <= (1 - PARAMETERS.good) * abs(predicted):
            radius = max(PARAMETERS.growth * radius, self.radius)
        elif error > (1 - PARAMETERS.poor) * abs(predicted):
            radius = PARAMETERS.shrinkage * radius
        else:
            radius = self.radius
        if radius > 0:
            self.radius = min(radius, PARAMETERS.most_radius)

    def _update_secant(
        self, S: Floats, step: Floats, wanted: Floats, change: Floats, bend: float
    ) -> None:
        """The least change in S, in the norm of the whole Hessian, that matches the step.

        S first shrinks if the step shows it too large, since it vanishes with the residuals.
        """
        if not 0 < (curvature := float(change @ step)) < math.inf:
            return
        if bend != 0:
            S = S * min(1.0, abs(float(step @ wanted) / (2 * bend)))
        miss, change = wanted - S @ step, change / curvature
        half = (miss - 0.5 * float(miss @ step) * change)[:, None] * change
        S = S + half + half.T
        if math.isfinite(S.sum()):
            self._secant = S
