"""The unit of a batch's work: a few problems, solved one after another."""

import pickle
import threading
from typing import Any

import numpy as np

from karush.linalg.kkt import Analyses, sharing
from karush.model.nlp import NLP
from karush.model.qp import QP
from karush.model.result import Details, Ending, Result
from karush.model.status import Status
from karush.nlp.result import NLPResult
from karush.nlp.solver import NLPSolver
from karush.qp.solver import QPSolver
from karush_kernels.model.point import Point


def failure(problem: QP | NLP, method: str, error: BaseException) -> Result:
    """A result in the place of an exception, with NaN for all that a solve would have given."""
    point = Point(problem.n, problem.m if isinstance(problem, QP) else 0)
    point.x[:] = point.multiplier[:] = np.nan
    point.objective = point.primal_residual = point.dual_residual = point.gap = np.nan
    ending = Ending(Status.ERROR, message=f"The solve raised {type(error).__name__}: {error}")
    kind = Result if isinstance(problem, QP) else NLPResult
    result = kind(point, ending, method, 0, (0.0, 0.0), (None, None))
    if isinstance(result, NLPResult):
        result.constraints, result.evaluations = np.zeros(0), Details()
    result.error = error
    return result


def _portable(error: Exception) -> Exception:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def solve_chunk(
    problems: list[QP | NLP],
    method: str,
    options: dict[str, Any],
    analyses: Analyses | None = None,
    stop: threading.Event | None = None,
) -> list[Result]:
    """Solve each problem. Threads pass `analyses` and `stop`; elsewhere, errors must pickle."""
    results: list[Result] = []
    with sharing(Analyses() if analyses is None else analyses):
        for problem in problems:
            if stop is not None and stop.is_set():
                break
            solver: Any = QPSolver if isinstance(problem, QP) else NLPSolver
            try:
                results.append(solver(problem, method=method, **options).solve())
            except Exception as error:
                results.append(failure(problem, method, error if stop else _portable(error)))
    return results
