"""The solution of an SQP method's subproblem."""

from typing import NamedTuple

from karush_kernels.compiler import Bytes, Floats


class Step(NamedTuple):
    p: Floats
    multiplier: Floats  # z, then y.
    side: Bytes
    slope: float  # g'p
    curvature: float  # p'H p, with the shift.
