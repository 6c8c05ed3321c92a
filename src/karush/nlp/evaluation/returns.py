"""Check what a user's function returns, and copy it. An error names the function."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from karush.model.arguments import as_vector, check_dense_size, checked_sparse, real_array
from karush.model.nlp import Structure
from karush.model.pattern import Keys, Matrix
from karush_kernels.compiler import Floats

_FLOAT = np.dtype(float)
_ASYMMETRY, _ROUNDING = 1e-3, 1e-12  # Of a Hessian's largest entry.
_SMALL = 2500  # A dense matrix of up to this many entries keeps its zeros.


def number(value: object, name: str) -> float:
    if isinstance(value, float):
        return float(value)
    array = real_array(value, f"{name}'s value")
    if array.size != 1:
        raise ValueError(f"{name} must return one number, but returned the shape {array.shape}")
    return float(array.item())


def vector(value: object, name: str, length: int | None) -> Floats:
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == (length,):
        return value.copy()
    return as_vector(value, f"{name}'s value", length).copy()


def constraint_values(value: object, length: int | None) -> Floats:
    values = vector(value, "constraints", length)
    if getattr(value, "dtype", None) is not _FLOAT:
        parts = value if isinstance(value, list | tuple) else (value,)
        if any(getattr(part, "dtype", type(part)) in (bool, np.bool_) for part in parts):
            raise ValueError("constraints returned a comparison; for x < 1, return x and give u=1")
    return values


def complex_vector(value: object, name: str, length: int) -> NDArray[np.complex128]:
    array = np.array(value).ravel()
    if array.dtype.kind != "c" or len(array) != length:
        raise ValueError(
            f"for complex steps, {name} must take a complex x to {length} complex values, but "
            f"returned {len(array)} of the type {array.dtype}"
        )
    return array


def pair(value: object, name: str, flag: str) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"with {flag}=True, {name} must return a pair: its value and its {flag}")
    return value[0], value[1]


class MatrixReader:
    """Turns each matrix that one function returns into keys and values.

    Keys are those of a matrix with `height` rows, of which the function gives the first.
    """

    def __init__(
        self, name: str, shape: tuple[int, int], height: int, structure: Structure | None
    ) -> None:
        self._name, self._shape, self._height = name, shape, height
        self._structured = structure is not None
        self._keys = None if structure is None else structure[1] * height + structure[0]

    def read(self, value: Any) -> tuple[Keys, Floats]:
        name, (m, n) = self._name, self._shape
        if self._structured and self._keys is not None:
            if len(shape := getattr(value, "shape", ())) > 1 and min(shape) > 1:
                raise ValueError(f"with a structure, {name} must return a vector of its values")
            return self._keys, vector(value, name, len(self._keys))
        if type(value) is not np.ndarray and sp.issparse(value):
            self._check_shape(value.shape)
            matrix = checked_sparse(value, f"{name}'s value")
            first = np.repeat(np.arange(n) * self._height, np.diff(matrix.indptr))
            return first + matrix.indices[: len(first)], matrix.data[: len(first)].copy()
        if type(value) is not np.ndarray or value.dtype is not _FLOAT or value.shape != (m, n):
            value = real_array(value, f"{name}'s value")
            self._check_shape(value.shape)
            value = value.reshape(m, n)
        if m * n > _SMALL:
            check_dense_size(value, f"{name}'s value")
            columns, rows = np.nonzero(value.T)
            return columns * self._height + rows, value[rows, columns]
        if self._keys is None:
            self._keys = (np.arange(n)[:, None] * self._height + np.arange(m)).ravel()
        return self._keys, value.flatten("F")

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        m, n = self._shape
        flat = len(shape) < 2 and min(m, n) <= 1 and int(np.prod(shape)) == m * n
        if shape != (m, n) and not flat:
            raise ValueError(f"{self._name} must return the shape {(m, n)}, but returned {shape}")


def symmetric(matrix: Matrix, is_triangle: bool) -> Matrix:
    """The whole Hessian, from its lower triangle or from all of it. Its values must be finite."""
    pattern, values = matrix
    mirrored = values[pattern.mirror]
    if is_triangle:
        return Matrix(pattern, np.where(pattern.indices >= pattern.columns, values, mirrored))
    if (values == mirrored).all():
        return matrix
    below, above = pattern.indices > pattern.columns, pattern.indices < pattern.columns
    difference = np.abs(0.5 * values - 0.5 * mirrored)
    one_triangle = not (values[below].any() and values[above].any())
    if difference.max() > (_ROUNDING if one_triangle else _ASYMMETRY) * np.abs(values).max():
        i, j = matrix.place_of(k := int(difference.argmax()))
        entries = f"[{i}, {j}] is {values[k]}, but [{j}, {i}] is {mirrored[k]}"
        hint = ". Return the whole matrix, or give hessian_structure for one triangle"
        raise ValueError(f"hessian is not symmetric: {entries}{hint if one_triangle else ''}")
    return Matrix(pattern, 0.5 * values + 0.5 * mirrored)
