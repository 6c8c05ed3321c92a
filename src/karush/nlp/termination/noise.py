"""Estimates of the error in an NLP's derivatives, and of the noise in its objective."""

import numpy as np

from karush.nlp.evaluation.differences import CENTRAL_STEP, EPS, step_sizes
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.residuals import ResidualEvaluator
from karush.nlp.evaluation.sample import Mask, Sample
from karush.nlp.subproblems.hessians import secant_pair
from karush.nlp.termination.optimality import Optimality
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.vectors import add_lagrangian_gradient

_NUDGE, _LEAST_SIZE, _LEAST_NUDGE = 1e-7, 1e-6, 1e3 * EPS  # Of x - origin, the scale, and x.
_SHORT_NUDGE = 0.03  # Of the first, to tell curvature from noise.
_ROUNDING, _OF_TERMS = 2e-15, 10 * EPS  # Rounding in x, and in the Lagrangian.
_CANCELLATION = 1e-13  # Of the largest gradient nearby.
_MOST_OBJECTIVE_NOISE = 1e-8  # Of the objective's scale.
_SAFETY, _F_SAFETY = 3.0, 4.0  # On measured noise in a gradient and in f, which may be too low.
_FAR_SHORTER, _AGREEMENT = 1e-3, 0.2  # A factor on the steps, and the gap between two such.
_WRONG_COLUMN = 1e-4  # The relative error in a column of a fit's Jacobian.
_SMOOTH = 3.0  # Halving a step cuts a truncation error fourfold or more, and doubles noise.


@np.errstate(all="ignore")
def disagreement(evaluator: Evaluator, sample: Sample, y: Floats, stretch: float) -> Floats:
    """The Lagrangian's gradient by differences with other steps, less the sample's own."""
    gradient, jacobian = evaluator.with_other_steps(sample, stretch)
    change = -sample.lagrangian_gradient(y)
    add_lagrangian_gradient(change, 1.0, gradient, y, *jacobian.arrays)
    return np.where(np.isfinite(change) & np.less(*evaluator.bounds), change, 0.0)


@np.errstate(all="ignore")
def classify_errors(evaluator: Evaluator, sample: Sample, y: Floats) -> tuple[Floats, Mask]:
    """The error in each entry of the Lagrangian's gradient, and whether it is truncation."""
    half, quarter = (disagreement(evaluator, sample, y, 1 / k) for k in (2, 4))
    is_truncation = (half * (quarter - half) >= 0) & (abs(half) > _SMOOTH * abs(quarter - half))
    size = np.maximum(np.abs(half), 0.5 * np.abs(quarter))
    # A step that is longer than the function's features follows no power law. Then far shorter
    # steps agree with each other, which noise would not let them.
    unclear = ~is_truncation & (size > rounding_in_real_steps(evaluator, sample, y) / _FAR_SHORTER)
    if unclear.any():
        short, shorter = (disagreement(evaluator, sample, y, _FAR_SHORTER / k) for k in (1, 2))
        is_truncation |= unclear & (np.abs(short - shorter) < _AGREEMENT * np.abs(short))
    return size, is_truncation


@np.errstate(all="ignore")
def rounding_in_real_steps(evaluator: Evaluator, sample: Sample, y: Floats) -> Floats:
    """A bound on what rounding puts into central differences of the Lagrangian."""
    sizes = step_sizes(sample.x, evaluator.bounds, evaluator.scale, evaluator.origin)
    return _OF_TERMS * sample.terms(y) / (CENTRAL_STEP * evaluator.step_factor * sizes)


@np.errstate(all="ignore")
def factors_for_residuals(evaluator: Evaluator, sample: Sample) -> Floats | None:
    """Factors on the steps of a fit's differences, if any is too long for its column of J.

    Small residuals would hide that from the gradient, but not from the step or the covariance.
    """
    if not isinstance(evaluator, ResidualEvaluator) or not evaluator.has_real_residual_steps:
        return None
    errors = evaluator.column_errors(sample, 1.0)
    if not (is_wrong := errors > _WRONG_COLUMN).any():
        return None
    is_wrong &= evaluator.column_errors(sample, _FAR_SHORTER) < _AGREEMENT * errors
    factors = np.clip(np.sqrt(_FAR_SHORTER * _WRONG_COLUMN / errors), _FAR_SHORTER, 1.0)
    return np.where(is_wrong, factors, 1.0) if is_wrong.any() else None


def _objective_noise(evaluator: Evaluator, sample: Sample, nudge: Floats) -> float:
    """The second difference of f over a tiny move, less what a parabola explains of it."""
    long, short = (
        evaluator.sample(sample.x + move).f + evaluator.sample(sample.x - move).f - 2 * sample.f
        for move in (nudge, _SHORT_NUDGE * nudge)
    )
    miss = abs(short - _SHORT_NUDGE**2 * long)
    return miss if miss < 0.5 * abs(short) else abs(long)


def measure_noise(evaluator: Evaluator, test: Optimality, sample: Sample, y: Floats) -> None:
    """Record how much of a stalled method's error is the derivatives' own.

    Differences are taken again with other steps. Any other gradient is taken again on both sides,
    which shows its own noise. Either is also uncertain by what x's rounding does to it.
    """
    if sample.noise_measured:
        return
    x, (lb, ub) = sample.x, evaluator.bounds
    with np.errstate(all="ignore"):
        nudge = np.maximum(np.abs(x - evaluator.origin), _LEAST_SIZE * evaluator.scale)
        nudge = np.maximum(_NUDGE * nudge, _LEAST_NUDGE * np.abs(x))
        rounding = _ROUNDING * (np.abs(x) / nudge).max()
        nudge *= np.random.default_rng(0).uniform(-1, 1, len(x))
        nudge[(x - np.abs(nudge) < lb) | (x + np.abs(nudge) > ub)] = 0.0
    sides = evaluator.sample(x + nudge), evaluator.sample(x - nudge)
    of_f = _objective_noise(evaluator, sample, nudge)
    test.objective_noise = _F_SAFETY * of_f if of_f < _MOST_OBJECTIVE_NOISE * test.unit else 0.0
    noise = np.zeros(len(x))
    if evaluator.takes_real_steps:
        errors, is_truncation = classify_errors(evaluator, sample, y)
        known = noise if sample.gradient_noise is None else sample.gradient_noise
        sample.gradient_noise = np.fmax(_SAFETY * errors, known)
        # Noise in a function blurs every entry, even one that happens to agree.
        noise = np.where(is_truncation, 0.0, sample.gradient_noise)
    elif all(map(evaluator.differentiate, sides)):
        test.scale.visit(sides[0], 0.0)
        with np.errstate(all="ignore"):
            ahead, behind = (secant_pair(sample, side, y)[1] for side in sides)
            noise = np.abs(ahead + behind) + rounding * np.abs(ahead)
    with np.errstate(all="ignore"):
        largest = float((noise * np.minimum(evaluator.scale, evaluator.widths)).max())
    sample.noise_floor = largest + _CANCELLATION * test.scale.gradient
    sample.noise_measured = evaluator.is_tuned = True
