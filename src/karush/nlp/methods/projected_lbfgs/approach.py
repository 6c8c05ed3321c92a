"""How far iterates that converge linearly have yet to go."""

from collections import deque

from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.methods.projected_lbfgs.options import PARAMETERS
from karush_kernels.compiler import Floats


class Approach:
    """If a move of d has cut the error from E to e, then about d e / E is left."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._due = evaluator, 0.0
        self._marks: deque[tuple[Floats, float]] = deque(maxlen=2)

    def follow(self, x: Floats, error: float, iterations: int) -> None:
        if iterations >= self._due:
            self._marks.append((x, error))
            self._due = (1 + PARAMETERS.window) * iterations

    def is_close(self, x: Floats, error: float, accuracy: float) -> bool:
        if not self._marks:
            return True
        earlier, its_error = self._marks[0]
        moved = self._evaluator.distance(earlier, x)
        return moved * error <= PARAMETERS.close * accuracy * max(its_error, error)
