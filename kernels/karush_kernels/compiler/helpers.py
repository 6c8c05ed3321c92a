"""Other processes that compile kernels into the cache, while this one compiles the rest."""

import atexit
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress

from karush_kernels.compiler.cache import Lock

VARIABLE = "KARUSH_COMPILE_JOBS"
_MOST_JOBS = 6  # Each takes half a gigabyte, and translates the callees that they share again.
_PROGRAM = (
    "import sys; from karush_kernels.compiler.decorators import store_named; "
    "store_named(sys.argv[1:])"
)

_running: list[subprocess.Popen[bytes]] = []


def _jobs() -> int:
    if stated := os.environ.get(VARIABLE):
        if not stated.isdigit():
            raise ValueError(f"{VARIABLE} must be a whole number, not {stated!r}")
        return int(stated)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_JOBS)


def start(names: Sequence[str]) -> None:
    """Have each free place take up these kernels. All processes with one cache share the places."""
    program = os.path.basename(sys.executable or "").lower()  # Another may be embedding Python.
    if not names or getattr(sys, "frozen", False) or "python" not in program:
        return
    paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
    environment = os.environ | {"PYTHONPATH": paths, VARIABLE: "1"}
    command = [sys.executable, "-P", "-c", _PROGRAM, *names]
    for k in range(min(_jobs() - 1, len(names))):
        if (place := Lock(f"helper-{k}")).acquire(wait=False) and place.is_held:
            threading.Thread(target=_run, args=(command, environment, place), daemon=True).start()


def _run(command: list[str], environment: dict[str, str], place: Lock) -> None:
    with suppress(OSError):  # This process then does it all.
        nowhere = subprocess.DEVNULL
        process = subprocess.Popen(
            command, env=environment, stdin=nowhere, stdout=nowhere, stderr=nowhere
        )
        _running.append(process)
        process.wait()
    place.release()


@atexit.register
def _stop() -> None:
    for process in _running:
        process.kill()
