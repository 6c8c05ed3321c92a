"""The QP solver: limits, callbacks and updates around a method."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

from karush.model import storage
from karush.model.arguments import (
    NO_VALUES,
    KeywordError,
    as_finite_vector,
    as_limits,
    as_vector,
    refuse_other_conventions,
)
from karush.model.names import any_labels, find_names
from karush.model.operators import refuse_operators
from karush.model.qp import QP, check_is_qp, describe_sizes
from karush.model.replacement import adopt_if_fitting, store_plain, with_matrices
from karush.model.result import Ending, Iterate, Result
from karush.model.status import Status
from karush.model.types import MatrixLike, NamesLike, VectorLike
from karush.qp.explain.explainers import MatrixFreeExplainer, StoredExplainer, explainer_for
from karush.qp.method import HotMethod, Method
from karush.qp.one_off import solve_if_easy
from karush.qp.reformulations.base import Builder
from karush.qp.reformulations.penalties import checked_weights
from karush.qp.reformulations.soft import Soft
from karush.qp.strategies import registry
from karush.qp.termination.convexity import nonconvex_ending
from karush.qp.termination.far_limits import with_violated_limits
from karush.sensitivity import derivatives
from karush.sensitivity.equations import kkt_units
from karush.sensitivity.results import Gradient, Sensitivity
from karush.sensitivity.solution import ExactSolution
from karush.solving import endings
from karush.solving.driver import Driver, begins_solve, checked_limits, steps_within
from karush.solving.options import DEFAULT_EPS, Callback, own_options, tolerances
from karush.solving.start import checked_start
from karush_kernels.compiler import Floats
from karush_kernels.compiler.clock import perf_counter, waited_since

# Looked up once, since a hot re-solve counts its tenths of a microsecond.
_OPTIMAL_ENDING, _OPTIMAL_STATUS, _new_result = endings.OPTIMAL, Status.OPTIMAL, object.__new__
_now, _NO_LOAD = time.perf_counter, 1e-4  # No kernel loads within so many seconds.
_TOLERANCES = {"eps_abs", "eps_rel"}


class QPSolver(Driver[Result, Iterate]):
    """A QP solver that keeps its work between solves.

    Use it to solve a problem again with new data, to start from a guess, to step through the
    iterations, or to differentiate the solution. For a single solve, `solve_qp` is shorter.

    Parameters
    ----------
    qp : QP
        The problem, which the solver never changes.
    method : str, default "auto"
        "interior-point", "dual", "block-lu", "null-space" or "elastic". With "auto", karush
        chooses for each solve, and tries another method if one fails.
    soft : float or array_like, optional
        Weights that make constraints soft: one positive number for all, or one for each. A soft
        constraint may be violated, and its violation times its weight is added to the objective.
        A weight of inf, or of 1e19 or more, keeps a constraint hard. Any pandas labels must agree
        with the constraints' names, and P and A cannot be operators.
    eps_abs : float, optional
        The absolute tolerance on the residuals and the duality gap. Left out, it is 1e-8, with an
        allowance for rounding that a given value does not get.
    eps_rel : float, default 1e-8
        The relative tolerance. The manual's page "Statuses" defines the termination test.
    max_iter : int, optional
        The most iterations for each call of `solve`, counting any calls of `step` before it. Left
        out, it is 500 for the interior-point method, `1000 + 50 (n + m)` for an active-set method,
        and `1500 + 60 (n + m)` for "auto".
    time_limit : float, optional
        The most seconds for each call of `solve`, counted likewise. The set-up does not count.
    verbose : bool, default False
        Whether to print the iteration log.
    callback : callable, optional
        Called with each `Iterate`. If it returns a true value, the solve ends as `interrupted`.
    **options
        A method's own options, which its page in the manual lists. They need that method to be
        named.

    Raises
    ------
    TypeError
        For an unknown option. The message names a known one that is near in spelling, or says what
        takes the place of another solver's keyword. This error is also a `ValueError`.
    ValueError
        For an option with a bad value.
    MemoryError
        If a factor cannot fit in memory. The message gives its size.

    See Also
    --------
    solve_qp : Make the problem and solve it in one call.
    karush.jit.Solver : A solver for use inside `@njit` functions.

    Notes
    -----
    The time limit and Ctrl-C are noticed within about 20 ms, or at the end of a step that cannot
    be cut short. Those steps are the set-up, an interior-point iteration or its start, the test of
    convexity, one front of a pivoted LDL' (or all of it, where it finds an inertia), the copying
    of the null-space method's factor as it grows, and another library's factorization.

    After Ctrl-C in `update`, `warm_start` or `update_hessian`, the next solve answers for the data
    that the solver then has, and may start cold.

    A solver pickles, also in mid-solve, for use by the same version of karush. Separate solvers
    may run in separate threads, but one solver may not be used from two at once.

    Some keywords of other solvers have no namesake here. For `x0` or `initvals`, call
    `warm_start`. For `tol`, `atol` or `rtol`, give `eps_abs` and `eps_rel`. For `maximize` or
    `sense`, negate the objective. There is no `integrality`, as the variables are continuous.

    Examples
    --------
    Split a budget between two assets, and again when the first one's cost falls.

    >>> import karush
    >>> qp = karush.QP([[4, 1], [1, 2]], [1, 1], A=[1, 1], l=1, u=1, lb=0, ub=0.7)
    >>> solver = karush.QPSolver(qp)
    >>> solver.solve().x.round(4)
    array([0.3, 0.7])
    >>> solver.update(q=[0, 1])
    >>> solver.solve().x.round(4)
    array([0.5, 0.5])
    """

    _method: Method
    _hot: HotMethod | None = None  # It serves while each solve is plainly optimal.
    _updatable = True
    _soft: Soft | None = None  # The method, if there are weights.
    _hessian_updates: tuple[tuple[Floats, Floats], ...] = ()  # Since P was last given.

    def __init__(
        self,
        qp: QP,
        *,
        method: str = "auto",
        soft: VectorLike | None = None,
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
        kind = registry.choose(method)
        own = own_options(options, method, registry.OPTION_CLASSES) if options else None
        self._tolerances = tolerances(eps_abs, eps_rel, True)
        super().__init__(max_iter, time_limit, verbose, callback)
        self._problem, self._names = qp._problem, qp._names
        self._shares_problem = True
        self._asked = method
        self._crosses_over = bool(options.get("crossover"))
        self._build = partial(registry.build, kind, tolerances=self._tolerances, options=own)
        self._weights = None if soft is None else checked_weights(soft, self._problem, self._names)
        self._renew_method()
        self._begin_solve(begun)

    def _renew_method(self) -> None:
        self._method = self._new_method(self._build, self._weights)
        for u, v in self._hessian_updates:
            self._method.update_hessian(u, v)

    def _new_method(self, build: Builder, weights: Floats | None) -> Method:
        if weights is None:
            return build(self._problem)
        self._soft = Soft(self._problem, weights, self._tolerances, build, self._names)
        return self._soft

    def _begin_solve(self, setup_begun: float) -> None:
        self._hot = None
        Driver._begin_solve(self, setup_begun)
        if not self._is_abandoned and (hot := self._find_hot()) is not None and self._hot_leads:
            self._hot = hot

    def prepare(self) -> None:
        """Load or compile every kernel that later calls can reach, so that none stalls a loop.

        Without this, a solve loads only the kernels that it runs. Those of `Result.explain` are
        left out, so its first call may still load or compile some.
        """
        registry.precompile(["interior-point", "block-lu"] if self._crosses_over else [self._asked])

    def solve(self, *, max_iter: int | None = None, time_limit: float | None = None) -> Result:
        """Iterate until the solve ends, and return its result.

        A solve that fails does not raise, so test the result's `success`.

        Parameters
        ----------
        max_iter : int, optional
            Replaces the solver's limit on iterations, for this call only.
        time_limit : float, optional
            Replaces the solver's limit in seconds, for this call only.

        Returns
        -------
        Result
            The solution, or else the best point seen.

        Notes
        -----
        After a limit, a callback's request to stop, an exception in the callback or Ctrl-C, the
        next call goes on from where the solve was. However a solve is cut up by limits or by
        `step`, it takes the same path to the same answer. After any other ending, `solve` gives
        the same result until the next `update` or `warm_start`.
        """
        hot = self._hot
        if hot is None or self._ending is not None:
            result = super().solve(max_iter=max_iter, time_limit=time_limit)
        else:
            steps = self._hot_steps
            if max_iter is not None or time_limit is not None:
                steps = self._steps_for(hot, checked_limits(max_iter, time_limit, self._limits))
            self._hot = None  # Until it succeeds, in case of Ctrl-C.
            begun = _now()
            is_solved = hot.resolve(steps)
            if (seconds := _now() - begun) > _NO_LOAD:
                seconds -= waited_since(begun)
            self._solve_time = seconds
            if is_solved:
                result, best = _new_result(Result), hot.best
                result._packed, result._names = (best.sizes, bytes(best.memory)), self._names
                result._ending = self._ending = _OPTIMAL_ENDING
                result.status, result.method = _OPTIMAL_STATUS, hot.name
                result.iterations, result.setup_time = hot.iterations, self._setup_time
                result.solve_time = seconds
                if self._shares_problem:
                    result._explainer = self._explainer(_OPTIMAL_ENDING)
                    if self._updatable:
                        self._own_problem(hot)
                self._hot = hot
                return result
            result = self._solve_within(checked_limits(max_iter, time_limit, self._limits))
        if result.status is _OPTIMAL_STATUS and self._updatable:
            if (hot := self._find_hot()) is not None and self._shares_problem:
                self._own_problem(hot)
            self._hot = hot
        return result

    def _find_hot(self) -> HotMethod | None:
        if self._verbose or self._callback or (found := self._method.hot_method()) is None:
            return None
        hot, self._hot_turn, self._hot_leads = found
        self._hot_steps = self._steps_for(hot, self._limits)
        return hot

    def _own_problem(self, hot: HotMethod) -> None:
        """Copy it now, and not in a loop's first step."""
        hot.move_to(copy := self._problem.copy())  # First, in case of Ctrl-C.
        self._problem, self._shares_problem = copy, False

    def _steps_for(self, hot: HotMethod, limits: tuple[int, float]) -> int:
        return min(self._hot_turn, limits[0], steps_within(hot.iteration_cost, limits[1]))

    def _advance(self, limits: tuple[int, float], watched: bool) -> Iterate | None:
        self._hot = None
        return super()._advance(limits, watched)

    def _confirm(self, ending: Ending | None) -> Ending | None:
        if ending is None or ending is _OPTIMAL_ENDING:
            return ending
        if ending is endings.CROSSED:
            return endings.crossed(
                self._problem.lower, self._problem.upper, self._problem.n, self._names
            )
        if ending.status is Status.NONCONVEX:
            return nonconvex_ending(self._problem)
        if self._problem.has_far_limits and ending.status is not Status.INFEASIBLE:
            x = self._method.solution().x
            if (honoured := with_violated_limits(self._problem, x, ending.ray)) is not None:
                self._method.restart(honoured, False, False)
                self._problem, self._shares_problem = honoured, False
                return None
        return ending

    def _result(self, ending: Ending, times: tuple[float, float]) -> Result:
        method, point = self._method, self._method.solution()
        result = Result(point, ending, method.name, method.iterations, times, self._names)
        result.violation = method.violation
        if self._shares_problem or ending.status is not Status.OPTIMAL or not self._updatable:
            result._explainer = self._explainer(ending)
        return result

    def _explainer(self, ending: Ending) -> StoredExplainer | MatrixFreeExplainer:
        has_P = self._method.hessian is None
        if self._soft is None:
            self._shares_problem = True  # The next update then works on a copy.
            return explainer_for(self._problem, has_P)
        # A ray must not be made sparser, as that would take no account of the penalties.
        hard = self._soft.penalties.hard_problem(self._problem)
        return StoredExplainer(hard, has_P and ending.ray is None)

    def _last_iterate(self) -> Iterate:
        point, details = self._method.last_iterate()
        iterate = Iterate(point, self._method.iterations, details, self._names)
        iterate.violation = self._method.violation
        return iterate

    def _describe(self) -> str:
        return describe_sizes(self._problem)

    def update(
        self,
        *,
        q: VectorLike | None = None,
        l: VectorLike | None = None,
        u: VectorLike | None = None,
        lb: VectorLike | None = None,
        ub: VectorLike | None = None,
        P: MatrixLike | None = None,
        A: MatrixLike | None = None,
        soft: VectorLike | None = None,
        **unknown: Any,
    ) -> None:
        """Replace some of the data. The next solve starts from the last one's work.

        What is left out stays as it is. The arguments have the forms that `QP` takes, and must
        keep their shapes.

        Parameters
        ----------
        q : array_like, optional
            The linear cost.
        l, u, lb, ub : array_like or float, optional
            The bounds on Ax and on x. To remove a bound, give an infinity.
        P, A : array_like or sparse matrix, optional
            The matrices, whose patterns may change.
        soft : float or array_like, optional
            The weights of the soft constraints. The solver must have been made with `soft`, if only
            as `soft=np.inf`.

        Raises
        ------
        ValueError
            For bad data, which leave the solver as it was.

        Notes
        -----
        An active-set method keeps its working set, even from an unfinished solve. It keeps its
        factors too, unless P or A is given.

        The interior-point method starts from its last solution, or cold if that solve was not
        `optimal`. It keeps its ordering and symbolic analysis, unless P or A gains an entry in a
        new place, a variable that was always fixed is freed, or a constraint that never had bounds
        gets one. To reserve a place in a sparse matrix, store a zero there.

        New weights keep a method's factors. But a bound that is both finite and soft for the first
        time needs a slack variable, so the method is set up again, and starts from the last point.
        A slack stays once it exists.

        The overhead is least for contiguous float64 arrays, in either order, and for CSC matrices
        with the stored pattern. Compiled code checks those and writes them over the old values.

        After Ctrl-C in this call, call it again.
        """
        begun, hot = _now(), self._hot
        plain = soft is None and not (unknown or self._shares_problem)
        try:
            if (
                plain
                and hot is not None
                and (
                    hot.update(q, lb, ub, l, u)
                    if P is None and A is None
                    else self._hot_leads and hot.update_matrices(P, A, q, lb, ub, l, u)
                )
            ):
                self._ending = self._derivatives = None
                self._solve_time, self._run_start = 0.0, (0, 0.0)
                seconds = _now() - begun
                self._setup_time = seconds - waited_since(begun) if seconds > _NO_LOAD else seconds
                return
        except KeyboardInterrupt:  # As `begins_solve` does, without the cost of its call.
            self._abandon_method()
            raise
        self._update(plain, q, lb, ub, l, u, P, A, soft, unknown)

    @begins_solve
    def _update(
        self, plain: bool, q: Any, lb: Any, ub: Any, l: Any, u: Any, P: Any, A: Any, *rest: Any
    ) -> None:
        keeps_updates = P is None or not self._hessian_updates
        if plain and keeps_updates and store_plain(self._problem, P, A, q, lb, ub, l, u):
            self._method.restart(self._problem, P is not None, A is not None)
        else:
            data = {"q": q, "P": P, "A": A, "l": l, "u": u, "lb": lb, "ub": ub}
            self._update_checked(data, *rest)

    def _update_checked(self, data: dict[str, Any], soft: Any, unknown: dict[str, Any]) -> None:
        if unknown:
            refuse_other_conventions(unknown)
            raise KeywordError(
                f"update takes q, l, u, lb, ub, P, A and soft, but not {next(iter(unknown))}"
            )
        problem, (n, m, _), P, A = self._problem, self._problem.sizes, data["P"], data["A"]
        vectors = (
            NO_VALUES if data["q"] is None else as_vector(data["q"], "q", n),
            *(as_limits(data[name], name, n) for name in ("lb", "ub")),
            *(as_limits(data[name], name, m) for name in ("l", "u")),
        )
        changed = None if P is None and A is None else with_matrices(problem, P, A, vectors)
        if any_labels(*data.values()):
            find_names(data, *self._names, m, n)
        weights = None if soft is None else self._new_weights(soft)
        if changed is not None and self._soft is not None:
            refuse_operators(changed, "soft=")
        updates = self._hessian_updates if P is None else ()
        # A new P must replace the old one's updates at one stroke, in case of Ctrl-C.
        if self._shares_problem or (P is not None and self._hessian_updates):
            problem = problem.copy()
        fits = changed is None or adopt_if_fitting(problem, changed)
        if fits:
            storage.store_vectors(problem, *vectors)
        elif changed is not None:
            registry.check_takes(self._asked, problem := changed)
        if weights is not None and self._soft is not None:
            self._soft.set_weights(weights)
        if fits:
            self._method.restart(problem, P is not None, A is not None)
        method = self._method if fits else self._method.rebuilt(problem, P is not None)
        self._problem, self._hessian_updates = problem, updates
        self._method, self._shares_problem = method, False
        if weights is not None:
            self._weights = weights

    def _new_weights(self, soft: Any) -> Floats:
        if self._soft is None:
            raise KeywordError(
                "update takes soft only if the solver was made with it, if only as inf"
            )
        return checked_weights(soft, self._problem, self._names)

    @begins_solve
    def warm_start(
        self,
        result: Result | Iterate | None = None,
        /,
        *,
        x: VectorLike | None = None,
        y: VectorLike | None = None,
        z: VectorLike | None = None,
        working_set: tuple[VectorLike, VectorLike] | None = None,
    ) -> None:
        """Start the next solve from a guess. With no argument, it starts cold.

        Any part of a guess may be left out, and a poor or inconsistent guess costs only time.

        Parameters
        ----------
        result : Result or Iterate, optional
            An earlier result, from any method. The other arguments replace its parts.
        x : array_like, optional
            The variables.
        y, z : array_like, optional
            The multipliers of the constraints and of the bounds.
        working_set : tuple of two array_like, optional
            `(rows, bounds)`, with -1 for an active lower bound, +1 for an active upper one, and
            otherwise 0. Left out, it is inferred from the vectors. The interior-point method does
            not use it, and takes a missing vector as 0.

        Notes
        -----
        After Ctrl-C in this call, call it again.
        """
        n, m, _ = self._problem.sizes
        self._method.warm_start(checked_start(result, x, y, z, working_set, m, n))

    @begins_solve
    def update_hessian(self, u: VectorLike, v: VectorLike) -> None:
        """Replace P by `(I + vu') P (I + uv')`, the product form of a quasi-Newton update.

        This needs `method="block-lu"`. It adds two rows and columns to the KKT matrix, so it takes
        no new factorization and no dense P.

        Parameters
        ----------
        u, v : array_like
            Vectors with an entry for each variable.

        Notes
        -----
        Updates add up until `update` is given a new P, and each adds work of the order of n to
        every iteration. An update is kept as a sum, so one that shrinks a curvature by a factor
        near 1e-12 loses it to cancellation.

        After Ctrl-C an update is wholly made or not at all, so a second call could apply it twice.
        Give `update` a P first.
        """
        n = self._problem.n
        if self._asked != "block-lu":
            raise ValueError(f"update_hessian needs method='block-lu', not {self._asked!r}")
        pair = as_finite_vector(u, "u", n).copy(), as_finite_vector(v, "v", n).copy()
        self._method.update_hessian(*pair)
        self._hessian_updates += (pair,)

    def _exact_solution(self, asked: str) -> ExactSolution:
        self._require_optimum(asked)
        if self._derivatives is None and self._soft is not None:
            self._derivatives = self._soft.exact_solution()
        elif self._derivatives is None:
            point, P = self._method.solution(), self._method.hessian
            solve, scale = self._method.factors()
            self._derivatives = ExactSolution(
                self._problem, point, self._names, solve, P, unit=kkt_units(self._problem, scale)
            )
        return self._derivatives

    def sensitivity(
        self,
        *,
        dq: VectorLike | None = None,
        dl: VectorLike | None = None,
        du: VectorLike | None = None,
        dlb: VectorLike | None = None,
        dub: VectorLike | None = None,
        dP: MatrixLike | list[MatrixLike] | None = None,
        dA: MatrixLike | list[MatrixLike] | None = None,
    ) -> Sensitivity:
        """Differentiate the last solution along a change in the data.

        The arguments together are one perturbation. For many perturbations at once, give a vector
        argument a row for each, or give a list of matrices. An argument that has only one then
        counts in all of them.

        Parameters
        ----------
        dq : array_like, optional
            The change in q.
        dl, du, dlb, dub : array_like, optional
            The changes in the bounds. To move an equality, give both `dl` and `du`.
        dP, dA : array_like, sparse matrix or list, optional
            The changes in the matrices. `dP` is symmetric, and neither needs the problem's pattern.

        Returns
        -------
        Sensitivity
            An object with these attributes. For many perturbations, its arrays have a row for each.

            dx, dy, dz, dobjective
                The derivatives of x, of the multipliers and of the objective.
            range
                The least and the greatest multiple t of the perturbation for which the active set
                stays the same. If only vectors change, the range is exact, and `x + t dx` is the
                solution within it. Otherwise both are of first order.
            differentiable, message
                Whether the derivative exists, and if not, which constraints prevent it. The arrays
                are then still filled, from one choice of the active set.
            weakly_active
                The constraints that are active with a zero multiplier, each as `("row", i)` or
                `("bound", j)`.
            dependent
                Likewise, the active constraints whose gradients are linearly dependent.
            undetermined
                The indices of the variables that can move at no cost.

        Raises
        ------
        RuntimeError
            Unless the last solve was `optimal`, with no `update` or `warm_start` since.

        Notes
        -----
        A multiplier or a distance to a bound counts as zero below 1e-10 of the usual size of its
        kind, after scaling. A perturbation that moves only one of two equal bounds is not
        differentiable either, and the arrays follow the bound that the multiplier makes active.

        A violated soft constraint counts as a linear cost, so its `dy` is 0, and `dobjective`
        includes the penalty. `range` also ends where a multiplier reaches its weight, or where a
        violated constraint comes back to its bound. One that is at its bound with a multiplier as
        large as its weight is weakly active. The objective's derivative with respect to the
        weights is `abs(result.violation)`, and those of x and y are not given.

        The KKT equations of the active set are solved to rounding by generalized conjugate
        residuals, with the method's own factors as the preconditioner. The first call also makes
        the solution exact on its active set, mends a set that an interior point has misjudged, and
        tests for singularity with a random right side. The equations get a factorization of their
        own if that test fails, or if many perturbations would repay it.

        Examples
        --------
        >>> import karush
        >>> qp = karush.QP([[1, 0], [0, 3]], [0, 0], A=[1, 1], l=1, u=1, lb=0)
        >>> solver = karush.QPSolver(qp)
        >>> solver.solve().x.round(4)
        array([0.75, 0.25])
        >>> change = solver.sensitivity(dq=[1, 0])
        >>> change.dx.round(4), change.range.round(4)
        (array([-0.25,  0.25]), array([-1.,  3.]))
        """
        solution = self._exact_solution("sensitivity")
        return derivatives.of_qp(solution, dq, dP, dA, dlb, dub, dl, du)

    def adjoint(
        self,
        *,
        dx: VectorLike | None = None,
        dy: VectorLike | None = None,
        dz: VectorLike | None = None,
        dobjective: float = 0.0,
    ) -> Gradient:
        """Find a loss's gradient with respect to all the data, by one linear solve.

        The loss is any function of the last solution. This is the reverse mode of `sensitivity`,
        whose notes apply here too.

        Parameters
        ----------
        dx, dy, dz : array_like, optional
            The loss's derivatives with respect to x and the multipliers. One left out is zero.
        dobjective : float, default 0.0
            Its derivative with respect to the objective.

        Returns
        -------
        Gradient
            An object with these attributes.

            q, l, u, lb, ub
                The gradient with respect to each vector. That for an equality's value is `l + u`.
            P, A
                The gradient at the matrices' stored entries, as sparse matrices. The zeros of a
                dense matrix are not stored.
            dense_P, dense_A
                The gradient at every entry, as arrays.
            differentiable, message, weakly_active, dependent, undetermined
                As for `sensitivity`.

        Raises
        ------
        RuntimeError
            Unless the last solve was `optimal`, with no `update` or `warm_start` since.

        Examples
        --------
        The gradient of `x[0]` with respect to the costs:

        >>> import karush
        >>> qp = karush.QP([[1, 0], [0, 3]], [0, 0], A=[1, 1], l=1, u=1, lb=0)
        >>> solver = karush.QPSolver(qp)
        >>> solver.solve().success
        True
        >>> solver.adjoint(dx=[1, 0]).q.round(4)
        array([-0.25,  0.25])
        """
        return derivatives.reverse(self._exact_solution("adjoint"), dx, dy, dz, dobjective)


def solve_qp(
    P: MatrixLike | None,
    q: VectorLike,
    *,
    A: MatrixLike | None = None,
    l: VectorLike | None = None,
    u: VectorLike | None = None,
    lb: VectorLike | None = None,
    ub: VectorLike | None = None,
    constant: float = 0.0,
    row_names: NamesLike | None = None,
    column_names: NamesLike | None = None,
    method: str = "auto",
    **options: Any,
) -> Result:
    """Solve a quadratic or linear program.

    The problem is::

        minimise x'Px/2 + q'x + constant   subject to   l <= Ax <= u,   lb <= x <= ub

    Parameters
    ----------
    P : array_like, sparse matrix or None
        The whole symmetric matrix, or None for an LP. It must be positive semidefinite, unless the
        method is "elastic".
    q : array_like
        The linear cost, whose length is the number of variables.
    A : array_like or sparse matrix, optional
        The constraints' matrix, or a vector for a single constraint. It needs `l`, `u` or both.
    l, u : array_like or float, optional
        The bounds on Ax. One that is left out is infinite. Write Gx <= h as `A=G, u=h`, and
        Ax = b as `l=b, u=b`.
    lb, ub : array_like or float, optional
        The bounds on x. One that is left out is infinite.
    constant : float, default 0.0
        Added to the objective.
    row_names, column_names : sequence of str, optional
        Names for the constraints and the variables, which messages and explanations use.
    method : str, default "auto"
        "interior-point", "dual", "block-lu", "null-space" or "elastic". With "auto", karush
        chooses.
    **options
        Any option of `QPSolver`. The commonest are the tolerances `eps_abs` and `eps_rel`, both
        1e-8 unless given; `max_iter`; `time_limit`, in seconds; `verbose=True`, which prints the
        iteration log; and `soft`, the weights at which constraints may be violated.

    Returns
    -------
    Result
        The solution `x`, its `objective` and the multipliers `y` and `z`. A solve that fails does
        not raise, so test `success`, and read `status` and `message` if it is false.

    Raises
    ------
    ValueError
        For bad data or a bad option. The message names the argument and the entry.

    See Also
    --------
    QP : The forms that the data may take.
    QPSolver : All the options, and solving again with new data.

    Notes
    -----
    For a small problem, a call with no option but the tolerances skips most of a solver's set-up.

    Examples
    --------
    The portfolio of least variance, with at most 70% in either asset:

    >>> import karush
    >>> covariance = [[4, 1], [1, 2]]
    >>> result = karush.solve_qp(covariance, [0, 0], A=[1, 1], l=1, u=1, lb=0, ub=0.7)
    >>> print(result.status, result.x.round(4), round(result.objective, 4))
    optimal [0.3 0.7] 0.88
    """
    if options:
        refuse_other_conventions(options)
    qp = QP(
        P,
        q,
        A=A,
        l=l,
        u=u,
        lb=lb,
        ub=ub,
        constant=constant,
        row_names=row_names,
        column_names=column_names,
    )
    if method == "auto" and options.keys() <= _TOLERANCES:
        eps = tolerances(options.get("eps_abs"), options.get("eps_rel", DEFAULT_EPS))
        if (result := solve_if_easy(qp, eps)) is not None:
            return result
    solver = QPSolver(qp, method=method, **options)
    solver._updatable = False
    return solver.solve()
