"""An experiment's description, and the solves that several papers share."""

from collections.abc import Callable
from pathlib import Path
from time import process_time
from typing import Any, NamedTuple

import karush

from .. import qps

Files = dict[str, Path]
TOLERANCE = 1e-6


class Inputs(NamedTuple):
    files: Files
    profile: Path | None


class Experiment(NamedTuple):
    """`problems` names those that can be run, given the files, and `run` prints the results."""

    title: str
    problems: Callable[[Files], list[str]]
    run: Callable[[list[str], Inputs], None]


class QPRun(NamedTuple):
    iterations: int
    seconds: float


def new_solver(data: qps.Data, **options: Any) -> karush.QPSolver:
    return karush.QPSolver(karush.QP(**data._asdict()), **options)


def solve_qp(data: qps.Data, start: dict[str, Any] | None = None, **options: Any) -> QPRun | None:
    """Set up and solve. None unless the answer is optimal within TOLERANCE, relative."""
    begun = process_time()
    solver = new_solver(data, **options)
    if start:
        solver.warm_start(**start)
    result = solver.solve()
    seconds = process_time() - begun
    if result.success and qps.error(data, result.x, result.y, result.z, True) <= TOLERANCE:
        return QPRun(result.iterations, seconds)
    return None
