"""What is known of some variables before they are solved for."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from karush_kernels.compiler import Floats


class Unknowns(NamedTuple):
    guess: Floats
    lower: Floats
    upper: Floats
    scale: Floats
    scale_is_given: Floats  # 1, or 0 where the solver is to find the size.


def joined(vectors: Iterable[Unknowns]) -> Unknowns:
    return Unknowns(*np.concatenate([np.zeros((5, 0)), *vectors], axis=1))
