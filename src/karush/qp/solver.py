"""The QP solver: limits, callbacks and updates around a method."""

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
    """Analyses a QP once, and then solves it, steps through it, or solves it again with new data.

    Parameters
    ----------
    qp
        The problem, which the solver never changes.
    method
        "interior-point", "block-lu", "elastic", "null-space", "dual", or "auto" to let karush
        choose for each solve.
    soft
        A positive weight for all constraints, or one for each, with inf for a hard one. A soft
        one may be violated, and its violation times its weight is added to the objective.
    eps_abs, eps_rel
        The tolerances. Left out, `eps_abs` is 1e-8.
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
        """Load all kernels but those of `explain`, so that none compiles in a control loop."""
        registry.precompile(["interior-point", "block-lu"] if self._crosses_over else [self._asked])

    def solve(self, *, max_iter: int | None = None, time_limit: float | None = None) -> Result:
        """Iterate to the end. After a limit or an interruption, the next call goes on from there.

        `max_iter` and `time_limit` replace the solver's own for this call.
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
        """Replace some of the data, in the same shapes. What is left out stays.

        An active-set method keeps its working set, and its factors too unless P or A is given. The
        interior-point method starts from its last solution. It keeps its analysis, unless P or A
        has entries in new places, or a variable that was always fixed or a row that never had
        bounds now takes part. Bad data leave the solver as it was. After Ctrl-C, call it again.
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
        """Start the next solve from a guess: an earlier result of any method, or any of its parts.

        A poor or inconsistent guess costs only time. With no guess, the next solve starts cold.
        """
        n, m, _ = self._problem.sizes
        self._method.warm_start(checked_start(result, x, y, z, working_set, m, n))

    @begins_solve
    def update_hessian(self, u: VectorLike, v: VectorLike) -> None:
        """Replace P by (I + vu') P (I + uv'), with no new factorization and no dense matrix.

        This needs the method "block-lu". Updates add up until `update` is given a new P. After
        Ctrl-C an update is wholly made or not at all, and a new P leaves no doubt.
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
                self._problem, point, self._names, solve, P, scale=scale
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
        """The derivatives of the last solution along this change in the data.

        For many changes at once, give a vector a row for each, or a list of matrices. To move an
        equality, give both `dl` and `du`. Check the result's `differentiable`.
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
        """A loss's gradient with respect to all the data, by one solve.

        The arguments are its derivatives with respect to the last solution's x, y, z and objective.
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
    """Minimise x'Px/2 + q'x + constant subject to l <= Ax <= u and lb <= x <= ub.

    `QP` describes the data, and `QPSolver` the options.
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
