"""The iteration log that `verbose=True` prints."""

from contextlib import suppress

from karush._version import __version__
from karush.model.result import Details, Iterate, Result

_SHARED = "  iter        objective   primal     dual      gap"
_INTERIOR = "       mu   sigma  step p  step d  weights"
_ACTIVE = "     step  infeas  {}  change"


def _interior_cells(details: Details) -> str:
    shares = details.sigma, details.primal_step, details.dual_step
    cells = f"{details.mu:9.1e}" + "".join(f"{share:8.3f}" for share in shares)
    cells += "  " + " ".join(f"{weight:.2f}" for weight in details.weights)
    return cells if details.phase == "main" else f"{cells}  ({details.phase} search)"


def _changes(details: Details) -> str:
    changes = {"-": details.dropped, "+": details.added}
    return " ".join(f"{sign}{item[0]} {item[1]}" for sign, item in changes.items() if item)


def _active_cells(details: Details) -> str:
    size = len(details.superbasic) if "superbasic" in details else details.border
    return f"{details.step:9.1e}{details.infeasibilities:8d}{size:8d}  {_changes(details)}"


def _dual_cells(details: Details) -> str:
    return f"{details.step:9.1e}{details.round:8d}  {_changes(details)}".rstrip()


def _notes(details: Details) -> str:
    notes = "".join(f" {key}" for key in ("relaxed", "corrected") if details.get(key))
    return f"{notes} restoration" if details.phase == "restoration" else notes


def _sqp_cells(details: Details) -> str:
    cells = f"{details.step:9.1e}{details.shift:9.1e}{details.qp_iterations:8d}"
    return f"{cells} {_notes(details)}".rstrip()


def _reduced_cells(details: Details) -> str:
    cells = f"{details.step:9.1e}{details.penalties.max(initial=0.0):9.1e}"
    cells += f"{len(details.superbasic):8d}{details.qp_iterations:8d}"
    return f"{cells} {_notes(details)}".rstrip()


def _barrier_cells(details: Details) -> str:
    steps = details.primal_step, details.dual_step, details.step
    cells = f"{details.mu:9.1e}" + "".join(f"{step:8.3f}" for step in steps)
    return f"{cells}{details.shift:9.1e}{details.inner_iterations:6d} {_notes(details)}".rstrip()


def _projected_cells(details: Details) -> str:
    return f"{details.step:9.1e}{details.free:8d}{details.pairs:6d}"


# Each kind of iteration, by a key that its details have.
_KINDS = {
    "hessian_update": ("     step  penalty   super  QP its", _reduced_cells),
    "qp_iterations": ("     step    shift  QP its", _sqp_cells),
    "inner_iterations": ("       mu  step p  step d  search    shift inner", _barrier_cells),
    "pairs": ("     step    free pairs", _projected_cells),
    "mu": (_INTERIOR, _interior_cells),
    "round": ("     step   round  change", _dual_cells),
    "added": (_ACTIVE, _active_cells),
}


def _own_columns(details: Details) -> tuple[str, str]:
    """The names and the cells that follow the shared ones. An unknown kind has none."""
    for key, (columns, cells) in _KINDS.items():
        with suppress(AttributeError):  # Another method may use the same key.
            if key in details:
                size = " super" if "superbasic" in details else "border"
                return columns.format(size), cells(details)
    return "", ""


class Log:
    """Prints a heading at once, and the columns' names whenever the kind of iteration changes."""

    def __init__(self, description: str, method: str) -> None:
        print(f"karush {__version__}, method {method}\n{description}", flush=True)
        self._columns: str | None = None

    def add(self, iterate: Iterate) -> None:
        columns, cells = _own_columns(iterate.details)
        if columns != self._columns:
            print(f"\n{_SHARED}{columns}")
            self._columns = columns
        sizes = iterate.primal_residual, iterate.dual_residual, iterate.gap
        shared = f"{iterate.iteration:6d} {iterate.objective:16.8e}"
        print(shared + "".join(f"{size:9.1e}" for size in sizes) + cells, flush=True)


def print_ending(result: Result) -> None:
    print(f"\n{result.status}: {result.message}")
    print(f"objective {result.objective:.10g} after {result.iterations} iterations; ", end="")
    print(f"set-up {result.setup_time:.3g} s, solve {result.solve_time:.3g} s", flush=True)
