"""The evaluator of a fit, whose differences are taken of the residuals and not of their cost."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model.arguments import checked_sparse, real_array
from karush.model.nlp import NLP
from karush.model.operators import is_operator
from karush.model.residuals import ResidualNLP
from karush.nlp.deadline import once
from karush.nlp.evaluation import returns
from karush.nlp.evaluation.differences import CENTRAL_STEP, EPS, Differences, Site
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.linearization import Linearization
from karush.nlp.evaluation.sample import Sample
from karush_kernels.compiler import Floats


class ResidualEvaluator(Evaluator):
    nlp: ResidualNLP
    has_residuals = True

    def __init__(self, nlp: ResidualNLP) -> None:
        self._shape = len(nlp._first), nlp.n
        self.difference_calls = 0
        # Coarse values need longer steps, and with those only central differences are accurate.
        steps = nlp._precision ** (1 / 3) if nlp._steps is None else nlp._steps
        self._least_step_factor = np.maximum(steps / CENTRAL_STEP, 1.0)
        super().__init__(nlp)
        self.resize(self.scale, self.origin)
        self._sample_bytes += 32 * len(nlp._first)
        self._values["objective", nlp._x0.tobytes()] = nlp._first

    def _objective_differences(self, scheme: str) -> Differences:
        if scheme == "forward" and (self._least_step_factor > 1).any():
            scheme = "central"
        return Differences(scheme, self._shape[0], self.scale, self.nlp._sparsity)

    def resize(self, scale: Floats, origin: Floats, step_factor: Floats | float = 1.0) -> None:
        super().resize(scale, origin, np.maximum(step_factor, self._least_step_factor))

    @np.errstate(all="ignore")
    def _read_objective(self, sample: Sample, value: Any) -> float:
        sample.residuals = r = returns.vector(value, "fun", self._shape[0])
        if self.nlp._loss is None or not np.isfinite(r).all():
            return 0.5 * float(r @ r)
        return self.nlp._loss.terms(r)[0]

    def _objective_at(self, x: Any) -> Any:
        self.difference_calls += 1
        read = returns.complex_vector if x.dtype.kind == "c" else returns.vector
        return read(self._call("objective", self.nlp._objective, x), "fun", self._shape[0])

    def _objective_site(self, sample: Sample) -> Site:
        return Site(self._objective_at, sample.x, sample.residuals, self.bounds, sample.sweeps)

    def _gradient(self, sample: Sample, stretch: float = 1.0) -> tuple[Floats, Floats | None]:
        if (differences := self._gradient_differences) is not None:
            rows, columns, *parts = self._estimate("gradient", differences, sample, stretch)
            jacobian, noise = (self._matrix(rows, columns, part) for part in parts)
        else:
            if sample.given_gradient is None:
                value = self._call("gradient", self.nlp._gradient, sample.x.copy())
                sample.given_gradient = self._read_jacobian(value)
            jacobian, noise = sample.given_gradient, None
        with np.errstate(all="ignore"):
            fit = Linearization(sample.x, sample.residuals, jacobian, noise, self.nlp)
        if stretch == 1 and (sample.fit is None or np.isfinite(fit.gradient).all()):
            sample.fit = fit
            self._sample_bytes = max(self._sample_bytes, 48 * jacobian.size)
        return fit.gradient, fit.gradient_noise

    @property
    def has_real_residual_steps(self) -> bool:
        return self.nlp._gradient in ("forward", "central")

    def column_errors(self, sample: Sample, stretch: float) -> Floats:
        """The share by which each column changes when these steps are halved, beyond rounding."""
        assert self._gradient_differences is not None
        long, short = (
            self._estimate("gradient", self._gradient_differences, sample, share * stretch)
            for share in (1.0, 0.5)
        )
        rounding = short.noise * (self.nlp._precision / EPS)
        change = np.maximum(np.abs(long.values - short.values) - rounding, 0.0)
        size = np.maximum(np.abs(long.values), np.abs(short.values))
        changes, sizes = (np.bincount(long.columns, part, self.n) for part in (change, size))
        return changes / np.maximum(sizes, 1e-300)

    def _matrix(self, rows: Any, columns: Any, values: Floats) -> Any:
        m, n = self._shape
        if self.nlp._sparsity is None:
            return values.reshape(n, m).T
        return sp.csc_array((values, rows, columns.searchsorted(np.arange(n + 1))), shape=(m, n))

    def _read_jacobian(self, value: Any) -> Any:
        if type(value) is not np.ndarray and is_operator(value):
            value = self._by_products(value)
        if sp.issparse(value):
            value = sp.csc_array(checked_sparse(value, "jac's value"), copy=True)
        else:
            value = np.array(real_array(value, "jac's value"), ndmin=2)
        if value.shape != self._shape:
            raise ValueError(f"jac must return the shape {self._shape}, but returned {value.shape}")
        return value

    def _by_products(self, operator: Any) -> Any:
        """One column at a time, so that only the nonzero entries are ever stored."""
        units = (np.eye(1, operator.shape[1], j)[0] for j in range(operator.shape[1]))
        return sp.hstack([sp.csc_array(np.reshape(operator @ unit, (-1, 1))) for unit in units])


@once
def is_negligible_move(evaluator: Evaluator, sample: Sample, step: Floats, share: float) -> bool:
    """Whether a fit's step is within this share of x itself, whose size may be only a start's.

    No step toward a root at 0 ever is. One value tells that root from a solution that is tiny.
    """
    assert sample.fit is not None
    x = sample.x
    if not (moves := np.abs(step) > share * np.abs(x)).any():
        return True
    zero = evaluator.probe(np.clip(np.where(moves, 0.0, x), *evaluator.bounds))
    if zero.fault or (np.abs(evaluator.excess(zero.c)) > np.abs(evaluator.excess(sample.c))).any():
        return False
    slopes = abs(sample.fit.jacobian)
    vanishes = np.abs(zero.residuals) <= EPS * (slopes @ np.abs(zero.x))
    return bool(vanishes[slopes @ moves > 0].all())


def evaluator_of(nlp: NLP) -> Evaluator:
    return ResidualEvaluator(nlp) if isinstance(nlp, ResidualNLP) else Evaluator(nlp)
