"""A solver that counts the objective's calls, and keeps the path for `hess_inv` and `allvecs`."""

from collections import deque
from typing import Any

import numpy as np

from karush.interfaces.scipy_minimize.functions import Objective
from karush.interfaces.scipy_minimize.options import Settings
from karush.model.nlp import NLP
from karush.model.result import Ending
from karush.model.status import Status
from karush.nlp.evaluation.sample import Sample
from karush.nlp.result import NLPIterate
from karush.nlp.solver import NLPSolver
from karush_kernels.compiler import Floats

_CLEAR = 1e3  # Times the gradient's relative error, for a move over which its change is not noise.


class FollowingSolver(NLPSolver):
    """It looks at the best point after each iteration, which costs less than a callback."""

    def __init__(self, nlp: NLP, objective: Objective, settings: Settings, **options: Any) -> None:
        super().__init__(nlp, **options)
        self._objective, self._settings, self._followed = objective, settings, -1
        self._samples: deque[Sample] = deque(maxlen=settings.pairs + 1)
        self._path: list[Floats] = []
        self._is_spent = False  # Whether the limit on calls has ended the solve.

    def _advance(self, limits: tuple[int, float], watched: bool) -> NLPIterate | None:
        if self._followed < 0:  # The start alone, so that the path has it.
            iterate = super()._advance((0, limits[1]), watched)
            if self._ending == Ending(Status.ITERATION_LIMIT) and limits[0] > 0:
                self._ending = None
        else:
            iterate = super()._advance(limits, watched)
        if self._method.iterations > self._followed:
            self._followed = self._method.iterations
            self._follow(self._method.solution()[1])
        if self._ending is None and self._objective.fun.calls >= self._settings.most_calls:
            self._ending, self._is_spent = Ending(Status.ITERATION_LIMIT), True
        return iterate

    def _follow(self, sample: Sample) -> None:
        if self._settings.returns_all:
            self._path.append(sample.x.copy())
        if self._settings.pairs and hasattr(sample, "gradient"):
            last = self._samples[-1] if self._samples else None
            if last is None or self._evaluator.distance(last.x, sample.x) > _CLEAR * last.error:
                self._samples.append(sample)

    def complete(self, result: Any) -> None:
        """Add what only the path can tell to scipy's result."""
        settings = self._settings
        if self._is_spent:
            result.update(status=settings.convention.spent, message="Evaluation limit reached")
        if settings.returns_all:
            result.allvecs = [*self._path[:-1], result.x.copy()]
        if settings.pairs:
            from karush.interfaces.scipy_minimize.inverse_hessian import InverseHessian

            x, samples = result.x, self._samples
            rows = np.reshape([(kept.x, kept.gradient) for kept in samples], (-1, 2, len(x)))
            inverse = InverseHessian(rows[:, 0], rows[:, 1], self._evaluator.sizes(x))
            result.hess_inv = inverse.todense() if settings.has_dense_inverse else inverse
