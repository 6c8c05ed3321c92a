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
    """Solve a QP, or a batch of them, as a differentiable PyTorch operation.

    Each problem is::

        minimise x'Px/2 + q'x   subject to   l <= Ax <= u,   lb <= x <= ub

    Each datum is a dense tensor or a constant, and may have a leading batch axis of length B. One
    with no batch axis, or with one of length 1, serves every entry of the batch and gets the sum
    of their gradients.

    Parameters
    ----------
    P : tensor of shape (n, n) or (B, n, n), or None
        The Hessian, or None for an LP. Only its symmetric part counts. A singular P that float32
        has left slightly indefinite is accepted.
    q : tensor of shape (n,) or (B, n)
        The linear cost.
    A : tensor of shape (m, n) or (B, m, n), optional
        The constraints' matrix. A vector of length n is one constraint.
    l, u : scalar, or tensor of shape (m,), (B, m) or (B, 1), optional
        The constraints' bounds, which may be infinite. For equalities, give one tensor as both.
    lb, ub : scalar, or tensor of shape (n,), (B, n) or (B, 1), optional
        The variables' bounds, which may be infinite.
    multipliers : bool, default False
        Return the multipliers `y` and `z` too.
    status : bool, default False
        Return each entry's status too, and raise no error for a failed solve or for bad values in
        the data. An entry that is not optimal has the solver's best point, and passes back
        gradients of 0. One with bad data has the status "error" and a point of NaN.
    threads : int, optional
        The most threads to use. The default is `torch.get_num_threads()`.
    method : str, default "auto"
        A method of `karush.QPSolver`. Here "auto" is the dual method where that suits the problem
        and there are no options but `eps_abs` and `eps_rel`. Otherwise it is the interior-point
        method with its crossover. Both are exact enough for `torch.autograd.gradcheck`.
        "interior-point" leaves the crossover out, which is faster on large problems.
    **options
        The other options of `karush.QPSolver`.

    Returns
    -------
    x : tensor
        The solutions, with a batch axis if any argument has one. The solves run in float64 on
        the CPU, and the results have the widest floating type of the given tensors.
    y, z : tensor
        The multipliers of the constraints and of the bounds, only if `multipliers` is true. They
        are differentiable too.
    status : ndarray of Status, or Status
        Only if `status` is true. It is an array if there is a batch axis.

    Raises
    ------
    RuntimeError
        If a solve does not end as optimal and `status` is false. The message names the first such
        entry and its status. The backward pass raises it for `create_graph=True`, since there are
        no second derivatives. Forward mode and `torch.func` are not supported either.
    ValueError
        For a wrong shape, and for a wrong option once any entry is solved. Unless `status` is
        true, also for a NaN in the data or an infinity outside the bounds.

    Warns
    -----
    RuntimeWarning
        In a backward pass, if a solution has no derivative in some of its data. The gradients are
        those of one active set. Its `__notes__` name each such entry and its constraints, and
        show if the warning is raised as an error.

    Notes
    -----
    Each entry starts cold, so no answer depends on the batch's order or on the threads. The
    backward pass solves no QP, forms only the gradients that are needed, and is not disturbed by
    later calls. An incoming gradient that is not finite makes its entry's gradients NaN.

    With the dual method and no options but the tolerances, each pass is one loop, which compiles
    on first use, and the graph keeps only a copy of the data and the solutions. The backward pass
    is slower for an entry that is degenerate or has a singular P, as it goes through Python.

    An entry that this loop does not solve, or one of another method, gets a `karush.QPSolver`,
    which the graph keeps with its factors. These solvers share their symbolic analyses, and use
    threads from about 100 variables.

    Examples
    --------
    Project a point onto the simplex, and differentiate the projection's first entry:

    >>> import torch
    >>> from karush.interfaces.torch import solve_qp
    >>> point = torch.tensor([0.8, 0.6, -1.0], requires_grad=True)
    >>> x = solve_qp(torch.eye(3), -point, A=torch.ones(3), l=1, u=1, lb=0)
    >>> x.detach()
    tensor([0.6000, 0.4000, 0.0000])
    >>> x[0].backward()
    >>> point.grad[:2]
    tensor([ 0.5000, -0.5000])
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


_NO_DERIVATIVE = (
    "A solution has no derivative in some of its data, so the gradients are those of one active "
    "set. Raised as an error, this warning names the entries and their constraints."
)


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
            # The text never varies, so Python shows it once and not at each step of training.
            warning = RuntimeWarning(_NO_DERIVATIVE)
            for k, reason in degenerate.items():
                warning.add_note(f"In {data.title(k)}: {reason}")
            warnings.warn(warning, stacklevel=2)
        wanted = zip(data.arrays, ctx.needs_input_grad[1:], ctx.forms, strict=True)
        return None, *(
            torch.from_numpy(gradients.of(name)).sum_to_size(shape).to(*kind) if needed else None
            for name, needed, (shape, *kind) in wanted
        )
