"""The solver class that CVXPY calls with `nlp=True`."""

from typing import Any, NamedTuple

import numpy as np

from karush.interfaces.cvxpy import host
from karush.interfaces.cvxpy.explain import Layout, name_in_users_terms
from karush.interfaces.cvxpy.functions import SmoothProblem
from karush.interfaces.cvxpy.smooth import smooth_form, variable_bounds
from karush.model.extras import import_extra
from karush.model.result import Result
from karush.nlp.solver import NLPSolver

_NLPsolver = import_extra("cvxpy.reductions.solvers.nlp_solvers.nlp_solver", "cvxpy").NLPsolver

DEFAULTS = "karush_defaults"  # The keyword that carries the options of a `Karush` object.
_BEST_OF = "all_objs_from_best_of"


class _LastSolve(NamedTuple):
    result: Result
    names: list[str]  # Of the variables. Those that CVXPY adds get new ones at each solve.
    kept: Any  # The linear rows that were no bounds.

    def is_start_of(self, variables: list[Any], problem: SmoothProblem) -> bool:
        """Whether the user's variables still hold this solution, and the rows are the same."""
        x, x0 = self.result.x, problem.nlp.x0
        if len(variables) != len(self.names) or len(x) != len(x0):
            return False
        is_users = [v.name() == name for v, name in zip(variables, self.names, strict=True)]
        own = np.repeat(is_users, [v.size for v in variables])
        return np.array_equal(x[own], x0[own]) and np.array_equal(self.kept, problem.rows.kept)


class KarushNLP(host.Identity, _NLPsolver):  # type: ignore[misc, valid-type]
    def apply(self, problem: Any) -> tuple[dict[str, Any], Any]:
        data, inverse_data = super().apply(smooth := smooth_form(problem))
        data["lb"], data["ub"] = variable_bounds(smooth)
        return data, (data["problem"], inverse_data.var_offsets)

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any] | None,
        solver_cache: dict[str, Any] | None = None,
    ) -> dict[str, Any]:
        """A dict, as `best_of` adds to it.

        The oracles are made anew each time. That is cheap, and CVXPY's smooth form holds some
        parameters by value, such as the denominator of `quad_over_lin`.
        """
        given = dict(solver_opts or {})
        options = host.merged_options(verbose, given.pop(DEFAULTS, {}), given)
        problem = SmoothProblem(data, options.get("hessian_model", "auto") in ("auto", "exact"))
        solver = NLPSolver(problem.nlp, **options)
        cache = {} if solver_cache is None else solver_cache
        variables, last = data["problem"].variables(), cache.pop(host.NAME, None)
        if warm_start and last is not None and last.is_start_of(variables, problem):
            solver.warm_start(last.result)
        if (result := solver.solve()).success:
            cache[host.NAME] = _LastSolve(result, [v.name() for v in variables], problem.rows.kept)
        return {"result": result, "smooth": problem}

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Any:
        """`best_of` inverts its best solution again, with the ids of its last run."""
        result, smooth, (problem, columns) = solution["result"], solution["smooth"], inverse_data
        constraints, variables = problem.constraints, problem.variables()
        if _BEST_OF not in solution:
            rows = smooth.rows, smooth.b, smooth.nonlinear, smooth.linear
            name_in_users_terms(result, Layout(constraints, variables, columns, *rows))
        primal = {v.id: _entries(result.x, columns[v.id], v) for v in variables}
        duals = {}
        if result.status not in ("infeasible", "unbounded"):
            whole = smooth.duals(result.y, result.z)
            starts = np.cumsum([0, *(constraint.size for constraint in constraints)])
            duals = {c.id: _entries(whole, i, c) for c, i in zip(constraints, starts, strict=False)}
        found = host.solution(result, 0.0, primal, duals)
        if _BEST_OF in solution:  # CVXPY promises a dict then.
            found.attr[host.keys.EXTRA_STATS] = {_BEST_OF: solution[_BEST_OF], "result": result}
        return found


def _entries(vector: Any, start: int, owner: Any) -> Any:
    return vector[start : start + owner.size].reshape(owner.shape, order="F").copy()
