"""The solver for `pyomo.environ.SolverFactory`."""

import sys
from collections.abc import Collection, Mapping
from contextlib import ExitStack, redirect_stdout
from itertools import pairwise
from pathlib import Path
from time import perf_counter
from typing import Any, Self

from karush.interfaces.pyomo.expressions import pyo
from karush.interfaces.pyomo.solving import Solving
from karush.interfaces.pyomo.translation import Translation, is_kernel, suffixes_of
from karush.model.arguments import KeywordError
from karush.model.extras import import_extra
from karush.model.result import Result
from karush.model.status import Status
from karush.solving.options import one_of, optional

_opt = import_extra("pyomo.opt", "pyomo")
_Bunch = import_extra("pyomo.common.collections", "pyomo").Bunch
_TeeStream = import_extra("pyomo.common.tee", "pyomo").TeeStream
_options_in = _opt.OptSolver._options_string_to_dict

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
# No file is written and no program is run, and names are always used.
_IDLE_KEYWORDS = {"keepfiles", "symbolic_solver_labels", "warmstart", "file_determinism"}
_IDLE_KEYWORDS |= {"export_nonlinear_variables", "export_defined_variables", "suffixes"}
_IDLE_KEYWORDS |= {"skip_trivial_constraints"}
_IDLE_SETTINGS = {"executable", "validate"}
_FORMATS = "nl", "python", "direct"
_PARTS = "presolve", "solver", "postsolve"
_CAPABILITIES = "linear", "quadratic_objective", "quadratic_constraint"


def _solution(result: Result, translation: Translation, wanted: Collection[str] | None) -> Any:
    """Pyomo's solution, with the wanted suffixes or else all, and with its symbols."""
    solution, symbols = _opt.Solution(), pyo.SymbolMap()
    stated = translation.problem.stated_multipliers(result)
    vectors = {name: stated[name] for name in stated if wanted is None or name in wanted}

    def enter(table: Any, letter: str, components: list[Any], columns: dict[str, Any]) -> None:
        labels = [f"{letter}{i}" for i in range(len(components))]
        symbols.addSymbols(zip(components, labels, strict=True))
        entries: list[dict[str, float]] = [{} for _ in labels]
        for name, column in columns.items():
            key = name.capitalize() if name in ("dual", "rc") else name
            for entry, value in zip(entries, column.tolist(), strict=True):
                entry[key] = value
        table.update(zip(labels, entries, strict=True))

    if "dual" in vectors:
        enter(solution.constraint, "c", translation.constraints, {"dual": vectors.pop("dual")})
    enter(solution.variable, "v", translation.variables, {"Value": result.x, **vectors})
    for objective in translation.objectives:
        symbols.addSymbol(objective, "o0")
        solution.objective["o0"] = {"Value": translation.problem.sign * result.objective}
    return solution, symbols


def _results(result: Result, translation: Translation, wanted: Collection[str] | None) -> Any:
    results, sign = _opt.SolverResults(), translation.problem.sign
    status, condition, standing = _ENDINGS.get(result.status, _OTHER_ENDING)
    solver, problem = results.solver, results.problem
    solver.name, solver.message = "karush", f"{result.status}: {result.message}"
    solver.status = _opt.SolverStatus[status]
    solver.termination_condition = _opt.TerminationCondition[condition]
    solver.time, solver.iterations = result.setup_time + result.solve_time, result.iterations
    problem.sense = pyo.minimize if sign > 0 else pyo.maximize
    problem.number_of_variables, problem.number_of_constraints = len(result.x), len(result.y)
    problem.number_of_objectives = len(translation.objectives)
    attained, proven = ("upper_bound", "lower_bound")[:: int(sign)]
    if result.feasible:
        setattr(problem, attained, sign * result.objective)
    if result.success and not result.local:
        setattr(problem, proven, sign * result.objective)
    if status != "error":
        solution, symbols = _solution(result, translation, wanted)
        if is_kernel(translation.model):
            solution.symbol_map, solution.default_variable_value = symbols, None
        else:
            results._smap = symbols
        solution.status = _opt.SolutionStatus[standing]
        results.solution.insert(solution)
    return results


class Karush(Solving):
    """The solver for continuous Pyomo models, which `SolverFactory("karush")` returns.

    Importing this module registers it. An LP or a convex QP goes to the QP methods, and any other
    model to the NLP methods.

    Parameters
    ----------
    options : dict, optional
        The first value of the attribute `options`.
    solver_io : {"nl", "python", "direct"}, optional
        It has no effect, as no file is written and no program is run.
    **others
        `executable` and `validate` are accepted, and have no effect either.

    Attributes
    ----------
    options : Bunch
        karush's options or Ipopt's, such as `method`, `tol` and `max_iter`, for every solve.
    result : Result or None
        karush's own result of the last solve, which is that of a minimisation. For a QP, its
        `explain()` uses the model's names.

    Notes
    -----
    **Solving again.** The solver keeps the derivative functions of its last model through changes
    to mutable parameters, fixed variables' values, bounds, starts and suffixes. It makes them
    again:

    - if a constraint, objective or named `Expression` is edited, added or deactivated, a variable
      is fixed or freed, or an NLP's sense changes;
    - if an exponent becomes or leaves 0, 1 or 2, or an `Expr_if` with a fixed condition changes
      its branch;
    - if a factor becomes or leaves 0, where it multiplies a term that is more than quadratic, or
      lies under a root, a logarithm, a quotient or the like;
    - at every solve of a model with `pyomo.kernel`'s `linear_constraint` or `matrix_constraint`.

    An NLP always starts from the variables' values. If they are still the last solution and the
    options are the same, the multipliers and the factorization's analysis are kept too. If the
    model has no value at a start on a bound, as `log(x)` has none at 0, the solve starts just
    inside the bounds, as Ipopt does. A QP starts cold.

    **The newer interface.** `pyomo.contrib.solver`'s factory gives another class for "karush",
    which takes the same models and keeps their derivatives in the same way. Its options go in
    `solver_options`. `tee`, `load_solutions`, `raise_exception_on_nonoptimal_result`, `time_limit`
    and `timer` work as Pyomo describes them, and `threads`, `working_dir` and
    `symbolic_solver_labels` have no effect. In its results, `solver_log` is filled only with
    `tee`, and `extra_info` has `iteration_count` and `solver_message`.

    **Statuses.** These are the `termination_condition` and `status` that `solve` reports, and the
    newer interface's `termination_condition`:

    ==================  ===============  =========  ==============================
    karush              Condition        Status     Newer condition
    ==================  ===============  =========  ==============================
    `optimal`           `optimal`        `ok`       `convergenceCriteriaSatisfied`
    `infeasible`        `infeasible`     `warning`  `provenInfeasible`, or for an
                                                    NLP `locallyInfeasible`
    `unbounded`         `unbounded`      `warning`  `unbounded`
    `iteration_limit`   `maxIterations`  `warning`  `iterationLimit`
    `time_limit`        `maxTimeLimit`   `warning`  `maxTimeLimit`
    `inaccurate`        `other`          `warning`  `minStepLength`
    `nonconvex`         `other`          `warning`  `unknown`
    `interrupted`       `userInterrupt`  `aborted`  `interrupted`
    `evaluation_error`  `error`          `error`    `error`
    ==================  ===============  =========  ==============================

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import karush.interfaces.pyomo
    >>> m = pyo.ConcreteModel()
    >>> m.x, m.y = pyo.Var(initialize=1), pyo.Var(bounds=(0, None))
    >>> m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 25)
    >>> m.gain = pyo.Objective(expr=3 * m.x + 4 * m.y, sense=pyo.maximize)
    >>> results = pyo.SolverFactory("karush").solve(m)
    >>> print(results.solver.termination_condition, round(m.x.value, 4), round(m.y.value, 4))
    optimal 3.0 4.0
    """

    name = "karush"

    def __init__(
        self,
        *,
        options: Mapping[str, Any] | None = None,
        solver_io: str | None = None,
        **others: Any,
    ) -> None:
        for name in others.keys() - _IDLE_SETTINGS:
            raise KeywordError(f"the solver takes no {name}=; karush's go in options={{...}}")
        optional(one_of)(solver_io, "solver_io", choices=_FORMATS)
        self.options = _Bunch(**(options or {}))

    def available(self, exception_flag: bool = True) -> bool:
        """True, as there is no executable to find.

        :meta private:
        """
        return True

    def license_is_valid(self) -> bool:
        """True, as there is no licence to check.

        :meta private:
        """
        return True

    def warm_start_capable(self) -> bool:
        """True, so that Pyomo's tools may pass `warmstart`.

        :meta private:
        """
        return True

    def has_capability(self, cap: str) -> bool:
        """Whether the solver takes the kind of model that Pyomo names so.

        :meta private:
        """
        return cap in _CAPABILITIES

    def set_options(self, options: str | Mapping[str, Any]) -> None:
        """Add to the attribute `options`.

        Parameters
        ----------
        options : dict or str
            The options. A string reads like "tol=1e-6 max_iter=99".
        """
        self.options.update(_options_in(options) if isinstance(options, str) else dict(options))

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
        options_string: str = "",
        report_timing: bool = False,
        logfile: str | Path | None = None,
        **others: Any,
    ) -> Any:
        """Solve a model, and load the solution into it.

        Parameters
        ----------
        model : ConcreteModel or block
            A model, one of its blocks, or a `pyomo.kernel` block.
        tee : bool, default False
            Print the iteration log.
        load_solutions : bool, default True
            If the point is feasible, load it with the import suffixes `dual`, `rc`,
            `ipopt_zL_out` and `ipopt_zU_out`. A point that is not loaded stays in the results, for
            `model.solutions.load_from` or a kernel block's `load_solution`.
        timelimit : float, optional
            The time limit in seconds.
        options : dict, optional
            karush's options or Ipopt's, which override those of the attribute `options`.
        options_string : str, default ""
            More options, as in "tol=1e-6 max_iter=99", which override all others.
        report_timing : bool, default False
            Print the times of translating, solving and loading.
        logfile : str or path-like, optional
            A file to write the log to.
        **others
            `keepfiles`, `symbolic_solver_labels`, `warmstart` and `suffixes` are accepted, as are
            the .nl writer's `file_determinism`, `skip_trivial_constraints`,
            `export_nonlinear_variables` and `export_defined_variables`. None changes the solve.

        Returns
        -------
        pyomo.opt.SolverResults
            The results. Their `problem` has both bounds on the objective only where the optimum
            is known to be global.

        Raises
        ------
        ValueError
            If the model has integer variables that are not fixed, special ordered sets,
            complementarity constraints, disjunctions, external functions or a second active
            objective.
        """
        for name in others.keys() - _IDLE_KEYWORDS:
            raise KeywordError(f"solve takes no argument {name}=; karush's go in options={{...}}")
        given = {**self.options, **(options or {}), **_options_in(options_string)}
        times = [perf_counter()]
        translation = self._translate(model)
        times.append(perf_counter())
        with ExitStack() as stack:
            if logfile is not None:
                file = stack.enter_context(Path(logfile).open("w", encoding="utf-8"))
                streams = stack.enter_context(_TeeStream(file, *([sys.stdout] if tee else [])))
                stack.enter_context(redirect_stdout(streams.STDOUT))
            result = self._run(translation, given, bool(tee) or logfile is not None, timelimit)
        times.append(perf_counter())
        loads = load_solutions and result.feasible
        wanted = {*dict(suffixes_of(model, exported=False)), *others.get("suffixes", ())}
        results = _results(result, translation, wanted if loads else None)
        if loads and len(results.solution):
            _load(model, results)
        times.append(perf_counter())
        if report_timing:
            for part, (begun, ended) in zip(_PARTS, pairwise(times), strict=True):
                print(f"      {ended - begun:6.2f} seconds required for {part}")
        return results


def _load(model: Any, results: Any) -> None:
    """Load the values into the model. A block has no `solutions`, so it borrows a loader."""
    if is_kernel(model):
        model.load_solution(results.solution(0))
        return
    loader = getattr(model, "solutions", None)
    if loader is None:
        loader = import_extra("pyomo.core.base.PyomoModel", "pyomo").ModelSolutions(model)
    loader.load_from(results)
    results.solution.clear()
