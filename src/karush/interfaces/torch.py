"""A batch of QPs as a differentiable PyTorch operation."""

import functools
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from karush.batch.stacked_data import AXES, StackedData
from karush.batch.stacked_gradients import StackedGradients
from karush.batch.stacked_solutions import StackedSolutions
from karush.model.arguments import real_array, refuse_other_conventions
from karush.model.capacity import check_memory
from karush.model.extras import import_extra
from karush.model.types import VectorLike
from karush.solving.options import flag, whole_number
from karush_kernels.compiler import Floats

if TYPE_CHECKING:
    from torch import Tensor

torch = import_extra("torch", "torch")

__all__ = ["solve_qp"]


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
    status: bool = False,
    threads: int | None = None,
    method: str = "auto",
    **options: Any,
) -> Any:
    """Minimise x'Px/2 + q'x subject to l <= Ax <= u and lb <= x <= ub, differentiably.

    Parameters
    ----------
    P, q, A, l, u, lb, ub
        Dense tensors or constants, each with or without a leading batch axis. Only P's symmetric
        part counts. For equalities, give the same tensor as l and u.
    multipliers
        Return (x, y, z), and not x alone.
    status
        Return each entry's `Status` too, last, and raise for none of them. An entry that is not
        optimal passes no gradient back.
    threads
        The most to use. None is `torch.get_num_threads()`.
    method, **options
        As for `QPSolver`, but "auto" is the dual method where that suits, and otherwise the
        interior-point method with its crossover.

    Raises
    ------
    RuntimeError
        If a solve does not end as optimal, unless `status` is set.
    """
    refuse_other_conventions(options)
    status = flag(status, "status")
    threads = torch.get_num_threads() if threads is None else threads
    threads = whole_number(threads, "threads", 4096, 1)
    given = {"P": P, "q": q, "A": A, "l": l, "u": u, "lb": lb, "ub": ub}
    own = [value for value in given.values() if isinstance(value, torch.Tensor)]
    if q is None:
        raise ValueError("q is None, but a problem needs a linear cost, if only of zeros")
    tensors = {name: _as_tensor(value, name) for name, value in given.items() if value is not None}
    data = StackedData({name: _as_array(tensor) for name, tensor in tensors.items()})
    keep = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in own)
    solutions = StackedSolutions(data, method, options, threads, keep)
    if not status:
        solutions.raise_first_failure()
    types = [tensor.dtype for tensor in own if tensor.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, types) if types else torch.get_default_dtype()
    outputs = _Solution.apply(solutions, *tensors.values())[: 3 if multipliers else 1]
    found = [part.to(own[0].device if own else "cpu", dtype) for part in outputs]
    if status:
        found.append(solutions.status.copy() if data.is_batched else solutions.status[0])
    return tuple(found) if len(found) > 1 else found[0]


def _as_tensor(value: Any, name: str) -> Any:
    if not isinstance(value, torch.Tensor):
        value = torch.from_numpy(np.array(real_array(value, name)))
    if value.layout != torch.strided or value.is_complex():
        raise TypeError(f"{name} must be real and dense, not {value.dtype} and {value.layout}")
    if name == "A" and value.ndim == 1:
        value = value[None]
    least = AXES[name] if name in ("P", "q", "A") else 0
    if not least <= value.ndim <= AXES[name] + 1:
        kind = "matrix" if AXES[name] == 2 else "vector"
        raise ValueError(
            f"{name} has the shape {tuple(value.shape)}, but must be a {kind} or a batch of them"
        )
    # An expanded tensor is small until it is copied, which happens twice.
    check_memory(f"{name}, of the shape {tuple(value.shape)},", 16 * value.numel())
    return value


def _as_array(tensor: Any) -> Floats:
    return tensor.detach().to("cpu", torch.float64).numpy(force=True)


class _Solution(torch.autograd.Function):  # type: ignore[misc, name-defined]
    """Ties a call's solutions to the tensors that they came from. Later calls share nothing."""

    @staticmethod
    def forward(ctx: Any, solutions: StackedSolutions, *tensors: Any) -> tuple[Any, ...]:
        ctx.solutions, ctx.forms = solutions, [(t.shape, t.device, t.dtype) for t in tensors]
        data, multiplier = solutions.data, solutions.multiplier
        parts = solutions.x, multiplier[:, data.n :], multiplier[:, : data.n]
        return tuple(torch.from_numpy((a if data.is_batched else a[0]).copy()) for a in parts)

    @staticmethod
    def backward(ctx: Any, *slopes: Any) -> tuple[Any, ...]:
        if torch.is_grad_enabled():  # Otherwise second derivatives would silently lack terms.
            raise RuntimeError("solve_qp has only first derivatives, so create_graph must be False")
        data = ctx.solutions.data
        dx, dy, dz = (np.atleast_2d(_as_array(slope)) for slope in slopes)
        gradients = StackedGradients(ctx.solutions, dx, np.concatenate([dz, dy], axis=1))
        if degenerate := gradients.degenerate:
            k, others = min(degenerate), len(degenerate) - 1
            more = f" It fails in {others} more of the entries too." if others else ""
            warnings.warn(
                f"In {data.title(k)}: {degenerate[k]}{more}", RuntimeWarning, stacklevel=2
            )
        wanted = zip(data.arrays, ctx.needs_input_grad[1:], ctx.forms, strict=True)
        return None, *(
            torch.from_numpy(gradients.of(name)).sum_to_size(shape).to(*kind) if needed else None
            for name, needed, (shape, *kind) in wanted
        )
