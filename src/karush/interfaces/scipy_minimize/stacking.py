"""The blocks joined into the constraints, Jacobian and linear part that an NLP takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.interfaces.scipy_minimize.bounds import StartBox
from karush.interfaces.scipy_minimize.constraints import LinearBlock, NonlinearBlock, RowBlock
from karush.interfaces.scipy_minimize.functions import Remembered, matrix
from karush.model.arguments import checked_sparse
from karush.nlp import deadline
from karush.nlp.evaluation.differences import Differences, Estimated, Site
from karush_kernels.compiler import Floats


def constraint_arguments(blocks: list[RowBlock], box: StartBox) -> dict[str, Any]:
    """The NLP's keywords for the bounds and all constraints."""
    linear = _linear_rows([block for block in blocks if isinstance(block, LinearBlock)])
    arguments = {"lb": box.lb, "ub": box.ub, "linear": linear}
    if nonlinear := nonlinear_blocks(blocks):
        arguments |= NonlinearRows(nonlinear, box).arguments()
    return arguments


def nonlinear_blocks(blocks: list[RowBlock]) -> list[NonlinearBlock]:
    return [block for block in blocks if isinstance(block, NonlinearBlock) and block.size]


def _linear_rows(blocks: list[LinearBlock]) -> tuple[Any, Floats, Floats] | None:
    if not blocks:
        return None
    if len(blocks) == 1:
        return blocks[0].A, blocks[0].l, blocks[0].u
    return _stacked([block.A for block in blocks], blocks), *_limits(blocks)


def _limits(blocks: Sequence[RowBlock]) -> tuple[Floats, Floats]:
    first, stop = blocks[0].rows.start, blocks[-1].rows.stop
    l, u = np.empty(stop), np.empty(stop)
    for block in blocks:
        l[block.rows], u[block.rows] = block.l, block.u
    return l[first:], u[first:]


def _stacked(parts: list[Any], blocks: Sequence[RowBlock]) -> Any:
    if set(map(type, parts)) == {np.ndarray}:
        return np.concatenate(parts)
    sparse = [
        sp.csc_array(part) if type(part) is np.ndarray else checked_sparse(part, block.name)
        for part, block in zip(parts, blocks, strict=True)
    ]
    return sp.vstack(sparse, format="csc")


class NonlinearRows(Estimated):
    """One function for all the nonlinear blocks, and one for their Jacobian.

    Where only some blocks need differences, it is itself that Jacobian.
    """

    def __init__(self, blocks: list[NonlinearBlock], box: StartBox) -> None:
        self._blocks, self._box = blocks, box
        self._m, self._n = blocks[-1].rows.stop, len(box.start)
        self._start: bytes | None = box.start.tobytes()
        self._differences: dict[NonlinearBlock, Differences] = {}

    def arguments(self) -> dict[str, Any]:
        """The NLP's keywords for these constraints."""
        blocks = self._blocks
        l, u = _limits(self._blocks)
        arguments = {"constraints": self.values, "l": l, "u": u, "jacobian": self.jacobian}
        schemes = {block.jac if isinstance(block.jac, str) else None for block in blocks}
        if schemes == {None}:
            return arguments
        if schemes == {"forward", "central"}:
            schemes = {"central"}
        structures = [(block, *block.structure) for block in blocks if block.structure]
        # The solver's own differences treat all rows alike, and one dense row spoils a colouring.
        if len(schemes) > 1 or 0 < len(structures) < len(blocks):
            self._prepare_differences()
            return arguments | {"jacobian": self}
        arguments["jacobian"] = schemes.pop()
        if structures:
            arguments["jacobian_structure"] = (
                np.concatenate([rows + block.rows.start for block, rows, _ in structures]),
                np.concatenate([columns for _, _, columns in structures]),
            )
        return arguments

    def _prepare_differences(self) -> None:
        """Set up differences by block, central from the start as the solver cannot switch them."""
        scale = np.ones(self._n)
        for block in self._blocks:
            if isinstance(block.jac, str):
                scheme = "central" if block.jac == "forward" else block.jac
                self._differences[block] = Differences(scheme, block.size, scale, block.structure)
                block.fun = Remembered(block.fun)
                block.fun.keep(self._box.start.tobytes(), block.first)
            else:  # The solver checks differences by taking them again.
                block.jac = Remembered(block.jac)

    def values(self, x: Any) -> Any:
        if self._start is not None and x.tobytes() == self._start:
            self._start = None  # The solver remembers it from now on.
            return np.concatenate([block.first for block in self._blocks])
        if len(self._blocks) == 1:  # The solver's x is a copy, and it copies the value.
            value = self._blocks[0].value(x)
            return value if type(value) is np.ndarray else np.array((value,), x.dtype)
        c = np.empty(self._m, x.dtype)
        for block in self._blocks:
            c[block.rows] = block.value(x.copy())
        return c

    def jacobian(self, x: Floats, sizes: Floats | None = None) -> Any:
        blocks = self._blocks
        if len(blocks) == 1:
            return self._jacobian_of(blocks[0], x, sizes)
        # Two functions may fill the same array, so each part is copied before the next call.
        parts = [self._jacobian_of(block, x.copy(), sizes).copy() for block in blocks]
        return _stacked(parts, blocks)

    __call__ = jacobian

    def within(self, x: Floats, bounds: tuple[Floats, Floats], sizes: Floats, *data: Any) -> Any:
        return self.jacobian(x, sizes)

    def _jacobian_of(self, block: NonlinearBlock, x: Floats, sizes: Floats | None) -> Any:
        m, n = block.size, self._n
        if not isinstance(block.jac, str):
            return matrix(block.jac(x), block.jac.name, m, n)

        def values(point: Any) -> Any:
            deadline.check()
            return np.array(block.value(point), ndmin=1)

        site = Site(values, x, values(x.copy()), self._box[1:])
        found = self._differences[block].estimate_for_sizes(site, sizes)
        if block.structure is None:
            return found.values.reshape(n, m).T
        return sp.csc_array((found.values, (found.rows, found.columns)), shape=(m, n))
