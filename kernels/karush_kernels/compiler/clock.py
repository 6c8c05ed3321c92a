"""A clock that stands still while its thread loads or compiles kernels, and word of that."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_NOTICE = "karush: compiling kernels; they are cached for later runs"


class _Waits(threading.local):
    def __init__(self) -> None:
        self.total, self.is_waiting = 0.0, False
        self.spans: list[tuple[float, float]] = []  # The start and the length of each.


_waits = _Waits()


def perf_counter() -> float:
    return time.perf_counter() - _waits.total


def waited_since(moment: float) -> float:
    """For code that reads `time.perf_counter` itself, as that is quicker."""
    return sum(length for start, length in _waits.spans if start >= moment)


@contextmanager
def stopped() -> Iterator[None]:
    was_waiting, _waits.is_waiting, begun = _waits.is_waiting, True, time.perf_counter()
    try:
        yield
    finally:
        _waits.is_waiting = was_waiting
        if not was_waiting:
            _waits.spans.append((begun, length := time.perf_counter() - begun))
            _waits.total += length


def _is_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


@cache
def announce() -> None:
    logging.getLogger("karush").info(_NOTICE)
    if sys.stderr is not None and sys.stderr.isatty() and not _is_notebook():
        print(_NOTICE, file=sys.stderr)


def show_progress(name: str) -> None:
    """Before a kernel is compiled or waited for. A notebook has one line, which this rewrites."""
    announce()
    if _is_notebook():
        print(
            f"\r{_NOTICE} ({_waits.total:.0f} s so far; now {name})".ljust(120), end="", flush=True
        )
