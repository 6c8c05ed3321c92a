"""The QP solver: limits, callbacks and updates around a method."""

import copy
import math
from collections.abc import Iterator
from time import perf_counter
from typing import Any

from karush.model import storage
from karush.model.arguments import (
    NO_VALUES,
    KeywordError,
    as_csc,
    as_finite_vector,
    as_limits,
    as_vector,
    refuse_other_conventions,
)
from karush.model.names import any_labels, find_names
from karush.model.operators import Operators, is_operator, operators_of
from karush.model.qp import QP, check_is_qp, describe_sizes
from karush.model.result import Ending, Iterate, Result
from karush.model.status import Status
from karush.qp import log, methods
from karush.qp.block_lu import BlockLU
from karush.qp.crossover import Crossover
from karush.qp.method import checked_start
from karush.qp.options import (
    DEFAULT_EPS,
    Callback,
    flag,
    nonnegative,
    own_options,
    tolerances,
    whole_number,
)
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem, adopt_matrices
from karush_kernels.model.verdict import Point

# Kernels return to Python after about this many seconds, for Ctrl-C and the time limit.
_SLICE = 0.02
_CYCLES_PER_SECOND = 1e9  # On the low side, so that a slice seldom runs over.
_PAUSES = Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED


class QPSolver:
    """Analyses a QP once, and then solves it, steps through it, or solves it again with new data.

    Parameters
    ----------
    qp
        The problem, which the solver never changes.
    method
        "interior-point", "block-lu", "elastic", "null-space", or "auto" to let karush choose.
    eps_abs, eps_rel
        The tolerances. Left out, `eps_abs` is 1e-8, and less for a tiny objective.
    max_iter, time_limit
        For each call of `solve`, with the steps taken before it. The time is in seconds.
    verbose
        Print the iteration log.
    callback
        Called with each `Iterate`. By returning True, it ends the solve as `interrupted`.
    **options
        The named method's own options.

    Raises
    ------
    MemoryError
        If the factor cannot fit in memory.
    """

    def __init__(
        self,
        qp: QP,
        *,
        method: str = "auto",
        eps_abs: float | None = None,
        eps_rel: float = DEFAULT_EPS,
        max_iter: int | None = None,
        time_limit: float | None = None,
        verbose: bool = False,
        callback: Callback | None = None,
        **options: Any,
    ) -> None:
        begun = perf_counter()
        check_is_qp(qp)
        kind = methods.choose(method)
        own = own_options(options, method, methods.OPTION_CLASSES) if options else None
        self._tolerances = tolerances(eps_abs, eps_rel)
        self._limits = _checked_limits(max_iter, time_limit, (-1, math.inf))
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be callable, not {callback!r}")
        self._verbose, self._callback = verbose is not False and flag(verbose, "verbose"), callback
        self._problem, self._names, self._shares_problem = qp._problem, qp._names, True
        self._method = methods.build(kind, self._problem, self._tolerances, own, self._names)
        if max_iter is None:
            self._limits = self._method.default_max_iter, self._limits[1]
        self._begin_solve(begun)

    def __copy__(self) -> "QPSolver":
        return copy.deepcopy(self)  # Two solvers cannot share a workspace.

    def _begin_solve(self, setup_begun: float) -> None:
        self._ending: Ending | None = None
        self._log: log.Log | None = None
        self._solve_time = 0.0
        self._run_start = 0, 0.0  # The iterations and the solve time that limits count from.
        self._setup_time = perf_counter() - setup_begun

    def solve(self, *, max_iter: int | None = None, time_limit: float | None = None) -> Result:
        """Iterate to the end. After a limit or an interruption, the next call goes on from there.

        `max_iter` and `time_limit` replace the solver's own for this call.
        """
        limits = self._limits
        if max_iter is not None or time_limit is not None:
            limits = _checked_limits(max_iter, time_limit, limits)
            self._resume()
        watched = self._verbose or self._callback is not None
        while self._ending is None:
            self._advance(limits, watched)
        times = self._setup_time, self._solve_time
        method, point = self._method, self._method.solution()
        point, ending = self._present(point), self._ending
        ending = ending._replace(local=True) if method.local else ending
        result = Result(point, ending, method.name, method.iterations, times, self._names)
        if self._verbose:
            log.print_ending(result)
        if ending.status in _PAUSES:
            self._resume()
        return result

    def step(self) -> Iterate | None:
        """Take one iteration. Returns None once the solve has ended; `solve` gives the result."""
        while self._ending is None:
            if (iterate := self._advance(self._limits, True)) is not None:
                return iterate
        return None

    def iterate(self) -> Iterator[Iterate]:
        """Yield each remaining iteration."""
        return iter(self.step, None)

    def _resume(self) -> None:
        if self._ending is None or self._ending.status in _PAUSES:
            self._ending, self._run_start = None, (self._method.iterations, self._solve_time)

    def _advance(self, limits: tuple[int, float], watched: bool) -> Iterate | None:
        """Run one slice of iterations, or if watched one iteration, which is returned."""
        begun, method = perf_counter(), self._method
        before = method.iterations
        last_allowed, deadline = limits[0] + self._run_start[0], limits[1] + self._run_start[1]
        seconds = min(_SLICE, deadline - self._solve_time)
        steps = 1 if watched else 1 + int(seconds * _CYCLES_PER_SECOND / method.iteration_cost)
        if self._verbose and self._log is None:
            self._log = log.Log(self._describe(), method.name)
        iterate, steps = None, min(steps, last_allowed - before) if seconds > 0 else 0
        try:
            self._ending = self._confirm(method.advance(steps, watched))
            if watched and method.iterations > before:
                point, details = method.last_iterate()
                iterate = Iterate(self._present(point), method.iterations, details, self._names)
                self._report(iterate)
        finally:
            self._solve_time += perf_counter() - begun
        if self._ending is None and method.iterations >= last_allowed:
            self._ending = Ending(Status.ITERATION_LIMIT)
        elif self._ending is None and self._solve_time >= deadline:
            self._ending = Ending(Status.TIME_LIMIT)
        return iterate

    def _report(self, iterate: Iterate) -> None:
        if self._log is not None:
            self._log.add(iterate)
        if self._callback is not None and self._callback(iterate) and self._ending is None:
            self._ending = Ending(Status.INTERRUPTED)

    def _describe(self) -> str:
        return describe_sizes(self._problem)

    def _present(self, point: Point) -> Point:
        """The method's point, as a point of the problem that the user posed."""
        return point

    def _confirm(self, ending: Ending | None) -> Ending | None:
        """The method's ending, as an ending of the problem that the user posed."""
        return ending

    def update(
        self,
        *,
        q: Any = None,
        l: Any = None,
        u: Any = None,
        lb: Any = None,
        ub: Any = None,
        P: Any = None,
        A: Any = None,
        **unknown: Any,
    ) -> None:
        """Replace some of the data, in the same shapes. What is left out stays.

        An active-set method keeps its working set, and its factors too unless P or A is given. The
        interior-point method keeps its analysis, unless P or A has entries in new places, or a
        variable that was always fixed or a row that never had limits now takes part. If this
        raises, the solver is as it was.
        """
        begun, problem = perf_counter(), self._problem
        if unknown:
            refuse_other_conventions(unknown)
            raise KeywordError(
                f"update takes q, l, u, lb, ub, P and A, but not {next(iter(unknown))}"
            )
        n, m, _ = problem.sizes
        cost = NO_VALUES if q is None else as_vector(q, "q", n)
        bounds = as_limits(lb, "lb", n), as_limits(ub, "ub", n)
        vectors = cost, *bounds, as_limits(l, "l", m), as_limits(u, "u", m)
        changed = None if P is None and A is None else self._with_matrices(P, A, vectors)
        if any_labels(q, l, u, lb, ub, P, A):
            data = {"q": q, "P": P, "A": A, "l": l, "u": u, "lb": lb, "ub": ub}
            find_names(data, *self._names, m, n)
        if self._shares_problem:
            problem = problem.copy()
        if changed is None or (_are_stored(problem, changed) and adopt_matrices(problem, changed)):
            storage.store_vectors(problem, *vectors)
            self._method.restart(problem, P is not None, A is not None)
        else:
            methods.check_takes(self._method.name, changed)
            problem = changed
            self._method = self._method.rebuilt(problem, P is not None)
        self._problem, self._shares_problem = problem, False
        self._begin_solve(begun)

    def warm_start(
        self,
        result: Result | Iterate | None = None,
        /,
        *,
        x: Any = None,
        y: Any = None,
        z: Any = None,
        working_set: Any = None,
    ) -> None:
        """Start the next solve from a guess: an earlier result of any method, or any of its parts.

        A poor or inconsistent guess costs only time. The interior-point method starts cold.
        """
        begun, (n, m, _) = perf_counter(), self._problem.sizes
        self._method.warm_start(checked_start(result, x, y, z, working_set, m, n))
        self._begin_solve(begun)

    def update_hessian(self, u: Any, v: Any) -> None:
        """Replace P by (I + vu') P (I + uv'), with no new factorization and no dense matrix.

        This needs the method "block-lu". Updates add up until `update` is given a new P.
        """
        begun, n = perf_counter(), self._problem.n
        if not isinstance(self._method, BlockLU | Crossover) or self._method.name != "block-lu":
            raise ValueError(f"update_hessian needs method='block-lu', not {self._method.name!r}")
        self._method.update_hessian(as_finite_vector(u, "u", n), as_finite_vector(v, "v", n))
        self._begin_solve(begun)

    def _with_matrices(self, P: Any, A: Any, vectors: tuple[Floats, ...]) -> Problem:
        """A new problem with all the new data, checked."""
        old, (n, m, _) = self._problem, self._problem.sizes
        if (operators := operators_of(old)) is not None:
            P, A = operators.P if P is None else P, operators.A if A is None else A
        if is_operator(P) or is_operator(A):
            P = storage.stored_matrix(old, "P") if P is None else P
            A = storage.stored_matrix(old, "A") if A is None else A
            new = Operators(P, A, m, n).new_problem()
        else:
            hessian = storage.stored_arrays(old, "P") if P is None else as_csc(P, "P", n, n)[0]
            rows = storage.stored_arrays(old, "A") if A is None else as_csc(A, "A", m, n)[0]
            new = storage.store_matrices(hessian, rows, m, n)
        new.constant = old.constant
        storage.store_vectors(
            new, old.q, old.lower[:n], old.upper[:n], old.lower[n:], old.upper[n:]
        )
        storage.store_vectors(new, *vectors)
        return new


def _are_stored(*problems: Problem) -> bool:
    return all(operators_of(problem) is None for problem in problems)


def _checked_limits(max_iter: Any, time_limit: Any, usual: tuple[int, float]) -> tuple[int, float]:
    iterations = usual[0] if max_iter is None else min(whole_number(max_iter, "max_iter"), 2**60)
    seconds = usual[1] if time_limit is None else nonnegative(time_limit, "time_limit", False)
    return iterations, seconds


def solve_qp(
    P: Any,
    q: Any,
    *,
    A: Any = None,
    l: Any = None,
    u: Any = None,
    lb: Any = None,
    ub: Any = None,
    constant: float = 0.0,
    row_names: Any = None,
    column_names: Any = None,
    method: str = "auto",
    **options: Any,
) -> Result:
    """Minimise x'Px/2 + q'x + constant subject to l <= Ax <= u and lb <= x <= ub.

    `QP` describes the data, and `QPSolver` the options.
    """
    refuse_other_conventions(options)
    names = {"row_names": row_names, "column_names": column_names}
    qp = QP(P, q, A=A, l=l, u=u, lb=lb, ub=ub, constant=constant, **names)
    return QPSolver(qp, method=method, **options).solve()
