"""How an NLP's iteration pauses at the time limit, and resumes.

Whatever may take long calls `check` between its slices of work. The next solve runs the paused
iteration again from its top. There each finished `once` step only returns its recorded result, and
the unfinished one goes on with its first arguments, so the path is that of one long solve.
"""

import math
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

from karush_kernels.compiler.clock import perf_counter

_GRACE = 0.02  # Seconds. An iteration this short is never paused.

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])
# For each step: its name, whether it has finished, and its result or else its arguments.
Record = list[tuple[str, bool, Any]]


class OutOfTime(BaseException):
    """Not an Exception, so that no handler of a function's errors can swallow it."""


class Deadline:
    """A solver's. Each try at an iteration has more grace, for work that cannot keep its place."""

    def __init__(self) -> None:
        self.moment = math.inf
        self.tries = self.position = 0
        self.record: Record = []

    def begin_try(self, seconds_left: float) -> None:
        self.tries += 1
        self.moment = perf_counter() + max(seconds_left, self.tries * _GRACE)


# That of the innermost solve in this thread, if it has had a time limit.
current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


def check() -> None:
    if (deadline := current.get()) is not None and perf_counter() > deadline.moment:
        raise OutOfTime


def resume(record: Record, work: Callable[..., T], *arguments: Any) -> T:
    """Run the work on from its record, which only a pause leaves filled. Ctrl-C empties it."""
    if (deadline := current.get()) is None:
        return work(*arguments)
    outer = deadline.record, deadline.position
    deadline.record, deadline.position = record, 0
    try:
        return work(*arguments)
    except OutOfTime:
        record = []
        raise
    finally:
        record.clear()
        deadline.record, deadline.position = outer


def once(step: Function) -> Function:
    """Mark a step that a resumed iteration must not repeat. Its arguments are positional.

    Up to its last chance to pause, its body may change what it reads only through other such steps.
    """
    name = step.__name__

    @wraps(step)
    def recorded(*arguments: Any) -> Any:
        if (deadline := current.get()) is None:
            return step(*arguments)
        record, place = deadline.record, deadline.position
        deadline.position += 1
        if place < len(record) and record[place][0] == name:
            _, is_finished, kept = record[place]
            if is_finished:
                return kept
            arguments = kept
        else:
            record[place:] = [(name, False, arguments)]
        result = step(*arguments)
        record[place:] = [(name, True, result)]
        deadline.position = place + 1
        return result

    return cast(Function, recorded)
