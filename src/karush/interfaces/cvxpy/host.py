"""What the QP and the NLP solver both tell CVXPY: their name, statuses and statistics."""

from typing import Any

from karush._version import __version__
from karush.model.extras import import_extra
from karush.model.result import Result
from karush.model.status import Status

cvxpy = import_extra("cvxpy", "cvxpy")
keys = cvxpy.settings
defines = import_extra("cvxpy.reductions.solvers.defines", "cvxpy")
_solutions = import_extra("cvxpy.reductions.solution", "cvxpy")

NAME = "KARUSH"
_STATUSES = {
    Status.OPTIMAL: cvxpy.OPTIMAL,
    Status.INFEASIBLE: cvxpy.INFEASIBLE,
    Status.UNBOUNDED: cvxpy.UNBOUNDED,
    Status.ITERATION_LIMIT: cvxpy.USER_LIMIT,
    Status.TIME_LIMIT: cvxpy.USER_LIMIT,
    Status.INTERRUPTED: cvxpy.USER_LIMIT,
}
_NEARLY = 1e-5  # What CVXPY asks of its default QP solver.


class Identity:
    """The methods by which CVXPY knows a solver."""

    def name(self) -> str:
        """The name under which CVXPY lists the solver.

        :meta private:
        """
        return NAME

    def import_solver(self) -> None:
        """karush is imported already.

        :meta private:
        """

    def cite(self, data: Any) -> str:
        """A BibTeX entry for this release.

        :meta private:
        """
        return f"@misc{{karush,\n  title = {{karush}},\n  note = {{Version {__version__}}}\n}}"


def merged_options(
    verbose: bool, defaults: dict[str, Any], given: dict[str, Any]
) -> dict[str, Any]:
    """karush's options, from those of `Karush(...)` and then those of `Problem.solve`."""
    options = {"verbose": bool(verbose), **defaults, **given}
    # These two are CVXPY's own, which it passes on.
    options.pop("use_quad_obj", None)
    options["verbose"] = options.pop("solver_verbose", options["verbose"])
    if options.pop("soft", None) is not None:  # It would also soften what CVXPY adds.
        raise ValueError("soft is not for CVXPY: put cp.pos(violation) in the objective")
    return options


def solution(result: Result, offset: float, primal: dict[int, Any], duals: dict[int, Any]) -> Any:
    """CVXPY's `Solution`, from the values of its variables and constraints by their ids."""
    status = _status(result)
    statistics = {
        keys.SOLVE_TIME: result.solve_time,
        keys.SETUP_TIME: result.setup_time,
        keys.NUM_ITERS: result.iterations,
        keys.EXTRA_STATS: result,
    }
    if status not in keys.SOLUTION_PRESENT:
        return _solutions.failure_solution(status, statistics, duals)
    return _solutions.Solution(status, result.objective + offset, primal, duals, statistics)


def _status(result: Result) -> str:
    if result.status in _STATUSES:
        return _STATUSES[result.status]
    if result.status is Status.INACCURATE:
        allowed = _NEARLY * (1 + abs(result.objective))
        if result.primal_residual <= _NEARLY and max(result.dual_residual, result.gap) <= allowed:
            return cvxpy.OPTIMAL_INACCURATE
    # CVXPY's own error for a failed solver would lose the message.
    raise cvxpy.SolverError(f"karush ended as {result.status}: {result.message}")
