"""The solver class that CVXPY calls."""

from typing import Any

from karush._version import __version__
from karush.interfaces.cvxpy.workspace import ConeData, CvxpyWorkspace, ResultAndDuals, same_options
from karush.model.extras import import_extra
from karush.model.result import Result
from karush.model.status import Status

cvxpy = import_extra("cvxpy", "cvxpy")
_keys = cvxpy.settings
_solutions = import_extra("cvxpy.reductions.solution", "cvxpy")
_QpSolver = import_extra("cvxpy.reductions.solvers.qp_solvers.qp_solver", "cvxpy").QpSolver

_STATUSES = {
    Status.OPTIMAL: cvxpy.OPTIMAL,
    Status.INFEASIBLE: cvxpy.INFEASIBLE,
    Status.UNBOUNDED: cvxpy.UNBOUNDED,
    Status.ITERATION_LIMIT: cvxpy.USER_LIMIT,
    Status.TIME_LIMIT: cvxpy.USER_LIMIT,
    Status.INTERRUPTED: cvxpy.USER_LIMIT,
}
_NEARLY = 1e-5  # What CVXPY asks of its default QP solver.


class Karush(_QpSolver):  # type: ignore[misc, valid-type]
    """Solves CVXPY's linear and quadratic programs.

    Parameters
    ----------
    **options
        Those of `QPSolver`. Keywords of `Problem.solve` add to them and replace them, except
        `method`, which CVXPY takes for itself there.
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

    def name(self) -> str:
        return "KARUSH"

    def import_solver(self) -> None:
        """karush is imported already."""

    def cite(self, data: Any) -> str:
        return f"@misc{{karush,\n  title = {{karush}},\n  note = {{Version {__version__}}}\n}}"

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The data at the parameters' values. The base class would also split the rows in two."""
        if not self.accepts(problem):
            raise cvxpy.SolverError("karush takes no cones, and so needs use_quad_obj=True")
        P, q, offset, M, b = problem.apply_parameters(quad_obj=True)
        dims, lb, ub = problem.cone_dims, problem.lower_bounds, problem.upper_bounds
        data = {
            self.name(): ConeData(P.tocsc(), q, M.tocsc(), b.reshape(-1), dims.zero, lb, ub),
            self.DIMS: dims,
            _keys.PARAM_PROB: problem,
            _keys.LOWER_BOUNDS: lb,
            _keys.UPPER_BOUNDS: ub,
            "n_var": len(q),
            "n_eq": dims.zero,
            "n_ineq": dims.nonneg,
        }
        rows = [(constraint.id, constraint.size) for constraint in problem.constraints]
        return data, {self.VAR_ID: problem.x.id, _keys.OFFSET: offset, "rows": rows}

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any] | None,
        solver_cache: dict[str, Any] | None = None,
    ) -> ResultAndDuals:
        options = {"verbose": bool(verbose), **self._options, **(solver_opts or {})}
        options.pop("use_quad_obj", None)  # CVXPY's own, which it passes on.
        if options.get("soft") is not None:  # It would also soften what CVXPY adds.
            raise ValueError("soft is not for CVXPY: put cp.pos(violation) in the objective")
        cache = {} if solver_cache is None else solver_cache
        if not warm_start or self.name() not in cache:
            cache[self.name()] = CvxpyWorkspace()
        return cache[self.name()].solve(data[self.name()], options)

    def invert(self, solution: ResultAndDuals, inverse_data: Any) -> Any:
        result, duals = solution
        status = _status(result)
        by_constraint, start = {}, 0
        if duals is not None:
            for key, size in inverse_data["rows"]:
                by_constraint[key] = duals[start : start + size] if size != 1 else duals.item(start)
                start += size
        statistics = {
            _keys.SOLVE_TIME: result.solve_time,
            _keys.SETUP_TIME: result.setup_time,
            _keys.NUM_ITERS: result.iterations,
            _keys.EXTRA_STATS: result,
        }
        if status not in _keys.SOLUTION_PRESENT:
            return _solutions.failure_solution(status, statistics, by_constraint)
        value = result.objective + inverse_data[_keys.OFFSET]
        primal = {inverse_data[self.VAR_ID]: result.x.copy()}
        return _solutions.Solution(status, value, primal, by_constraint, statistics)


def _status(result: Result) -> str:
    if result.status in _STATUSES:
        return _STATUSES[result.status]
    if result.status is Status.INACCURATE:
        allowed = _NEARLY * (1 + abs(result.objective))
        if result.primal_residual <= _NEARLY and max(result.dual_residual, result.gap) <= allowed:
            return cvxpy.OPTIMAL_INACCURATE
    # CVXPY's own error for a failed solver would lose the message.
    raise cvxpy.SolverError(f"karush ended as {result.status}: {result.message}")
