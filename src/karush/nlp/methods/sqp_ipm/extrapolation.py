"""Long moves that no line search would make, by which SQP-IPM leaves places that jam a barrier."""

import math

import numpy as np

from karush.model.pattern import Matrix
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush_kernels.compiler import Floats
from karush_kernels.nlp.common.vectors import scaled_size

_HUGE_STEP = 1e8  # In the variables' scales.
_LEAST_LEAP = 1e-4  # Relative to x.


def downhill_along_last_move(here: Sample, last_x: Floats, evaluator: Evaluator) -> Floats | None:
    """The barrier cannot cross a point where a row only touches its limit, but a leap can."""
    move = here.x - last_x
    move *= -np.sign(here.gradient @ move)
    size = evaluator.relative_size(move, here.x)
    return move * max(1.0, _LEAST_LEAP / size) if size > 1e-100 else None


def curvature_is_lost(hessian: Matrix, move: Floats, scale: Floats) -> bool:
    """Whether rounding hides the model's curvature along a huge step, so none can be longer."""
    if not _HUGE_STEP < (size := scaled_size(move, scale)) < math.inf:
        return False
    (pattern, values), way = hessian, move / size
    terms = way[pattern.indices] * values * way[pattern.columns]
    return bool(abs(terms.sum()) < 1e-13 * np.abs(terms).sum())
