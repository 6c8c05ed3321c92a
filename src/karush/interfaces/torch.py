"""A batch of QPs as a differentiable PyTorch operation."""

import functools
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from karush.model.arguments import real_array, refuse_other_conventions
from karush.model.capacity import check_memory
from karush.model.extras import import_extra
from karush.model.qp import QP
from karush.model.result import Result
from karush.model.types import VectorLike
from karush.qp.solver import QPSolver
from karush.qp.strategies.costs import suits_dual
from karush_kernels.compiler import Floats

if TYPE_CHECKING:
    from torch import Tensor

torch = import_extra("torch", "torch")

__all__ = ["solve_qp"]

_AXES = {"P": 2, "q": 1, "A": 2, "l": 1, "u": 1, "lb": 1, "ub": 1}  # Without the batch's.
# An interior point's error is not smooth in the data, which would spoil a check by differences.
_AUTO = {"method": "interior-point", "crossover": True}


def solve_qp(
    P: "Tensor | VectorLike | None",
    q: "Tensor | VectorLike",
    *,
    A: "Tensor | VectorLike | None" = None,
    l: "Tensor | VectorLike | None" = None,
    u: "Tensor | VectorLike | None" = None,
    lb: "Tensor | VectorLike | None" = None,
    ub: "Tensor | VectorLike | None" = None,
    multipliers: bool = False,
    method: str = "auto",
    **options: Any,
) -> "Tensor | tuple[Tensor, Tensor, Tensor]":
    """Minimise x'Px/2 + q'x subject to l <= Ax <= u and lb <= x <= ub, differentiably.

    Parameters
    ----------
    P, q, A, l, u, lb, ub
        Dense tensors or constants, each with or without a leading batch axis. Only P's symmetric
        part counts. For equalities, give the same tensor as l and u.
    multipliers
        Return (x, y, z), and not x alone.
    method, **options
        As for `QPSolver`, but "auto" is the dual method where that suits, and otherwise the
        interior-point method with its crossover.

    Raises
    ------
    RuntimeError
        If a solve does not end as optimal.
    """
    refuse_other_conventions(options)
    given = {"P": P, "q": q, "A": A, "l": l, "u": u, "lb": lb, "ub": ub}
    own = [value for value in given.values() if isinstance(value, torch.Tensor)]
    if q is None:
        raise ValueError("q is None, but a problem needs a linear cost, if only of zeros")
    tensors = {name: _as_tensor(value, name) for name, value in given.items() if value is not None}
    batch = _Batch({name: _as_array(tensor) for name, tensor in tensors.items()})
    keep = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in own)
    # Other options may be the interior-point method's own, or count its iterations.
    choose = method == "auto" and options.keys() <= {"eps_abs", "eps_rel"}
    settings = (_AUTO if method == "auto" else {"method": method}) | options
    solution = batch.solve(settings, keep, options if choose else None)
    types = [tensor.dtype for tensor in own if tensor.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, types) if types else torch.get_default_dtype()
    outputs = _Solution.apply(batch, solution, *tensors.values())
    x, y, z = (part.to(own[0].device if own else "cpu", dtype) for part in outputs)
    return (x, y, z) if multipliers else x


def _as_tensor(value: Any, name: str) -> Any:
    if not isinstance(value, torch.Tensor):
        value = torch.from_numpy(np.array(real_array(value, name)))
    if value.layout != torch.strided or value.is_complex():
        raise TypeError(f"{name} must be real and dense, not {value.dtype} and {value.layout}")
    if name == "A" and value.ndim == 1:
        value = value[None]
    least = _AXES[name] if name in ("P", "q", "A") else 0
    if not least <= value.ndim <= _AXES[name] + 1:
        kind = "matrix" if _AXES[name] == 2 else "vector"
        raise ValueError(
            f"{name} has the shape {tuple(value.shape)}, but must be a {kind} or a batch of them"
        )
    # An expanded tensor is small until it is copied, which happens twice.
    check_memory(f"{name}, of the shape {tuple(value.shape)},", 16 * value.numel())
    return value


def _as_array(tensor: Any) -> Floats:
    return tensor.detach().to("cpu", torch.float64).numpy(force=True)


def _solved_by_dual(qp: QP, options: dict[str, Any]) -> QPSolver | None:
    if not suits_dual(qp._problem):
        return None
    result = (solver := QPSolver(qp, **options)).solve()
    return solver if result.success and result.method == "dual" else None


class _Batch:
    """One call's problems. It owns their solvers, so that later calls cannot disturb its gradients.

    Each array has a batch axis, of length 1 if all the entries share it.
    """

    def __init__(self, arrays: dict[str, Floats]) -> None:
        sizes = {name: len(array) for name, array in arrays.items() if array.ndim > _AXES[name]}
        if len(lengths := set(sizes.values()) - {1}) > 1:
            found = ", ".join(f"{name} has {size}" for name, size in sizes.items())
            raise ValueError(f"the batch sizes differ: {found}")
        self._batched, self._size = bool(sizes), max(lengths, default=1)
        self.arrays = {name: np.array(a, ndmin=_AXES[name] + 1) for name, a in arrays.items()}
        self._n = n = self.arrays["q"].shape[1]
        self._m = self.arrays["A"].shape[1] if "A" in arrays else 0
        if (P := self.arrays.get("P")) is not None:
            if P.shape[1:] != (n, n):
                raise ValueError(f"P has the shape {arrays['P'].shape}, but q has {n} variables")
            with np.errstate(invalid="ignore"):  # QP names any entry that is not finite.
                self.arrays["P"] = P / 2 + P.swapaxes(1, 2) / 2
        self._solvers: list[QPSolver] = []

    def _entry(self, k: int, shared_too: bool) -> dict[str, Any]:
        data = {name: a[k % len(a)] for name, a in self.arrays.items() if shared_too or len(a) > 1}
        # One bound stands for all the constraints, or all the variables.
        return {name: a[0] if name != "q" and a.shape == (1,) else a for name, a in data.items()}

    def _title(self, k: int) -> str:
        return f"batch entry {k}" if self._batched else "the QP"

    def solve(
        self, options: dict[str, Any], keep: bool, for_dual: dict[str, Any] | None
    ) -> list[Floats]:
        """x, y and z. For gradients `keep` each entry's factors; otherwise one solver may serve.

        With options `for_dual`, that method goes first where it suits.
        """
        results: list[Result] = []
        # Only a method that starts cold gives answers that earlier entries cannot sway.
        solver = None
        shares = not keep and options["method"] == "interior-point"
        dual = None
        for k in range(self._size):
            try:
                if solver is None or dual is not None or not shares:
                    data = self._entry(k, True)
                    qp = QP(data.pop("P", None), **data)
                    dual = None if for_dual is None else _solved_by_dual(qp, for_dual)
                    solver = dual or QPSolver(qp, **options)
                else:
                    solver.update(**self._entry(k, False))
            except ValueError as error:
                error.add_note(f"This arose in {self._title(k)}.")
                raise
            results.append(result := solver.solve())
            if not result.success:
                raise RuntimeError(f"{self._title(k)} ended as {result.status}. {result.message}")
            if keep:
                self._solvers.append(solver)
        axis = (self._size,) if self._batched else ()
        return [
            np.array([getattr(result, name) for result in results]).reshape(*axis, length)
            for name, length in (("x", self._n), ("y", self._m), ("z", self._n))
        ]

    def gradients(self, wanted: list[str], *slopes: Floats) -> dict[str, Floats]:
        """The data's gradients, from a loss's in x, y and z. What entries share gets the sum."""
        totals = {name: np.zeros_like(self.arrays[name]) for name in wanted}
        degenerate: list[tuple[int, str]] = []
        for k, solver in enumerate(self._solvers):
            dx, dy, dz = parts = [slope[k] if self._batched else slope for slope in slopes]
            if not all(np.isfinite(part).all() for part in parts):
                for total in totals.values():  # Loss scaling expects overflows to pass through.
                    total[k % len(total)] = np.nan
                continue
            gradient = solver.adjoint(dx=dx, dy=dy, dz=dz)
            if not gradient.differentiable:
                degenerate.append((k, gradient.message))
            for name, total in totals.items():
                part = getattr(gradient, f"dense_{name}" if _AXES[name] == 2 else name)
                total[k % len(total)] += part if part.shape == total.shape[1:] else part.sum()
        if degenerate:
            (k, message), others = degenerate[0], len(degenerate) - 1
            more = f" It fails in {others} more of the entries too." if others else ""
            warnings.warn(f"In {self._title(k)}: {message}{more}", RuntimeWarning, stacklevel=2)
        return totals


class _Solution(torch.autograd.Function):  # type: ignore[misc, name-defined]
    """Ties a batch's solution to the tensors that it came from."""

    @staticmethod
    def forward(ctx: Any, batch: _Batch, solution: list[Floats], *tensors: Any) -> tuple[Any, ...]:
        ctx.batch, ctx.forms = batch, [(t.shape, t.device, t.dtype) for t in tensors]
        return tuple(map(torch.from_numpy, solution))

    @staticmethod
    def backward(ctx: Any, *slopes: Any) -> tuple[Any, ...]:
        if torch.is_grad_enabled():  # Otherwise second derivatives would silently lack terms.
            raise RuntimeError("solve_qp has only first derivatives, so create_graph must be False")
        names = list(ctx.batch.arrays)
        wanted = [name for name, need in zip(names, ctx.needs_input_grad[2:], strict=True) if need]
        totals = ctx.batch.gradients(wanted, *map(_as_array, slopes))
        found = (
            torch.from_numpy(totals[name]).reshape(shape).to(*kind) if name in totals else None
            for name, (shape, *kind) in zip(names, ctx.forms, strict=True)
        )
        return None, None, *found
