"""The solver class that CVXPY calls for a linear or quadratic program."""

import weakref
from typing import Any

from karush.interfaces.cvxpy import host
from karush.interfaces.cvxpy.explain import Layout, name_in_users_terms
from karush.interfaces.cvxpy.host import cvxpy, keys
from karush.interfaces.cvxpy.nlp_solver import DEFAULTS
from karush.interfaces.cvxpy.smooth import is_smooth
from karush.interfaces.cvxpy.workspace import ConeData, CvxpyWorkspace, Solved, same_options
from karush.model.extras import import_extra

_QpSolver = import_extra("cvxpy.reductions.solvers.qp_solvers.qp_solver", "cvxpy").QpSolver

_AS_NLP = 'Add nlp=True, as in problem.solve(solver="KARUSH", nlp=True), to solve its smooth form.'
_AS_CONIC = 'It has no smooth form for nlp=True, so use a conic solver, such as solver="CLARABEL".'


class Karush(host.Identity, _QpSolver):  # type: ignore[misc, valid-type]
    """The solver for CVXPY's linear and quadratic programs, and with `nlp=True` its smooth ones.

    Importing this module registers it as "KARUSH". An instance can stand for that name in
    `problem.solve(solver=...)`, and carries options.

    Parameters
    ----------
    **options
        Those of `karush.QPSolver`, or with `nlp=True` of `karush.NLPSolver`. Keywords of
        `problem.solve` add to them and replace them. `soft` is refused, as it would also soften
        the constraints that CVXPY adds.

    Notes
    -----
    **Statuses.** `optimal`, `infeasible` and `unbounded` keep their names. `iteration_limit`,
    `time_limit` and `interrupted` become `user_limit`, with the best point seen, which may be
    infeasible. `inaccurate` becomes `optimal_inaccurate` if the violation is within 1e-5, and the
    dual residual and the gap are within `1e-5 * (1 + abs(objective))`. Any other ending raises a
    `cvxpy.SolverError` with karush's message.

    **Duals** have CVXPY's signs. An inequality in one variable becomes a bound, and so holds
    exactly. Where several set the same bound, the first gets the dual. For an infeasible QP, the
    constraints' `dual_value` holds a Farkas certificate, unless a variable's own `bounds` cross.

    **The result.** `problem.solver_stats.extra_stats` is the `karush.Result`, in the variables and
    constraints of CVXPY's reduced problem. Its `explain()` uses your names, but each `index` in
    the explanation counts in the reduced problem.

    **Re-solves of a QP.** The CVXPY problem keeps a `karush.QPSolver`. Instances with equal
    options are equal, so a new one at each call keeps it too. What survives a change is:

    - the start and an active-set method's factors, after new parameters in the linear cost or
      the right-hand sides, or a new `max_iter` or `time_limit` in `solve`;
    - the start, after new parameters in a matrix, or other options in `solve`;
    - only CVXPY's compiled form, with `warm_start=False`, or when a constraint turns into a bound
      or back;
    - nothing, after other options in `Karush(...)`, or another solver in between.

    **Smooth problems.** With `nlp=True`:

    - The start is the variables' values, or CVXPY's choice for those that have none.
    - Verdicts are local, and `infeasible` has no certificate.
    - If the problem has parameters and the variables still hold its last solution, the
      multipliers are kept too, unless `warm_start=False`.
    - `best_of` makes `extra_stats` a dict of "all_objs_from_best_of" and "result".
    - An atom's argument gets a variable of its own where the Hessian would otherwise be large and
      dense, as in `sum_squares(F @ w)`.
    - CVXPY prepares second derivatives only if `hessian_model` is "auto" or "exact".

    Examples
    --------
    >>> import cvxpy as cp
    >>> from karush.interfaces.cvxpy import Karush
    >>> x = cp.Variable(2)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x[0] + 2 * x[1] >= 5])
    >>> print(round(problem.solve(solver=Karush(method="block-lu")), 4))
    5.0
    >>> x.value.round(4)
    array([1., 2.])
    """

    BOUNDED_VARIABLES = True

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = options

    # CVXPY drops a problem's compiled form and warm start when the solver compares unequal.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and same_options(self._options, other._options)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return f"Karush({', '.join(f'{k}={v!r}' for k, v in self._options.items())})"

    def lower(self) -> str:
        """The name of a variant with these options, as `nlp=True` finds solvers only by name.

        :meta private:
        """
        name, variants = f"karush_{id(self)}", host.defines.NLP_SOLVER_VARIANTS
        if name not in variants:
            variants[name] = host.NAME, {DEFAULTS: self._options}
            weakref.finalize(self, variants.pop, name, None)
        return name

    def can_solve(self, problem_form: Any) -> bool:
        """For cones this raises, as CVXPY's own error would not say what to do.

        :meta private:
        """
        can = super().can_solve(problem_form)
        if can or problem_form.is_mixed_integer():  # CVXPY also asks while it seeks a MIP solver.
            return can
        cones = problem_form.cones(quad_obj=problem_form.has_quadratic_objective())
        names = {cone.__name__ for cone in cones.difference(self.SUPPORTED_CONSTRAINTS)}
        raise cvxpy.SolverError(
            f"KARUSH takes no cones, and this problem needs {', '.join(sorted(names))}. "
            + (_AS_NLP if is_smooth(problem_form._problem) else _AS_CONIC)
        )

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The data at the parameters' values. The base class would also split the rows in two.

        :meta private:
        """
        if not self.accepts(problem):
            raise cvxpy.SolverError("karush takes no cones, and so needs use_quad_obj=True")
        P, q, offset, M, b = problem.apply_parameters(quad_obj=True)
        dims, lb, ub = problem.cone_dims, problem.lower_bounds, problem.upper_bounds
        data = {
            self.name(): ConeData(P.tocsc(), q, M.tocsc(), b.reshape(-1), dims.zero, lb, ub),
            self.DIMS: dims,
            keys.PARAM_PROB: problem,
            keys.LOWER_BOUNDS: lb,
            keys.UPPER_BOUNDS: ub,
            "n_var": len(q),
            "n_eq": dims.zero,
            "n_ineq": dims.nonneg,
        }
        return data, {self.VAR_ID: problem.x.id, keys.OFFSET: offset, "problem": problem}

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any] | None,
        solver_cache: dict[str, Any] | None = None,
    ) -> Solved:
        """Solve with the workspace that the problem's cache holds, or with a new one.

        :meta private:
        """
        options = host.merged_options(verbose, self._options, solver_opts or {})
        cache = {} if solver_cache is None else solver_cache
        if not warm_start or self.name() not in cache:
            cache[self.name()] = CvxpyWorkspace()
        return cache[self.name()].solve(data[self.name()], options)

    def invert(self, solution: Solved, inverse_data: Any) -> Any:
        """Turn karush's result into CVXPY's `Solution`.

        :meta private:
        """
        (result, duals, rows, b), problem = solution, inverse_data["problem"]
        by_constraint, start = {}, 0
        if duals is not None:
            for constraint in problem.constraints:
                key, size = constraint.id, constraint.size
                by_constraint[key] = duals[start : start + size] if size != 1 else duals.item(start)
                start += size
        layout = Layout(problem.constraints, problem.variables, problem.var_id_to_col, rows, b)
        name_in_users_terms(result, layout)
        primal = {inverse_data[self.VAR_ID]: result.x.copy()}
        return host.solution(result, inverse_data[keys.OFFSET], primal, by_constraint)
