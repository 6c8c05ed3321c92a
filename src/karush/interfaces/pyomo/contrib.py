"""The solver for `pyomo.contrib.solver`, which is Pyomo's newer interface."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from datetime import UTC, datetime
from time import perf_counter
from typing import Any

from karush.interfaces.pyomo.expressions import pyo
from karush.interfaces.pyomo.solving import Solving
from karush.interfaces.pyomo.translation import Translation, suffixes_of
from karush.model.extras import import_extra
from karush.model.result import Result
from karush.model.status import Status

_base: Any = import_extra("pyomo.contrib.solver.common.base", "pyomo")
_loaders: Any = import_extra("pyomo.contrib.solver.common.solution_loader", "pyomo")
_results = import_extra("pyomo.contrib.solver.common.results", "pyomo")
_errors = import_extra("pyomo.contrib.solver.common.util", "pyomo")
_Timer = import_extra("pyomo.common.timing", "pyomo").HierarchicalTimer
_TeeStream = import_extra("pyomo.common.tee", "pyomo").TeeStream
_staleness = import_extra("pyomo.core.staleflag", "pyomo").StaleFlagManager

_CONDITIONS = {
    Status.OPTIMAL: "convergenceCriteriaSatisfied",
    Status.INFEASIBLE: "provenInfeasible",
    Status.UNBOUNDED: "unbounded",
    Status.ITERATION_LIMIT: "iterationLimit",
    Status.TIME_LIMIT: "maxTimeLimit",
    Status.INTERRUPTED: "interrupted",
    Status.INACCURATE: "minStepLength",
    Status.EVALUATION_ERROR: "error",
}


class _Loader(_loaders.SolutionLoader):  # type: ignore[misc]
    """One solve's point, which later solves leave alone."""

    def __init__(self, translation: Translation, result: Result) -> None:
        self._pyomo_model = translation.model
        self._variables, self._constraints = translation.variables, translation.constraints
        self._vectors = {"x": result.x.copy(), **translation.problem.stated_multipliers(result)}
        self._exists = result.status is not Status.EVALUATION_ERROR

    def get_number_of_solutions(self) -> int:
        return int(self._exists)

    def _values(self, name: str, wanted: Sequence[Any] | None = None) -> Any:
        if not self._exists:
            raise _errors.NoSolutionError
        components = self._constraints if name == "dual" else self._variables
        found = pyo.ComponentMap(zip(components, self._vectors[name].tolist(), strict=True))
        if wanted is None:
            return found
        return pyo.ComponentMap((part, found[part]) for part in wanted if part in found)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return self._values("x", vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        return dict(self._values("dual", cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return self._values("rc", vars_to_load)

    def load_import_suffixes(self) -> None:
        unfilled = self._vectors.keys() - {"x"}
        for name, suffix in suffixes_of(self._pyomo_model, exported=False):
            suffix.clear()
            if name in unfilled:
                unfilled.remove(name)
                suffix.update(self._values(name))


@contextmanager
def _timed(timer: Any, part: str) -> Iterator[None]:
    timer.start(part)
    try:
        yield
    finally:
        timer.stop(part)


def _standing(result: Result) -> str:
    if result.status is Status.EVALUATION_ERROR:
        return "noSolution"
    if result.success:
        return "optimal"
    return "feasible" if result.feasible else "infeasible"


def _new_results(translation: Translation, result: Result) -> Any:
    results, condition = _results.Results(), _CONDITIONS.get(result.status, "unknown")
    if result.status is Status.INFEASIBLE and result.local:
        condition = "locallyInfeasible"
    results.termination_condition = _results.TerminationCondition[condition]
    results.solution_status = _results.SolutionStatus[_standing(result)]
    results.solution_loader = _Loader(translation, result)
    if translation.objectives and result.feasible and _standing(result) != "noSolution":
        results.incumbent_objective = translation.problem.sign * result.objective
        if result.success and not result.local:
            results.objective_bound = results.incumbent_objective
    results.extra_info.iteration_count = result.iterations
    results.extra_info.solver_message = f"{result.status}: {result.message}"
    return results


class ContribKarush(Solving, _base.SolverBase):  # type: ignore[misc]
    """What `pyomo.contrib.solver`'s `SolverFactory("karush")` returns."""

    def available(self) -> Any:
        return _base.Availability.FullLicense

    def solve(self, model: Any, **keywords: Any) -> Any:
        """Solve from the variables' values, and return Pyomo's `Results`.

        Parameters
        ----------
        model
            A continuous model or block.
        **keywords
            Those of Pyomo's `SolverConfig`. `solver_options` holds karush's or Ipopt's.
        """
        begun, stamp = perf_counter(), datetime.now(UTC)
        config = self.config(value=keywords, preserve_implicit=True)
        timer, log = config.timer or _Timer(), io.StringIO()
        with _timed(timer, "translate"):
            translation = self._translate(model)
        arguments = translation, config.solver_options.value(), bool(config.tee), config.time_limit
        with _timed(timer, "solve"):
            if config.tee:
                with _TeeStream(log, *config.tee) as streams, redirect_stdout(streams.STDOUT):
                    result = self._run(*arguments)
            else:
                result = self._run(*arguments)
        results = _new_results(translation, result)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, log.getvalue()
        if config.raise_exception_on_nonoptimal_result and not result.success:
            raise _errors.NoOptimalSolutionError
        _staleness.mark_all_as_stale()
        if config.load_solutions:
            results.solution_loader.load_solution()
        results.timing_info.start_timestamp, results.timing_info.timer = stamp, timer
        results.timing_info.wall_time = perf_counter() - begun
        return results
