"""What a method asks of a model of the Lagrangian's Hessian."""

from abc import ABC, abstractmethod

from karush.model.pattern import Matrix
from karush.nlp.evaluation.evaluator import Evaluator
from karush.nlp.evaluation.sample import Sample
from karush_kernels.compiler import Floats

MOST_DENSE = 200  # Up to this order, "auto" keeps a dense matrix.

Factors = tuple[tuple[Floats, Floats], ...]


class HessianModel(ABC):
    """The model is `matrix`, times any factors (I + vu') on its left and (I + uv') on its right."""

    matrix: Matrix
    convex, exact = True, False

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator

    @abstractmethod
    def start(self, sample: Sample, y: Floats) -> str | None:
        """Model the Hessian here, with no past. Returns any fault of the user's function."""

    @abstractmethod
    def follow(self, old: Sample, new: Sample, y: Floats) -> str | None:
        """Follow a step. With a fault, or an exception, the model stays as it was."""

    def begin_solve(self, sample: Sample, y: Floats, fresh: bool) -> str | None:
        """Unless the solve is `fresh`, an approximation keeps what it has learnt."""
        return self.start(sample, y) if fresh or self.exact else None

    def update(self, old: Sample, new: Sample, y: Floats, is_last: bool) -> bool:
        """Follow a step, unless there is a fault at its end. Only later solves need the last."""
        if not (is_last and self.exact):
            new.fault = self.follow(old, new, y)
        return not new.fault

    def is_renewed(self, sample: Sample, y: Floats, stalls: int) -> bool:
        """Start an approximation again at every other stall. Returns whether it did."""
        if renewed := not self.exact and stalls % 2 == 0:
            self.start(sample, y)
        return renewed

    def factors(self) -> Factors:
        """Each (u, v), innermost first."""
        return ()
