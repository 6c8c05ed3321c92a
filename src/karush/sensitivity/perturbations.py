"""Read the perturbations that a user gives, one or many at once."""

import numbers
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model import storage
from karush.model.arguments import ZERO_MATRIX, as_csc, checked_sparse, finite_array, real_array
from karush.model.names import Names, any_labels, find_names
from karush_kernels.compiler import Floats


class Perturbations:
    """Reads arguments. `count` is None until one holds many; a single one then serves for all."""

    def __init__(self, n: int, m: int, names: tuple[Names, Names]) -> None:
        self.n, self.m, self._names = n, m, names
        self.count: int | None = None
        self._counted_by = ""

    def note_many(self, count: int, name: str) -> None:
        if self.count not in (None, count):
            raise ValueError(
                f"{name} has {count} perturbations, but {self._counted_by} has {self.count}"
            )
        self.count, self._counted_by = count, name

    def _check_labels(self, value: Any, like: str) -> None:
        if any_labels(value):
            find_names({like: value}, *self._names, self.m, self.n)

    def vector(self, value: Any, name: str, length: int, like: str | None) -> Floats:
        """A vector, or a row for each perturbation. `like` names the data whose labels it has."""
        if value is None:
            return np.zeros(length)
        labelled, sparse = value, sp.issparse(value)
        value = real_array(checked_sparse(value, name).toarray() if sparse else value, name)
        if value.ndim == 0 and (length == 1 or like in ("l", "lb")):
            value = np.full(length, value)
        elif value.shape == (length, 1) and length > 1:
            value = value[:, 0]
        if value.ndim not in (1, 2) or value.shape[-1] != length:
            raise ValueError(
                f"{name} has the shape {value.shape}, but needs the length {length}, or a row of "
                "that length for each perturbation"
            )
        value = finite_array(value, name)
        if value.ndim == 2:
            self.note_many(len(value), name)
        if like and any_labels(labelled) and value.size:
            self._check_labels(labelled.iloc[0] if value.ndim == 2 else labelled, like)
        return value

    def limits(self, dlb: Any, dub: Any, dl: Any, du: Any) -> list[Floats]:
        bounds = (self.vector(v, name, self.n, "lb") for v, name in ((dlb, "dlb"), (dub, "dub")))
        rows = (self.vector(v, name, self.m, "l") for v, name in ((dl, "dl"), (du, "du")))
        return [*bounds, *rows]

    def times(self, value: Any, name: str, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """dP or dA times x, and dA's transpose times y."""
        rows = self.n if name == "dP" else self.m
        if value is None:
            return np.zeros(rows), np.zeros(self.n)
        if not _holds_many(value):
            matrix = self._matrix(value, name, name, rows)
            return matrix @ x, matrix.T @ y if name == "dA" else np.zeros(self.n)
        self.note_many(len(value), name)
        images, forces = np.zeros((len(value), rows)), np.zeros((len(value), self.n))
        for k, each in enumerate(value):
            matrix = self._matrix(each, name, f"{name}[{k}]", rows)
            images[k], forces[k] = matrix @ x, matrix.T @ y if name == "dA" else 0.0
        return images, forces

    def _matrix(self, value: Any, name: str, title: str, rows: int) -> Any:
        arrays, m, n = as_csc(value, title, rows, self.n)
        self._check_labels(value, name[1])
        parts = (arrays, ZERO_MATRIX, 0) if name == "dP" else (ZERO_MATRIX, arrays, m)
        try:
            return storage.stored_matrix(storage.store_matrices(*parts, n, (title, title)), name[1])
        except storage.AsymmetryError as error:
            raise ValueError(f"{title} is not symmetric, in entry {list(error.place)}") from None


def _holds_many(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 3
    first = value[0] if isinstance(value, list | tuple) and value else None
    if isinstance(first, list | tuple):
        return bool(first) and not isinstance(first[0], numbers.Number)
    return getattr(first, "ndim", 0) == 2
