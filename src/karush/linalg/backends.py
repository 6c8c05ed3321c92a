"""Other factorizations of K₀, and the bridge by which kernels call those in Python."""

import ctypes
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from karush.linalg.kkt import KKT, reduce
from karush.model.extras import import_extra
from karush.model.storage import equality_problem
from karush_kernels.compiler import Floats
from karush_kernels.dense.vectors import fill_irregularly
from karush_kernels.qp.active.block_lu import MULTIPLY, SOLVED
from karush_kernels.sparse.columns import SparseVector

LinearSolver = Callable[[Any], Any]

_SEPARATE = "solve_lower", "solve_upper", "solve_upper_transposed"  # In the kernels' order.
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)
_PRIMAL_REG, _DUAL_REG = 1e-11, -1e-8  # Regularization, small as the scaled curvature is.
_ACCURACY = 1e-13  # Of its refined solves.
_PROBE_RESIDUAL = 1e-4  # A regularized solve leaves more where the matrix is singular.


def superlu(K: Any, threshold: float) -> Any:
    from scipy.sparse.linalg import splu

    try:
        return splu(K, diag_pivot_thresh=threshold)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None


class Umfpack:
    """UMFPACK, as CVXOPT ships it. Its solves with the factors alone are not exposed."""

    def __init__(self, K: Any) -> None:
        self._cvxopt, self._umfpack = self.library()
        entries = K.tocoo()
        places = entries.row.tolist(), entries.col.tolist()
        self._K = self._cvxopt.spmatrix(entries.data.tolist(), *places, K.shape)
        try:
            self._factors = self._umfpack.numeric(self._K, self._umfpack.symbolic(self._K))
        except ArithmeticError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    @staticmethod
    def library() -> tuple[Any, Any]:
        cvxopt = import_extra("cvxopt", "umfpack", 'linear_solver="umfpack"')
        return cvxopt, import_extra("cvxopt.umfpack", "umfpack")

    def solve(self, right_side: Floats) -> Floats:
        solution = self._cvxopt.matrix(right_side)
        self._umfpack.solve(self._K, self._factors, solution)
        return np.asarray(solution).ravel()


class RegularizedLdl:
    """Our LDL' of K₀ + diag(ρ, -δ), whose first nodes are variables and then constraints.

    Each refinement against the true K₀ is a proximal step, so the answer is not perturbed. Any
    further nodes are not quasi-definite, and are eliminated last, as a small dense block.
    """

    def __init__(self, K: Any, variables: int, rows: int) -> None:
        self._size = size = variables + rows
        problem = equality_problem(K[:variables, :variables], K[variables:size, :variables])
        self._kkt = KKT(problem, reduce(problem))
        shift = np.where(np.arange(size) < variables, _PRIMAL_REG, _DUAL_REG)
        self._kkt.factorize(problem, np.ones(size), K.diagonal()[:size], shift)
        self._border = K[size:, :size].toarray()
        self._images = np.array([self._kkt.solve(row, _ACCURACY) for row in self._border])
        if len(self._border):
            self._inverse = np.linalg.pinv(K[size:, size:] - self._border @ self._images.T)

    def solve(self, right_side: Floats) -> Floats:
        leading = self._kkt.solve(right_side[: self._size], _ACCURACY)
        if len(self._border) == 0:
            return leading
        rest = self._inverse @ (right_side[self._size :] - self._border @ leading)
        return np.r_[leading - rest @ self._images, rest]


def checked_solution(returned: Any, size: int, option: str) -> Any:
    solution = np.asarray(returned)
    if solution.shape != (size,) or solution.dtype.kind not in "fiu":
        raise ValueError(
            f"a solve by {option} must give {size} real numbers, but gave the shape "
            f"{solution.shape} and the type {solution.dtype}"
        )
    return solution


class PythonSolves:
    """A solve function for kernels, which calls the methods of a Python object.

    An exception cannot cross a kernel, so it is kept in `error` for the caller to raise.
    """

    def __init__(self) -> None:
        self.error: BaseException | None = None
        self.catch_up: Callable[[], None] | None = None
        self._methods: list[Callable[[Floats], Any] | None] = []

    def use(self, factors: Any, separate: bool | None, vector: SparseVector, size: int) -> None:
        kind = type(factors).__name__
        if separate is not False and all(hasattr(factors, name) for name in _SEPARATE):
            self._methods = [getattr(factors, name) for name in _SEPARATE]
        elif separate and size > 0:
            raise ValueError(f"separate_solves needs {', '.join(_SEPARATE)}, which a {kind} lacks")
        elif hasattr(factors, "solve"):
            self._methods = [None, factors.solve, factors.solve]
        else:
            raise ValueError(f"linear_solver returned a {kind}, which has no solve method")
        self._vector, self._values, self._places = vector, vector.value[:size], vector.index

    def probe(self, K: Any = None, rank_tolerance: float = 0.0) -> None:
        """Raise if a solve is not finite, as some libraries take a singular matrix in silence.

        Given K, also raise if the solve fails, or shows a condition number past 1 / tolerance.
        """
        right_side = np.empty(len(self._values))
        fill_irregularly(right_side, 1)
        vector = self._whole_solve(right_side)
        if K is None or not vector.any():
            return
        with np.errstate(all="ignore"):
            is_solved = np.abs(K @ vector - right_side).max() <= _PROBE_RESIDUAL
            # A step of inverse iteration, as one solve shows only a part of the growth.
            growth = np.abs(self._whole_solve(vector / np.abs(vector).max())).max()
            if not (is_solved and rank_tolerance * growth * np.abs(K.data).max(initial=0.0) < 1):
                raise np.linalg.LinAlgError("K₀ is nearly singular")

    def _whole_solve(self, vector: Floats) -> Floats:
        for method in filter(None, self._methods[:2]):
            vector = checked_solution(method(vector.copy()), len(vector), "linear_solver")
            if not np.isfinite(vector).all():
                raise np.linalg.LinAlgError("K₀ is singular")
        return vector

    def _solve(self, _: int, which: int, __: int) -> int:
        try:
            if which == MULTIPLY and self.catch_up is not None:
                self.catch_up()
            elif (method := self._methods[which]) is not None:
                self._store(method(self._values.copy()))
        except BaseException as error:
            self.error = error
            return 0
        return SOLVED

    def _store(self, solution: Any) -> None:
        self._values[:] = checked_solution(solution, len(self._values), "linear_solver")
        nonzero = self._values.nonzero()[0]
        self._places[: len(nonzero)], self._vector.count = nonzero, len(nonzero)

    @cached_property
    def address(self) -> int:
        self._function = _PROTOTYPE(self._solve)
        return ctypes.cast(self._function, ctypes.c_void_p).value or 0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return PythonSolves, ()  # Another library's factors may not pickle, so they are made anew.

    @property
    def ready(self) -> bool:
        return bool(self._methods)
