"""Importing this registers `SolverFactory("karush")`, for continuous Pyomo models."""

import io
import re
from collections.abc import Mapping
from typing import Any, Self

from karush._version import __version__
from karush.model.arguments import KeywordError
from karush.model.extras import import_extra
from karush.model.result import Result
from karush.model.status import Status

pyo = import_extra("pyomo.environ", "pyomo")
_opt = import_extra("pyomo.opt", "pyomo")
_NLWriter = import_extra("pyomo.repn.plugins.nl_writer", "pyomo").NLWriter
_Bunch = import_extra("pyomo.common.collections", "pyomo").Bunch
import_extra("casadi", "pyomo")

from karush.interfaces.nl.reader import parse_nl  # noqa: E402

__all__ = ["Karush"]

# The solver's status, the termination condition and the solution's status.
_ENDINGS = {
    Status.OPTIMAL: ("ok", "optimal", "optimal"),
    Status.INFEASIBLE: ("warning", "infeasible", "infeasible"),
    Status.UNBOUNDED: ("warning", "unbounded", "unbounded"),
    Status.ITERATION_LIMIT: ("warning", "maxIterations", "stoppedByLimit"),
    Status.TIME_LIMIT: ("warning", "maxTimeLimit", "stoppedByLimit"),
    Status.INTERRUPTED: ("aborted", "userInterrupt", "other"),
    Status.EVALUATION_ERROR: ("error", "error", "error"),
}
_OTHER_ENDING = "warning", "other", "other"
# No file is written, and names are always used.
_IDLE_KEYWORDS = "keepfiles", "symbolic_solver_labels", "warmstart"


def _write(model: Any) -> tuple[str, Any]:
    """The model as an .nl file's text, and the components in that file's order."""
    if not (hasattr(model, "component_data_objects") and hasattr(model, "collect_ctypes")):
        raise TypeError(f"model must be a Pyomo model or block, not a {type(model).__name__}")
    if not model.is_constructed():
        raise ValueError("model is abstract: solve what its create_instance returns")
    for component in model.component_data_objects(pyo.SOSConstraint, active=True):
        raise ValueError(f"karush does not take special ordered sets, such as {component.name}")
    stream = io.StringIO()
    # Presolve would lose duals, and skipping constant constraints would hide infeasible ones.
    written = _NLWriter().write(
        model, stream, linear_presolve=False, scale_model=False, skip_trivial_constraints=False
    )
    if not written.variables:
        raise ValueError("model has no free variable in its objective or constraints")
    if len(written.objectives) > 1:
        raise ValueError(f"model has {len(written.objectives)} active objectives, but may have 1")
    for variable in written.variables:
        if not variable.is_continuous():
            raise ValueError(
                f"karush solves continuous models, but {variable.name} is integer or discrete. "
                "Fix it, or apply the transformation core.relax_integer_vars"
            )
    return stream.getvalue(), written


def _solution(result: Result, sign: float, written: Any) -> tuple[Any, Any]:
    """Pyomo's solution and its symbols. Duals are the objective's derivatives in the bounds."""
    solution, symbols = _opt.Solution(), pyo.SymbolMap()
    for j, (x, z) in enumerate(zip(result.x.tolist(), result.z.tolist(), strict=True)):
        symbols.addSymbol(written.variables[j], f"v{j}")
        solution.variable[f"v{j}"] = {
            "Value": x,
            "Rc": 0.0 - sign * z,
            "ipopt_zL_out": 0.0 - sign * min(z, 0.0),
            "ipopt_zU_out": 0.0 - sign * max(z, 0.0),
        }
    for i, (constraint, y) in enumerate(zip(written.constraints, result.y.tolist(), strict=True)):
        symbols.addSymbol(constraint, f"c{i}")
        solution.constraint[f"c{i}"] = {"Dual": 0.0 - sign * y}
    for objective in written.objectives:
        symbols.addSymbol(objective, "o0")
        solution.objective["o0"] = {"Value": sign * result.objective}
    return solution, symbols


def _results(result: Result, sign: float, written: Any) -> Any:
    results = _opt.SolverResults()
    status, condition, standing = _ENDINGS.get(result.status, _OTHER_ENDING)
    solver, problem = results.solver, results.problem
    solver.name, solver.message = "karush", f"{result.status}: {result.message}"
    solver.status = _opt.SolverStatus[status]
    solver.termination_condition = _opt.TerminationCondition[condition]
    solver.time, solver.iterations = result.setup_time + result.solve_time, result.iterations
    problem.sense = pyo.minimize if sign > 0 else pyo.maximize
    problem.number_of_variables, problem.number_of_constraints = len(result.x), len(result.y)
    problem.number_of_objectives = len(written.objectives)
    attained, proven = ("upper_bound", "lower_bound")[:: int(sign)]
    if result.feasible:
        setattr(problem, attained, sign * result.objective)
    if result.success and not result.local:
        setattr(problem, proven, sign * result.objective)
    if status != "error":
        solution, results._smap = _solution(result, sign, written)
        solution.status = _opt.SolutionStatus[standing]
        results.solution.insert(solution)
    return results


class Karush:
    """What `SolverFactory("karush")` returns.

    Attributes
    ----------
    options
        karush's options, such as `method`, `eps_rel` and `max_iter`, for every solve.
    result
        karush's own result of the last solve, or None. It is that of a minimisation.
    """

    name = "karush"

    def __init__(self, *, options: Mapping[str, Any] | None = None) -> None:
        self.options = _Bunch(**(options or {}))
        self.result: Result | None = None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", __version__)[:3]))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """There is nothing to release."""

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        timelimit: float | None = None,
        options: Mapping[str, Any] | None = None,
        **others: Any,
    ) -> Any:
        """Solve from the variables' values, and return Pyomo's `SolverResults`.

        The values and the import suffixes `dual`, `rc`, `ipopt_zL_out` and `ipopt_zU_out` are
        loaded if the point is feasible. Any other is left for `model.solutions.load_from`.
        """
        for name in others.keys() - _IDLE_KEYWORDS:
            raise KeywordError(f"solve takes no argument {name}=; karush's go in options={{...}}")
        settings = {"verbose": bool(tee), **self.options, **(options or {})}
        if timelimit is not None:
            settings["time_limit"] = timelimit
        content, written = _write(model)
        problem = parse_nl(content, f"the .nl form of the model {model.name}")
        problem.column_names = tuple(variable.name for variable in written.variables)
        problem.row_names = tuple(constraint.name for constraint in written.constraints)
        self.result = result = problem.solve(**settings)
        results = _results(result, problem.sign, written)
        if load_solutions and result.feasible and len(results.solution):
            _load(model, results)
        return results


def _load(model: Any, results: Any) -> None:
    """Load the values into the model. A block has no `solutions`, so it borrows a loader."""
    loader = getattr(model, "solutions", None)
    if loader is None:
        loader = import_extra("pyomo.core.base.PyomoModel", "pyomo").ModelSolutions(model)
    loader.load_from(results)
    results.solution.clear()


_opt.SolverFactory.register("karush", doc="karush, for continuous LPs, QPs and NLPs")(Karush)
