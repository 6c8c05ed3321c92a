"""`solve_batch`: split the problems into chunks, hand those out, and gather the results."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import Any, Protocol, cast, runtime_checkable

import numba
import numpy as np

from karush.batch.chunks import failure, solve_chunk
from karush.linalg.kkt import Analyses
from karush.model.arguments import KeywordError, class_if_imported
from karush.model.nlp import NLP
from karush.model.qp import QP
from karush.model.result import Result
from karush.nlp import registry as nlp_methods
from karush.qp.reformulations.penalties import checked_weights
from karush.qp.strategies import registry as qp_methods
from karush.solving.driver import checked_limits
from karush.solving.options import COMMON, DEFAULT_EPS, flag, own_options, tolerances, whole_number

_CHUNKS_A_WORKER, _LARGEST_CHUNK = 16, 32
_REMOTE_WORKERS = 8  # What an executor is taken to have, since it need not say.

Places = list[int]


@runtime_checkable
class Submitter(Protocol):
    def submit(self, fn: Callable[..., Any], /, *args: Any) -> Any: ...


def _checked_problems(problems: Any) -> list[QP | NLP]:
    if not isinstance(problems, Iterable):
        raise TypeError(
            f"problems must be a sequence of QPs or NLPs, not {type(problems).__name__}"
        )
    problems = list(problems)
    for k, problem in enumerate(problems):
        if not isinstance(problem, QP | NLP):
            raise TypeError(f"problems[{k}] must be a QP or an NLP, not {type(problem).__name__}")
    return problems


def _check_options(problems: list[QP | NLP], method: str, options: dict[str, Any]) -> None:
    """Raise for options that are wrong for every problem, so that each does not fail in turn."""
    tolerances(options.get("eps_abs"), options.get("eps_rel", DEFAULT_EPS))
    checked_limits(options.get("max_iter"), options.get("time_limit"), (0, 0.0))
    flag(options.get("verbose", False), "verbose")
    if (callback := options.get("callback")) is not None and not callable(callback):
        raise ValueError(f"callback must be callable, not {callback!r}")
    if "soft" in options and any(isinstance(problem, NLP) for problem in problems):
        raise KeywordError("soft is only for QPs, but this batch has an NLP")
    if problems and isinstance(first := problems[0], QP) and np.isscalar(options.get("soft")):
        checked_weights(options["soft"], first._problem, first._names)
    for kind, methods, common in (QP, qp_methods, (*COMMON, "soft")), (NLP, nlp_methods, COMMON):
        if any(isinstance(problem, kind) for problem in problems):
            methods.choose(method)
            if own := {name: value for name, value in options.items() if name not in common}:
                own_options(own, method, methods.OPTION_CLASSES)


def _chunks(problems: list[QP | NLP], workers: int) -> list[Places]:
    """Split the problems into chunks by size, as those of one size may share an analysis."""
    sizes = [p._problem.sizes if isinstance(p, QP) else (p.n,) for p in problems]
    order = sorted(range(len(problems)), key=sizes.__getitem__, reverse=True)
    length = min(max(len(order) // (workers * _CHUNKS_A_WORKER), 1), _LARGEST_CHUNK)
    return [order[first : first + length] for first in range(0, len(order), length)]


def _gather(
    submit: Callable[[Places], Future[list[Result]]], chunks: list[Places]
) -> Iterator[tuple[Places, list[Result] | BaseException]]:
    """Each chunk's outcome, as it comes. One that is lost on its way is sent again in pieces."""
    pending: dict[Future[list[Result]], Places] = {}
    # `concurrent.futures.wait` never returns for a future that a shutdown has cancelled.
    ended: SimpleQueue[Future[list[Result]]] = SimpleQueue()
    try:
        while chunks or pending:
            for places in chunks:
                try:
                    future = submit(places)
                except Exception as error:  # The executor is broken, or the problem cannot travel.
                    future = Future()
                    future.set_exception(error)
                pending[future] = places
                future.add_done_callback(ended.put)
            chunks = []
            places = pending.pop(future := ended.get())
            if future.cancelled():  # Someone wants this work stopped, so it is not sent again.
                for k in places:
                    yield [k], CancelledError("the executor cancelled this problem")
            elif (fault := future.exception()) is None:
                yield places, future.result()
            elif not isinstance(fault, Exception):
                raise fault
            elif len(places) > 1:
                chunks = [[k] for k in places]
            else:
                yield places, fault
    finally:
        for future in pending:
            future.cancel()


def solve_batch(
    problems: Iterable[QP | NLP],
    *,
    method: str = "auto",
    threads: int | None = None,
    executor: Submitter | None = None,
    progress: bool | None = None,
    **options: Any,
) -> list[Result]:
    """Solve many independent problems, on threads, processes or a cluster.

    Each problem is solved from a cold start. Its result is the very one that a solver of its own
    would give, whatever the number of threads.

    Parameters
    ----------
    problems : iterable of QP or NLP
        The problems, which may be of both kinds.
    method : str, default "auto"
        The method for every problem.
    threads : int, optional
        How many threads to use. Left out, there is one for each core. An NLP's functions and a
        callback are called from these threads.
    executor : concurrent.futures.Executor or distributed.Client, optional
        An executor or a Dask client, to use in place of the threads.
    progress : bool, optional
        Whether to draw a tqdm bar on standard error. Left out, one appears after two seconds.
    **options
        Those of `QPSolver` or `NLPSolver`. They apply to each problem, and so do the limits.

    Returns
    -------
    list of Result
        In the order of `problems`. A solve that raises gives a result with the status `error`, NaN
        for `x` and the exception as `error`, and the others go on. So does a problem that cannot be
        sent to a worker, that a broken pool never solves, or that the executor cancels.

    Raises
    ------
    TypeError, ValueError
        Before any solve, for a bad option or for an entry that is not a problem.

    Notes
    -----
    Problems of one sparsity pattern share the interior-point methods' ordering and symbolic
    analysis: across the batch on threads, and within each chunk of up to 32 on an executor.

    Ctrl-C drops the work that has not begun. Solves that are running finish in the background.

    Examples
    --------
    >>> import karush
    >>> risk = [[4, 1], [1, 2]]
    >>> scenarios = [karush.QP(risk, [cost, 1], A=[1, 1], l=1, u=1, lb=0) for cost in (-1, 0, 1)]
    >>> for result in karush.solve_batch(scenarios):
    ...     print(result.status, result.x.round(4))
    optimal [0.75 0.25]
    optimal [0.5 0.5]
    optimal [0.25 0.75]
    """
    from karush.batch.progress import ProgressBar  # tqdm is slow to import.

    listed = _checked_problems(problems)
    _check_options(listed, method, options)
    progress = None if progress is None else flag(progress, "progress")
    solve = partial(solve_chunk, method=method, options=options)
    stop = threading.Event()
    pool: Submitter
    if executor is None:
        cores = numba.config.NUMBA_DEFAULT_NUM_THREADS
        workers = cores if threads is None else whole_number(threads, "threads", 4096, 1)
        pool = own_pool = ThreadPoolExecutor(workers)
        solve = partial(solve, analyses=Analyses(), stop=stop)
    elif threads is not None:
        raise ValueError("give threads or executor, but not both")
    elif not isinstance(executor, Submitter):
        raise TypeError(f"executor must have a submit method, which {executor!r} has not")
    else:
        is_dask = isinstance(executor, class_if_imported("distributed", "Client"))
        pool = cast(Any, executor).get_executor(pure=False) if is_dask else executor
        workers = _REMOTE_WORKERS
    results: list[Any] = [None] * len(listed)
    outcomes = _gather(
        lambda places: pool.submit(solve, [listed[k] for k in places]), _chunks(listed, workers)
    )
    bar = ProgressBar(len(listed), progress)
    try:
        for places, outcome in outcomes:
            if isinstance(outcome, BaseException):
                outcome = [failure(listed[places[0]], method, outcome)]
            for k, result in zip(places, outcome, strict=True):
                results[k] = result
            bar.update(len(places))
    finally:
        stop.set()
        bar.close()
        if executor is None:
            own_pool.shutdown(wait=False, cancel_futures=True)
    return results
