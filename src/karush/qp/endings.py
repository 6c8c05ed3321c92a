"""Endings that every QP method words the same."""

from karush.model.names import Names, describe
from karush.model.result import Ending
from karush.model.status import Status
from karush_kernels.model.problem import Problem

OPTIMAL = Ending(Status.OPTIMAL)


def crossed(problem: Problem, node: int, names: tuple[Names, Names]) -> Ending:
    if node < problem.n:
        subject, low, high = describe("variable", node, names[1]), "lb", "ub"
    else:
        subject, low, high = describe("row", node - problem.n, names[0]), "l", "u"
    limits = f"{low} is {problem.lower[node]} and {high} is {problem.upper[node]}"
    message = f"The limits of {subject} cross: {limits}. No value lies between them."
    return Ending(Status.INFEASIBLE, message=message)
