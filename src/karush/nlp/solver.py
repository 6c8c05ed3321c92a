"""The NLP solver: limits, callbacks and updates around a method."""

import math
from functools import partial
from typing import Any

import numpy as np

from karush.model.arguments import KeywordError, finite_array
from karush.model.nlp import NLP, check_is_nlp, stated_limits
from karush.model.result import Ending, Iterate, Result
from karush.model.status import Status
from karush.nlp import deadline, registry
from karush.nlp.auto import NLPAuto
from karush.nlp.evaluation.residuals import evaluator_of
from karush.nlp.explain import NLPExplainer
from karush.nlp.methods.base import NLPMethod
from karush.nlp.parametric import Parametric
from karush.nlp.result import NLPIterate, NLPResult
from karush.sensitivity.results import Prediction, Sensitivity
from karush.solving.driver import Driver, begins_solve
from karush.solving.options import DEFAULT_EPS, Callback, flag, own_options, tolerances
from karush.solving.start import checked_start
from karush_kernels.compiler import Floats
from karush_kernels.compiler.clock import perf_counter
from karush_kernels.model.point import Point

_FAILURES = Status.INACCURATE, Status.INFEASIBLE, Status.UNBOUNDED


class NLPSolver(Driver[NLPResult, NLPIterate]):
    """Solves an NLP, steps through it, or solves it again with new parameters or bounds.

    Parameters
    ----------
    nlp
        The problem, which the solver never changes.
    method
        "filter-sqp", "sqp-ipm", "reduced-sqp", "projected-lbfgs" for bounds alone, or "auto" to let
        karush choose, and try another if one fails.
    eps_abs, eps_rel
        The tolerances. Left out, `eps_abs` is 1e-8, and less for a tiny objective.
    max_iter, time_limit
        For each call of `solve`, with the steps taken before it. The time is in seconds.
    verbose
        Print the iteration log.
    callback
        Called with each iterate. By returning True, it ends the solve as `interrupted`.
    **options
        The named method's own options.
    """

    _method: NLPMethod | NLPAuto

    def __init__(
        self,
        nlp: NLP,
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
        check_is_nlp(nlp)
        kind = registry.choose(method)
        own = own_options(options, method, registry.OPTION_CLASSES) if options else None
        accuracy = tolerances(eps_abs, eps_rel)
        super().__init__(max_iter, time_limit, verbose, callback)
        self._evaluator = evaluator_of(nlp)
        kind = registry.alone_if_best(kind, self._evaluator)
        self._build = partial(kind, tolerances=accuracy, options=own or kind.default_options)
        self._method = self._build(self._evaluator)
        self._begin_solve(begun)

    def _renew_method(self) -> None:
        self._evaluator.follow_limits()
        self._evaluator.forget_sizes()
        self._evaluator = self._evaluator.twin()  # With no samples, and new differences.
        self._evaluator.restart()
        self._method = self._build(self._evaluator)

    def _begin_solve(self, setup_begun: float) -> None:
        self._deadline: deadline.Deadline | None = None  # Made by the first solve with a limit.
        super()._begin_solve(setup_begun)

    def _advance(self, limits: tuple[int, float], watched: bool) -> NLPIterate | None:
        """An iteration that runs out of time is paused, and the next call resumes it."""
        outer, before = deadline.current.get(), self._method.iterations
        if limits[1] < math.inf or self._deadline is not None:
            self._deadline = self._deadline or deadline.Deadline()
            self._deadline.begin_try(limits[1] + self._run_start[1] - self._solve_time)
        elif outer is None:
            return Driver._advance(self, limits, watched)
        try:
            deadline.current.set(self._deadline)
            iterate = Driver._advance(self, limits, watched)
        except deadline.OutOfTime:
            self._ending = Ending(Status.TIME_LIMIT)
            if not (watched and self._method.iterations > before):
                return None
            self._report(iterate := self._last_iterate())  # It was the recovery after a step.
        finally:
            deadline.current.set(outer)
        if self._deadline is not None:
            self._deadline.tries = 0
        return iterate

    def _report(self, iterate: Iterate) -> None:
        deadline.current.set(None)  # The iteration is over, whatever the callback calls.
        super()._report(iterate)

    def _describe(self) -> str:
        return f"{self._evaluator.n:,} variables, {self._evaluator.m:,} rows"

    def _present(self, point: Point) -> Point:
        evaluator, point = self._evaluator, point.copy()
        if evaluator.skips_fixed_variables:
            point.multiplier[: evaluator.n][np.equal(*evaluator.bounds)] = np.nan
        return point

    def _result(self, ending: Ending, times: tuple[float, float]) -> NLPResult:
        method, (point, sample) = self._method, self._method.solution()
        shown = self._present(point)
        result = NLPResult(shown, ending, method.name, method.iterations, times, (None, None))
        result.constraints, result.evaluations = sample.c.copy(), self._evaluator.evaluations
        result._parameters = self._evaluator.parameters
        if not result.success:
            lower, upper = self._evaluator.lower, self._evaluator.upper
            result._explainer = NLPExplainer(lower.copy(), upper.copy(), sample.c.copy())
        return result

    def _last_iterate(self) -> NLPIterate:
        point, sample, details = self._method.last_iterate()
        iterate = NLPIterate(self._present(point), self._method.iterations, details, (None, None))
        iterate.constraints, iterate._parameters = sample.c.copy(), self._evaluator.parameters
        return iterate

    @begins_solve
    def update(
        self,
        *,
        parameters: Any = None,
        l: Any = None,
        u: Any = None,
        lb: Any = None,
        ub: Any = None,
        **unknown: Any,
    ) -> None:
        """Replace the parameters or some bounds, in the same shapes. What is left out stays.

        `l` and `u` cover the constraints, and may go on to cover the linear ones. The next solve
        starts from the last iterate. Bad data leave the solver as it was. After Ctrl-C it holds
        all of the new data or none, and may start from x0: call this again.
        """
        evaluator, n = self._evaluator, self._evaluator.n
        if unknown:
            name = next(iter(unknown))
            raise KeywordError(f"update takes parameters, l, u, lb and ub, but not {name}")
        if evaluator.uncounted:
            raise ValueError(
                "the NLP's bounds cross, so its constraints could not be called and counted. "
                "To update such a problem, give it l or u as a vector"
            )
        values = evaluator.parameters if parameters is None else self._new_parameters(parameters)
        low, high = evaluator.stated_lower.copy(), evaluator.stated_upper.copy()
        for name, value in ("lb", lb), ("ub", ub), ("l", l), ("u", u):
            if value is not None:
                first, count = (0, n) if name.endswith("b") else (n, self._rows_of(value, name))
                target = low if name.startswith("l") else high
                target[first : first + count] = stated_limits(value, name, count, 0.0)
        # At one stroke, in case of Ctrl-C.
        evaluator.stated_lower, evaluator.stated_upper, evaluator.parameters = low, high, values
        evaluator.follow_limits()
        if parameters is not None:
            evaluator.forget()
        if lb is not None or ub is not None:
            evaluator.follow_bounds()
        self._restart_evaluator()
        self._method.restart(new_functions=parameters is not None)

    def _restart_evaluator(self) -> None:
        """Sizes that a failed solve has left are no guide, so the next finds its own."""
        self._evaluator.restart()
        if self._ending is not None and self._ending.status in _FAILURES:
            self._evaluator.forget_sizes()

    def _new_parameters(self, parameters: Any) -> Floats:
        if self._evaluator.parameters is None:
            raise ValueError("parameters cannot be changed, as the NLP has none")
        parameters, shape = finite_array(parameters, "parameters"), self._evaluator.parameters.shape
        if parameters.shape != shape:
            raise ValueError(f"parameters has the shape {parameters.shape}, but needs {shape}")
        return parameters

    def _parametric(self, asked: str) -> Parametric:
        self._require_optimum(asked)
        if self._derivatives is None:
            self._derivatives = Parametric(self._evaluator, self._method.solution()[0])
        return self._derivatives

    def sensitivity(
        self, *, dp: Any = None, dl: Any = None, du: Any = None, dlb: Any = None, dub: Any = None
    ) -> Sensitivity:
        """The derivatives of the last solution along this change in the parameters and bounds.

        With one more axis in front, an argument holds many changes. With no argument, the result
        has a row for each parameter. `dl` and `du` cover the linear constraints too.
        """
        return self._parametric("sensitivity").sensitivity(dp, dlb, dub, dl, du)

    def predict(self, parameters: Any, *, correct: bool = True) -> Prediction:
        """Estimate the solution at other parameters, to first order. The solver stays as it is.

        With `correct`, values alone then bring the active constraints back to their bounds.
        """
        parameters, correct = self._new_parameters(parameters), flag(correct, "correct")
        return self._parametric("predict").predict(parameters, correct)

    def _rows_of(self, limits: Any, name: str) -> int:
        """How many rows new limits cover. A scalar covers the constraints, if there are any."""
        m, nonlinear = self._evaluator.m, self._evaluator.nonlinear
        if m == 0 and np.size(limits) > 0:
            raise ValueError(f"{name} cannot be updated, as the NLP has no rows")
        return m if nonlinear == 0 or np.shape(limits) in ((m,), (m, 1)) else nonlinear

    @begins_solve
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
        """Start the next solve from an earlier result, or from any of its parts.

        With no guess at all, it starts afresh from x0.
        """
        evaluator = self._evaluator
        start = checked_start(result, x, y, z, working_set, evaluator.m, evaluator.n)
        self._restart_evaluator()
        if start.is_cold:
            evaluator.forget_sizes()
        self._method.warm_start(start)


def solve_nlp(nlp: NLP, *, method: str = "auto", **options: Any) -> NLPResult:
    """Find a local solution of an `NLP`. `NLPSolver` describes the options."""
    return NLPSolver(nlp, method=method, **options).solve()
