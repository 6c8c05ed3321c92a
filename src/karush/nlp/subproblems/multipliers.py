"""A first working set, and first multipliers (Rose, Algorithm 4)."""

import numpy as np

from karush.model.pattern import Matrix, diagonal_pattern
from karush.nlp.deadline import once
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.subproblems.step import Step
from karush.nlp.subproblems.subproblem import Subproblem
from karush.solving.start import Start
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.nlp.common.vectors import scaled_size


def first_working_set(evaluator: Evaluator, sample: Sample, guess: Start | None = None) -> Bytes:
    """The equalities, with the guess, or else the bounds that the sample has reached or passed."""
    if guess is not None and guess.side is not None:
        side = guess.side.copy()
    elif guess is not None and guess.multiplier is not None:
        side = np.sign(guess.multiplier).astype(np.int8)
    else:
        values = np.concatenate([sample.x, sample.c])
        side = (values >= evaluator.upper).astype(np.int8)
        side[values <= evaluator.lower] = -1
    side[(evaluator.lower == evaluator.upper) & (side == 0)] = -1
    return side


@once
def estimate_multipliers(evaluator: Evaluator, sample: Sample, side: Bytes | None = None) -> Floats:
    """The least-squares ones of (3.33) on a working set, with signs that fit their bounds."""
    side = first_working_set(evaluator, sample) if side is None else side
    values = np.concatenate([sample.x, sample.c])
    size = scaled_size(sample.gradient, 1 / evaluator.scale)
    if size == 0 or not side.any():
        return np.zeros(len(side))
    equal = evaluator.lower == evaluator.upper
    lower = np.where(equal | (side < 0), values, -np.inf)
    upper = np.where(equal | (side > 0), values, np.inf)
    projection = Subproblem("elastic", evaluator.scale, evaluator.m, dense_first=True)
    projection.start.side[:] = side
    identity = Matrix(diagonal_pattern(evaluator.n), np.zeros(evaluator.n))
    projection.load(identity, sample.jacobian, size, True, max(evaluator.jacobian_error, 1e-7))
    step = projection.solve(sample.gradient, sample.x, sample.c, lower, upper, 1.0)
    return step.multiplier if isinstance(step, Step) else np.zeros(len(side))
