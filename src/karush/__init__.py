"""Sparse quadratic and nonlinear optimisation on numba kernels, with checked verdicts.

The names in `__all__`, `karush.jit`, `karush.multistage`, `karush.plot` and the documented modules
of `karush.interfaces` are public. All else is private.
"""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from karush._version import __version__
from karush.batch.solve import solve_batch
from karush.formats.lp_reader import read_lp
from karush.formats.mat_reader import read_mat
from karush.formats.qps_reader import read_qps
from karush.formats.qps_writer import write_qps
from karush.interfaces.scipy_minimize.minimize import minimize
from karush.linalg.projection import KKTSystem
from karush.model.nlp import NLP
from karush.model.qp import QP
from karush.model.result import Iterate, Result
from karush.model.status import Status
from karush.nlp.derivative_check.check import check_derivatives
from karush.nlp.registry import precompile
from karush.nlp.solver import NLPSolver, solve_nlp
from karush.qp.least_squares import solve_ls
from karush.qp.solver import QPSolver, solve_qp

__all__ = [
    "NLP",
    "QP",
    "Iterate",
    "KKTSystem",
    "NLPSolver",
    "QPSolver",
    "Result",
    "Status",
    "__version__",
    "check_derivatives",
    "minimize",
    "precompile",
    "read_lp",
    "read_mat",
    "read_qps",
    "solve_batch",
    "solve_ls",
    "solve_nlp",
    "solve_qp",
    "write_qps",
]


def __getattr__(name: str) -> _ModuleType:
    if name in ("interfaces", "jit", "multistage", "plot"):
        return _import_module(f"karush.{name}")
    raise AttributeError(f"module 'karush' has no attribute {name!r}")
