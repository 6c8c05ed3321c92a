"""Endings that every method words the same."""

import numpy as np

from karush.model.names import Names, describe
from karush.model.result import Ending
from karush.model.status import Status
from karush_kernels.compiler import Floats

OPTIMAL = Ending(Status.OPTIMAL)
CROSSED = Ending(Status.INFEASIBLE, message="A lower bound is above its upper bound.")


def crossed(lower: Floats, upper: Floats, n: int, names: tuple[Names, Names]) -> Ending:
    """Name the first variable or row whose bounds admit no value."""
    node = int(np.argmax((lower > upper) | (lower == np.inf) | (upper == -np.inf)))
    if node < n:
        subject, low, high = describe("variable", node, names[1]), "lb", "ub"
    else:
        subject, low, high = describe("row", node - n, names[0]), "l", "u"
    limits = f"{low} is {lower[node]} and {high} is {upper[node]}"
    message = f"The bounds of {subject} cross: {limits}. No value lies between them."
    return Ending(Status.INFEASIBLE, message=message)
