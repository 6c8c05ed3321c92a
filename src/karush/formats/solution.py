"""The JSON solution file. docs/files.md describes each version."""

import json
import math
from typing import Any

from karush._version import __version__
from karush.formats.files import FilePath, checked_path
from karush.model.qp import QP
from karush.model.result import Result
from karush_kernels.compiler import Floats

FORMAT_VERSION = 1


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _numbers(vector: Floats) -> list[float | None]:
    return [_number(value) for value in vector.tolist()]


def stated_objective(qp: QP, result: Result) -> float:
    """The objective as the problem's file states it."""
    return 0.0 - result.objective if qp.negated else result.objective


def write_solution(qp: QP, result: Result, path: FilePath) -> None:
    certificate = result.certificate
    rows, bounds = result.working_set
    measures = "primal_residual", "dual_residual", "gap", "setup_time", "solve_time"
    document: dict[str, Any] = {
        "format": "karush-solution",
        "format_version": FORMAT_VERSION,
        "karush_version": __version__,
        "status": str(result.status),
        "message": result.message,
        "method": result.method,
        "sense": "maximise" if qp.negated else "minimise",
        "objective": _number(stated_objective(qp, result)),
        "feasible": result.feasible,
        "local": result.local,
        "iterations": result.iterations,
        **{name: _number(getattr(result, name)) for name in measures},
        "column_names": qp.column_names,
        "row_names": qp.row_names,
        **{name: _numbers(getattr(result, name)) for name in "xyz"},
        "working_set": {"rows": rows.tolist(), "bounds": bounds.tolist()},
        "certificate": certificate and dict(zip("yz", map(_numbers, certificate), strict=True)),
        "ray": None if result.ray is None else _numbers(result.ray),
    }
    fields = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    checked_path(path).write_text("{\n" + ",\n".join(fields) + "\n}\n", encoding="ascii")
