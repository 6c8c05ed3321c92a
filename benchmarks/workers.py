"""Each solver runs in a process of its own, on one thread, which is ended if a run overstays."""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from importlib import import_module
from multiprocessing.connection import Connection
from time import perf_counter
from typing import Any, NamedTuple

import karush

from .qps import Tolerance
from .trials import Trial

MODULES = {"karush": "karush", "highs": "highspy", "ipopt": "ipyopt", "ipopt:casadi": "casadi"}
ONE_THREAD = "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"
MOST_RUNS, ENOUGH_SECONDS = 20, 0.3


class Job(NamedTuple):
    load: Callable[[], Any]
    trial: Callable[[str, Any, Tolerance], Trial]
    tolerance: Tolerance
    tightenings: tuple[float, ...]
    automatic: tuple[str, ...]  # The methods that plain "karush" may run.
    prepare: Callable[[str, Any], object] | None = None  # A part of loading, for one solver.


def module_of(solver: str) -> str:
    kind = solver.partition(":")[0]
    return MODULES.get(solver, MODULES.get(kind, kind))


def compile_kernels(solver: str, automatic: tuple[str, ...]) -> None:
    kind, _, method = solver.partition(":")
    if kind == "karush":
        karush.precompile(*(automatic if method in ("", "auto") else [method]))


def failure(status: str) -> Trial:
    return Trial(status, float("inf"), float("nan"), 0)


def runs(solver: str, problem: Any, job: Job) -> Iterator[Trial]:
    """The best trial so far, after each run.

    Solvers measure their errors differently, so one that claims an optimum and misses the
    tolerance is asked for a tighter one. A quick success is repeated.
    """
    size, best = job.tolerance.size, None
    for share in job.tightenings:
        asked, begun = job.tolerance._replace(size=share * size), perf_counter()
        trial = job.trial(solver, problem, asked)
        best = trial if best is None or trial.error < best.error else best
        yield best
        if trial.status != "optimal":
            return
        if trial.error <= size:
            for _ in range(MOST_RUNS - 1):
                if perf_counter() - begun > ENOUGH_SECONDS:
                    break
                best = best._replace(
                    seconds=min(best.seconds, job.trial(solver, problem, asked).seconds)
                )
                yield best
            return


def serve(solver: str, parent: Connection) -> None:
    """For each job, send word that it is loaded, then its trials, and then None."""
    import_module(module_of(solver))
    while (job := parent.recv()) is not None:
        compile_kernels(solver, job.automatic)
        problem = job.load()
        if job.prepare:
            job.prepare(solver, problem)
        parent.send("loaded")
        try:
            for trial in runs(solver, problem, job):
                parent.send(trial)
        except Exception as error:
            parent.send(failure(f"raised {error!r}"))
        parent.send(None)


class Worker:
    def __init__(self, solver: str) -> None:
        self.solver = solver
        self.process: Any = None

    def _start(self) -> None:
        # A new interpreter reads these before it loads its BLAS.
        os.environ.update(dict.fromkeys(ONE_THREAD, "1"))
        context = multiprocessing.get_context("spawn")
        self.child, far_end = context.Pipe()
        self.process = context.Process(target=serve, args=(self.solver, far_end), daemon=True)
        self.process.start()
        far_end.close()

    def measure(self, job: Job, limit: float) -> Trial:
        """The best trial. Each run has `limit` seconds; loading and compiling have no limit."""
        if self.process is None:
            self._start()
        self.child.send(job)
        best = failure("time_limit")
        try:
            self.child.recv()
            while self.child.poll(limit):
                if (trial := self.child.recv()) is None:
                    return best
                best = trial
        except (EOFError, ConnectionError):
            best = failure("crashed")
        self.close()
        return best

    def close(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.join()
            self.child.close()
            self.process = None
