"""How far an NLP's derivatives can be trusted, and steps for differences that make them so."""

from typing import NamedTuple

import numpy as np

from karush.nlp.evaluation.differences import EPS, step_sizes
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.subproblems.hessians import secant_pair
from karush.nlp.termination.optimality import Optimality
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.vectors import add_lagrangian_gradient

_NUDGE, _ROUNDING = 1e-7, 2e-15
_CANCELLATION = 1e-13  # Of the largest gradient nearby.
_MOST_OBJECTIVE_NOISE = 1e-8  # Of the objective's scale.
_CENTRAL_STEP = EPS ** (1 / 3)
_SAFETY = 3.0  # On a gap between two estimates, which may agree by chance.
_FAR_SHORTER = 1e-3
_SMOOTH = 3.0  # Halving a step cuts a truncation error fourfold or more, and doubles noise.


class Errors(NamedTuple):
    """In each entry of the Lagrangian's gradient."""

    size: Floats
    is_truncation: np.typing.NDArray[np.bool_]


@np.errstate(all="ignore")
def disagreement(evaluator: Evaluator, sample: Sample, y: Floats, stretch: float) -> Floats:
    """The Lagrangian's gradient by differences with other steps, less the sample's own."""
    gradient, jacobian = evaluator.second_opinion(sample, stretch)
    change = -sample.lagrangian_gradient(y)
    add_lagrangian_gradient(change, 1.0, gradient, y, *jacobian.arrays)
    return np.where(np.isfinite(change) & np.less(*evaluator.bounds), change, 0.0)


@np.errstate(all="ignore")
def classify_errors(evaluator: Evaluator, sample: Sample, y: Floats) -> Errors:
    half, quarter = (disagreement(evaluator, sample, y, stretch) for stretch in (0.5, 0.25))
    is_truncation = (half * (quarter - half) >= 0) & (abs(half) > _SMOOTH * abs(quarter - half))
    size = np.maximum(np.abs(half), 0.5 * np.abs(quarter))
    # A step that is longer than the function's features follows no power law. Then far shorter
    # steps agree with each other, which noise would not let them.
    unclear = ~is_truncation & (size > rounding_in_real_steps(evaluator, sample, y) / _FAR_SHORTER)
    if unclear.any():
        short, shorter = (disagreement(evaluator, sample, y, k * _FAR_SHORTER) for k in (1, 0.5))
        is_truncation |= unclear & (np.abs(short - shorter) < 0.2 * np.abs(short))
    return Errors(size, is_truncation)


@np.errstate(all="ignore")
def rounding_in_real_steps(evaluator: Evaluator, sample: Sample, y: Floats) -> Floats:
    """What rounding puts into central differences."""
    sizes = step_sizes(sample.x, evaluator.bounds, evaluator.scale, evaluator.origin)
    return 10 * EPS * sample.terms(y) / (_CENTRAL_STEP * evaluator.step_factor * sizes)


def measure_noise(evaluator: Evaluator, test: Optimality, sample: Sample, y: Floats) -> None:
    """For a method that has stalled: find how much of its error is the derivatives' own.

    Differences are taken again with other steps. Any other gradient is taken again on both sides,
    which shows its own noise. Either is also uncertain by what x's rounding does to it.
    """
    if sample.noise_measured:
        return
    x, (lb, ub), scale = sample.x, evaluator.bounds, evaluator.scale
    with np.errstate(all="ignore"):
        nudge = np.maximum(np.abs(x - evaluator.origin), 1e-6 * scale)
        nudge = np.maximum(_NUDGE * nudge, 1e3 * EPS * np.abs(x))
        rounding = _ROUNDING * (np.abs(x) / nudge).max()
        nudge *= np.random.default_rng(0).uniform(-1, 1, len(x))
        nudge[(x - np.abs(nudge) < lb) | (x + np.abs(nudge) > ub)] = 0.0
        points = x + nudge, x - nudge
    sides = evaluator.sample(points[0]), evaluator.sample(points[1])
    bend = sides[0].f + sides[1].f - 2 * sample.f
    short = sum(evaluator.sample(x + share * nudge).f for share in (0.03, -0.03)) - 2 * sample.f
    miss = abs(short - 0.03**2 * bend)
    bend = miss if miss < 0.5 * abs(short) else abs(bend)
    test.objective_noise = 4 * bend if bend < _MOST_OBJECTIVE_NOISE * test.unit else 0.0
    noise = np.zeros(len(x))
    if evaluator.takes_real_steps:
        errors = classify_errors(evaluator, sample, y)
        with np.errstate(all="ignore"):
            noise = _SAFETY * errors.size
            if sample.gradient_noise is not None:
                noise = np.fmax(noise, sample.gradient_noise)
            sample.gradient_noise = noise
            # Noise in a function blurs every entry, even one that happens to agree.
            noise = np.where(errors.is_truncation, 0.0, noise)
    elif all(map(evaluator.differentiate, sides)):
        test.scale.visit(sides[0], 0.0)
        with np.errstate(all="ignore"):
            ahead, behind = (secant_pair(sample, side, y)[1] for side in sides)
            noise = np.abs(ahead + behind) + rounding * np.abs(ahead)
    with np.errstate(all="ignore"):
        largest = float((noise * np.minimum(scale, ub - lb)).max())
    sample.noise_floor = largest + _CANCELLATION * test.scale.gradient
    sample.noise_measured = True
