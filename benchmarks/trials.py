"""One timed and checked run, for each kind of work."""

from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple, Protocol

from . import nlp_solvers
from .nlps import Model
from .qp_solvers import new_solver
from .qps import Data, Tolerance, error
from .sequences import Sequence


class Trial(NamedTuple):
    """What the solver claims, and how far its answer is from that."""

    status: str
    error: float
    seconds: float
    iterations: float


class Nonlinear(Protocol):
    """An NLP, with its own test of an answer."""

    @property
    def model(self) -> Model: ...

    def error(self, x: Any, y: Any, z: Any, /) -> float: ...


def cold(name: str, data: Data, asked: Tolerance) -> Trial:
    """Times set-up and solve."""
    solver = new_solver(name, data, asked)
    begun = perf_counter()
    solver.set_up()
    solver.solve()
    seconds = perf_counter() - begun
    status, x, y, z, iterations = solver.answer()
    missed = error(data, x, y, z, asked.relative) if status == "optimal" else float("inf")
    return Trial(status, missed, seconds, iterations)


def resolves(name: str, sequence: Sequence, asked: Tolerance) -> Trial:
    """Times the mean update and solve, after a first solve. The error is the worst step's."""
    solver = new_solver(name, sequence.first, asked)
    changes = [solver.translate(step) for step in sequence.steps]
    solver.set_up()
    solver.solve()
    seconds, answers = 0.0, []
    for change in changes:
        begun = perf_counter()
        solver.resolve(change)
        seconds += perf_counter() - begun
        answers.append(solver.answer())
    # The checks come last, lest they push a small solver out of the processor's caches.
    data, worst, iterations = sequence.first, 0.0, 0
    for step, (status, x, y, z, taken) in zip(sequence.steps, answers, strict=True):
        if status != "optimal":
            return Trial(status, float("inf"), seconds / len(changes), 0)
        data, iterations = data._replace(**step), iterations + taken
        worst = max(worst, error(data, x, y, z, asked.relative))
    return Trial("optimal", worst, seconds / len(changes), iterations / len(changes))


def nonlinear(name: str, problem: Nonlinear, asked: Tolerance) -> Trial:
    """Times set-up and solve at the solver's default tolerance, less the model's functions."""
    inside = 0.0

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            nonlocal inside
            entered = perf_counter()
            value = function(*arguments)
            inside += perf_counter() - entered
            return value

        return call

    model = problem.model._make(timed(part) if callable(part) else part for part in problem.model)
    kind, _, variant = name.partition(":")
    begun = perf_counter()
    status, x, y, z, iterations = nlp_solvers.KINDS[kind](model, variant)
    seconds = perf_counter() - begun - inside
    return Trial(status, problem.error(x, y, z), seconds, iterations)
