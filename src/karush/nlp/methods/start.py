"""The first sample of a solve. In a solver's first solve it also finds the typical sizes."""

from collections.abc import Callable

import numpy as np

from karush.nlp.deadline import once
from karush.nlp.evaluation import sizes
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush.nlp.subproblems.region import Region
from karush_kernels.compiler import Floats

MOST_SURVEYED = 30  # Variables, along each of whose axes a few values cost little.


@once
def first_sample(
    evaluator: Evaluator, region: Region, x: Floats, sample_near: Callable[[Floats], Sample]
) -> Sample:
    if evaluator.has_sizes:
        return sample_near(x)
    is_unusual = _size_from_start(evaluator, x)
    sample = sample_near(x)
    if not sample.fault and _size_from_sample(evaluator, region, x, sample, is_unusual):
        sample = sample_near(x)
    evaluator.has_sizes = not sample.fault
    return sample


@once
def _size_from_start(evaluator: Evaluator, x: Floats) -> bool:
    if (guessed := sizes.from_start(evaluator, x)) is not None:
        evaluator.resize(*guessed)
    return guessed is not None


@once
def _size_from_sample(
    evaluator: Evaluator, region: Region, x: Floats, sample: Sample, is_unusual: bool
) -> bool:
    """Resize if the start `is_unusual`, or the sample shows that it is. Returns whether it did."""
    may_probe = not region.hard_rows
    found = sizes.from_push(evaluator, x, sample) if may_probe and not is_unusual else None
    if found is None:
        if not (is_unusual or sizes.is_steep_at_zero(x, sample, evaluator.scale)):
            return False
        may_survey = may_probe and evaluator.n <= MOST_SURVEYED
        # A fit's Jacobian is at hand, and measuring each axis would cost as much as an easy fit.
        found = sizes.from_residuals(evaluator, x, sample.fit) if sample.fit else None
        found = found or sizes.from_derivatives(evaluator, x, sample, may_survey)
        if all(map(np.array_equal, found[:2], (evaluator.scale, evaluator.origin))):
            return False
    evaluator.resize(*found)
    return True
