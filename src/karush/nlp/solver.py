"""The NLP solver: limits, callbacks and updates around a method."""

import math
from functools import partial
from typing import Any

import numpy as np

from karush.model.arguments import KeywordError, finite_array
from karush.model.display import dimensions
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
    nlp : NLP
        The problem, which the solver never changes.
    method : str, default "auto"
        "filter-sqp", "sqp-ipm", "reduced-sqp", or "projected-lbfgs" for a problem with bounds
        alone. "auto" chooses by the problem's size and shape, and tries a second method if the
        first fails.
    eps_abs : float, optional
        The absolute tolerance on the optimality conditions. Left out, it is 1e-8, and less for a
        tiny objective.
    eps_rel : float, default 1e-8
        The relative tolerance.
    max_iter : int, optional
        The most iterations for each call of `solve`, counting the steps taken before it. Left out,
        it is 3,000, or 100,000 for projected L-BFGS.
    time_limit : float, optional
        The most seconds for each call of `solve`. Set-up and compilation do not count.
    verbose : bool, default False
        Whether to print the iteration log.
    callback : callable, optional
        It is called with each `Iterate`. A true return value ends the solve as `interrupted`.
    **options
        The named method's own options, which its page in the manual describes.

        - "filter-sqp": `hessian_model`, `memory`, `line_search`, `second_order_correction`,
          `feasibility_refinement`, `subproblem` and `subproblem_options`.
        - "sqp-ipm": `inner_iterations`, `merit`, `barrier`, `correctors`, `hessian_model`, `memory`
          and `second_order_correction`.
        - "reduced-sqp": `range_space`, `max_superbasics`, `recent`, `self_scaling`,
          `early_termination` and `line_search_tolerance`.
        - "projected-lbfgs": `memory`.

    Raises
    ------
    TypeError
        If `nlp` is not an `NLP`.
    ValueError
        For a bad or unknown option, or a method's option without that method. The message names a
        known option that is near in spelling, or karush's counterpart of another solver's keyword.

    Notes
    -----
    The time limit is checked before each call of your functions, each LDL' factorization, and each
    slice of an LU factorization or of a QP. Once it has passed, an iteration that has run for over
    20 ms is paused, and the result has the best point so far. If that is the start, before its
    derivatives were complete, `dual_residual` and `gap` are NaN.

    Neither the limit nor Ctrl-C cuts short the compiling of a kernel, one call of a function, one
    LDL' factorization or one slice. On a nonconvex problem, filter SQP may also finish one whole
    LU factorization of the active constraints.

    The next `solve` resumes a paused iteration, also in a pickled copy, so many short solves take
    the same path, bit for bit, as one long one. Each further try at one iteration may run 20 ms
    longer than the last, so a loop of short solves always ends. An `update` or a `warm_start`
    while reduced SQP is paused in moving its factors to a new point starts its Hessian afresh.

    Examples
    --------
    The point of the unit disc that is nearest to a moving target:

    >>> import karush
    >>> nlp = karush.NLP(
    ...     lambda x, p: (x - p) @ (x - p),
    ...     [0, 0],
    ...     constraints=lambda x, p: x @ x,
    ...     u=1,
    ...     parameters=[3, 4],
    ... )
    >>> solver = karush.NLPSolver(nlp)
    >>> solver.solve().x.round(4)
    array([0.6, 0.8])
    >>> solver.update(parameters=[4, 3])
    >>> solver.solve().x.round(4)
    array([0.8, 0.6])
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
        return dimensions(self._evaluator.n, self._evaluator.m)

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
        """Replace the parameters or some bounds, in their old shapes. What is left out stays.

        The next solve starts from the last iterate, with its multipliers, working set and
        quasi-Newton model. After `infeasible` or `unbounded`, it starts where that solve began.

        Parameters
        ----------
        parameters : array_like, optional
            New values of the NLP's `parameters`.
        l, u : float or array_like, optional
            The bounds of the nonlinear constraints, or of those and then the linear ones. A scalar
            covers the linear constraints only if there are no others.
        lb, ub : float or array_like, optional
            The variables' bounds.

        Raises
        ------
        ValueError
            For bad data, which leave the solver as it was. Also if the constraints could not be
            counted, because neither of the NLP's `l` and `u` is a vector and its bounds cross.

        Notes
        -----
        After Ctrl-C, the solver holds all of the new data or none, and may start from `x0`. Call
        `update` again.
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
        """Differentiate the last solution along a change in the parameters and bounds.

        The arguments together are one perturbation. With one more axis in front, an argument holds
        many, and an argument that holds only one then counts in all of them. With no argument,
        there is one perturbation for each parameter.

        Parameters
        ----------
        dp : array_like, optional
            The change in the parameters, in their shape.
        dl, du : array_like, optional
            The changes in the constraints' bounds, the linear ones included. To move an equality,
            give both.
        dlb, dub : array_like, optional
            The changes in the variables' bounds.

        Returns
        -------
        Sensitivity
            Its arrays have a row for each perturbation, if there are many.

            - `dx`, `dy`, `dz`, `dobjective`: the derivatives.
            - `range`: the least and the greatest multiple of the perturbation for which the active
              set stays the same, to first order.
            - `differentiable`, `message`: whether the derivative exists, and if not, why. The
              arrays are then those of one choice of the active set.
            - `weakly_active`, `dependent`: the constraints, as `("row", i)` or `("bound", j)`, that
              are active with no multiplier, and those whose gradients are linearly dependent.
            - `undetermined`: the variables that can move at no cost.

        Raises
        ------
        RuntimeError
            Unless the last solve was optimal, with no `update` or `warm_start` since.
        ValueError
            For a wrong shape, or if a function has no finite slope with respect to the parameters,
            as √p has none at 0.

        Notes
        -----
        The Hessian is the NLP's `hessian`, or else comes from differences of the gradients,
        whatever model the method used. It is evaluated twice. Up to 30 variables, the differences
        take four gradients a variable. Beyond, they take about one a variable to find the pattern,
        which `hessian_blocks` saves, and four for each of its colours. Each `dp` takes four
        gradients, at parameters up to 6e-6 of their size away, and more if shorter steps are needed
        before two slopes agree. These calls do not count in `evaluations`, and do not change the
        solver.

        The error is about 1e-9. With first derivatives by differences, the steps are longer and
        the error is nearer 1e-6, or 1e-4 for a variable within 2e-4 of a bound. A multistage
        model's Hessian by differences also leaves about 1e-6, so `hessian=False` can do better.

        A multiplier or a distance counts as zero below 1e-7 of the usual size of its kind, or of
        its typical size. The KKT equations count as singular if their solution changes by 5% when
        the matrices are evaluated again, a Newton step away and with other difference steps. That
        detects a flat minimum, such as that of x⁴. A kink is not detected.

        Examples
        --------
        >>> import karush
        >>> nlp = karush.NLP(
        ...     lambda x, p: (x - p) @ (x - p),
        ...     [0, 0],
        ...     constraints=lambda x, p: x @ x,
        ...     u=1,
        ...     parameters=[3, 4],
        ... )
        >>> solver = karush.NLPSolver(nlp)
        >>> solver.solve().x.round(4)
        array([0.6, 0.8])
        >>> solver.sensitivity(dp=[1, 0]).dx.round(4)
        array([ 0.128, -0.096])
        """
        return self._parametric("sensitivity").sensitivity(dp, dlb, dub, dl, du)

    def predict(self, parameters: Any, *, correct: bool = True) -> Prediction:
        """Estimate the solution at other parameters, to first order. The solver stays as it is.

        Parameters
        ----------
        parameters : array_like
            The new parameters, in the shape of the NLP's.
        correct : bool, default True
            Whether to bring the active constraints back to their bounds afterwards. That takes
            values of the functions, and no new derivatives.

        Returns
        -------
        Prediction
            The estimate, with these fields.

            - `x`, `y`, `z`: the point, which is within its bounds, and its multipliers.
            - `objective`, `constraints`, `primal_residual`: those of `x`, at the new parameters.
            - `same_active_set`: whether the active set stays the same that far, to first order. If
              it is false, solve again.
            - `differentiable`, `message`, `weakly_active`, `dependent`, `undetermined`: as from
              `sensitivity`.

        Raises
        ------
        RuntimeError
            Unless the last solve was optimal, with no `update` or `warm_start` since.
        ValueError
            For a wrong shape, or if a function is not finite at the predicted point.

        Examples
        --------
        >>> import karush
        >>> nlp = karush.NLP(
        ...     lambda x, p: (x - p) @ (x - p),
        ...     [0, 0],
        ...     constraints=lambda x, p: x @ x,
        ...     u=1,
        ...     parameters=[3, 4],
        ... )
        >>> solver = karush.NLPSolver(nlp)
        >>> solver.solve().x.round(3)
        array([0.6, 0.8])
        >>> guess = solver.predict([3.1, 4])
        >>> guess.x.round(3), guess.same_active_set
        (array([0.613, 0.79 ]), True)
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

        With no argument, the next solve starts afresh from `x0`, and finds the typical sizes again.

        Parameters
        ----------
        result : Result or Iterate, optional
            A point of this problem, or of one with the same dimensions. A part that is also
            given by name replaces the result's.
        x : array_like, optional
            The variables.
        y, z : array_like, optional
            The multipliers of the constraints and of the bounds.
        working_set : tuple, optional
            `(constraints, bounds)`, with -1 at a lower bound, 1 at an upper one and 0 if inactive.

        Raises
        ------
        ValueError
            If a part has the wrong shape, or is not finite.

        Notes
        -----
        In model predictive control, the usual guess is the last solution shifted by one stage. If
        only `x` is given, and most of its entries come from the last solution, the multipliers and
        the working set are shifted likewise. The stages are found from those values and from the
        Jacobian's pattern.

        After Ctrl-C, the solver holds all of the guess or none, and may start from `x0`. Call
        `warm_start` again.
        """
        evaluator = self._evaluator
        start = checked_start(result, x, y, z, working_set, evaluator.m, evaluator.n)
        self._restart_evaluator()
        if start.is_cold:
            evaluator.forget_sizes()
        self._method.warm_start(start)


def solve_nlp(nlp: NLP, *, method: str = "auto", **options: Any) -> NLPResult:
    """Find a local minimum of a nonlinear program.

    This is `NLPSolver(nlp, method=method, **options).solve()`. Keep an `NLPSolver` to solve again
    with new data, to step through the iterations, or to differentiate the solution.

    Parameters
    ----------
    nlp : NLP
        The problem, with its starting point.
    method : str, default "auto"
        "filter-sqp" for small problems, costly functions or a good start; "sqp-ipm" for large
        sparse ones; "reduced-sqp" for many equalities and no Hessian; or "projected-lbfgs" for
        bounds alone. "auto" chooses, and tries a second method if the first fails.
    **options
        Those of `NLPSolver`: the tolerances `eps_abs` and `eps_rel`, the limits `max_iter` and
        `time_limit`, `verbose`, `callback`, and the named method's own.

    Returns
    -------
    Result
        `x` is the solution if `success` is true, and otherwise the best point seen, with the reason
        in `status` and `message`. The multipliers satisfy `grad f + J'y + z = 0`, and are positive
        at an upper bound. `constraints` has the values of c, and `evaluations` counts the calls of
        each function.

    Raises
    ------
    ValueError
        For a bad option, or if a function returns the wrong shape.

    Examples
    --------
    Rosenbrock's function on the unit disc:

    >>> import karush
    >>> nlp = karush.NLP(
    ...     lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
    ...     [0, 0],
    ...     constraints=lambda x: x @ x,
    ...     u=1,
    ... )
    >>> result = karush.solve_nlp(nlp)
    >>> print(result.status, result.x.round(4), result.y.round(4))
    optimal [0.7864 0.6177] [0.1215]
    """
    return NLPSolver(nlp, method=method, **options).solve()
