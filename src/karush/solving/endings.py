"""Endings that every QP method words the same."""

from karush.model.names import Names, describe
from karush.model.result import Ending
from karush.model.status import Status
from karush_kernels.compiler import Floats

OPTIMAL = Ending(Status.OPTIMAL)


def crossed(lower: Floats, upper: Floats, n: int, node: int, names: tuple[Names, Names]) -> Ending:
    if node < n:
        subject, low, high = describe("variable", node, names[1]), "lb", "ub"
    else:
        subject, low, high = describe("row", node - n, names[0]), "l", "u"
    limits = f"{low} is {lower[node]} and {high} is {upper[node]}"
    message = f"The limits of {subject} cross: {limits}. No value lies between them."
    return Ending(Status.INFEASIBLE, message=message)
