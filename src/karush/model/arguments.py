"""Turn whatever users pass into the one array layout that kernels take.

Only shapes and types are checked here. Entries are checked by the kernels that copy them.
"""

import math
import numbers
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.model.capacity import check_memory, check_size
from karush_kernels.compiler import Floats, Ints
from karush_kernels.model.matrices import BY_ROWS, compress, count_nonzeros

LARGE = 1 << 17  # So many variables or constraints always fit, as do 8 times as many entries.

_FLOAT, _INDEX = np.dtype(np.float64), np.dtype(np.int32)
_COMPLEX = complex, np.complexfloating
CSC_TYPES = (sp.csc_matrix, sp.csc_array)
NO_VALUES = np.zeros(0)
NO_INDICES = np.zeros(0, _INDEX)

Csc = tuple[Ints, Ints, Floats]
ZERO_MATRIX: Csc = (NO_INDICES, NO_INDICES, NO_VALUES)


class KeywordError(TypeError, ValueError):
    """A keyword that karush does not take."""


def class_if_imported(module: str, name: str) -> Any:
    """The class if its module is imported, or else (), so that `isinstance` costs no import."""
    return getattr(sys.modules.get(module), name, ())  # Another thread may still be importing it.


def _is_plain(array: Any, dtype: np.dtype[Any]) -> bool:
    return (
        type(array) is np.ndarray
        and array.dtype == dtype
        and array.strides == (dtype.itemsize,)
        and array.flags.aligned
    )


def _plain(array: Any, dtype: np.dtype[Any]) -> Any:
    if type(array) is np.ndarray and array.dtype.itemsize <= 8:  # Quicker, and it cannot overflow.
        return array.astype(dtype, order="C", copy=not array.flags.aligned)
    with np.errstate(over="ignore"):  # An entry that overflows is reported as an infinity.
        return np.require(array, dtype, ["C", "A", "E"])


def _as_array(value: Any, name: str) -> Any:
    """An array of any type, which may be a view far larger than the memory behind it."""
    if type(value) is np.ndarray:
        return value
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first")
    count, inner = 1, value
    for _ in range(3):  # A range, or a list that repeats one row, is small until numpy walks it.
        if not (isinstance(inner, (list, tuple, range)) and inner):
            break
        count, inner = count * len(inner), inner[0]
    if (count := count * (inner.size if type(inner) is np.ndarray else 1)) > LARGE:
        check_memory(name, (48 if isinstance(value, range) else 8) * count)
    try:
        return np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is not an array: its rows differ in length") from None


def real_array(value: Any, name: str) -> Floats:
    array = _as_array(value, name)
    if array.size > LARGE and not (array.dtype == _FLOAT and array.flags.c_contiguous):
        check_memory(f"{name}, of the shape {array.shape},", 8 * array.size)
    if array.dtype.kind in "biuf":
        return _plain(array, _FLOAT)
    if array.dtype.kind not in "Oc":
        raise ValueError(f"{name} must hold real numbers, but its type is {array.dtype}")
    for place, entry in np.ndenumerate(array):
        if not (entry.imag == 0 if array.dtype.kind == "c" else _is_real(entry)):
            shown = str(entry) if array.dtype.kind == "c" else repr(entry)
            kind = "complex" if isinstance(entry, _COMPLEX) else "no real number"
            raise ValueError(f"{entry_name(name, place)} is {shown[:60]}, which is {kind}")
    if array.dtype.kind == "c":
        raise ValueError(f"{name} has a complex type; pass its real part")
    try:
        return _plain(array, _FLOAT)
    except OverflowError:
        raise ValueError(f"{name} has an entry too large for a float") from None


def _is_real(entry: Any) -> bool:
    return isinstance(entry, numbers.Number) and not isinstance(entry, _COMPLEX)


def as_vector(value: Any, name: str, length: int | None = None) -> Floats:
    """A contiguous float64 vector, which may be the caller's own array."""
    if _is_plain(value, _FLOAT):
        if len(value) != length:
            _check_length(len(value), name, length)
        return value
    if isinstance(value, range):
        _check_length(len(value), name, length)
    if not (sparse := sp.issparse(value)):
        value = _as_array(value, name)
        if value.ndim == 0:  # None, or a dict, is better told that it is no number.
            value = real_array(value, name)
    if value.ndim > 2 or (value.ndim == 2 and 1 not in value.shape):
        raise ValueError(f"{name} must be a vector, but its shape is {value.shape}")
    indices = not sparse and value.dtype.kind in "iu" and all(value.strides)
    _check_length(math.prod(value.shape), name, length, indices)
    return real_array(checked_sparse(value, name).toarray() if sparse else value, name).ravel()


def _check_length(found: int, name: str, length: int | None, indices: bool = False) -> None:
    """Refuse a wrong length, or a free one that makes too many variables or matrix entries."""
    if length is not None and found != length:
        raise ValueError(f"{name} has length {found}, but needs length {length}")
    if length is None and found > LARGE:
        check_size(f"{name}, of length {found:,},", *((0, found) if indices else (found, 0)))


def spell_fault(value: float) -> str:
    return "NaN" if np.isnan(value) else f"{value}, but must be finite"


def entry_name(name: str, index: Any) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if len(index) else name


def finite_array(value: Any, name: str) -> Floats:
    """A checked copy, of any shape, for data that no kernel checks."""
    array = real_array(value, name)
    if not (finite := np.isfinite(array)).all():
        index = tuple(np.argwhere(~finite)[0])
        raise ValueError(f"{entry_name(name, index)} is {spell_fault(array[index])}")
    return array.copy()


def as_finite_vector(value: Any, name: str, length: int | None = None) -> Floats:
    return finite_array(as_vector(value, name, length), name)


def check_callable(function: object, name: str) -> None:
    if not callable(function):
        raise ValueError(f"{name} must be callable, not a {type(function).__name__}")


def as_limits(value: Any, name: str, length: int) -> Floats:
    """Like `as_vector`, but a scalar stands for every entry, and None gives an empty vector."""
    if value is None:
        return NO_VALUES
    if _is_plain(value, _FLOAT) and len(value) == length:
        return value
    if isinstance(value, numbers.Number) or getattr(value, "shape", None) == ():
        return np.full(length, real_array(value, name))
    return as_vector(value, name, length)


def _check_range(indices: Any, stop: int, name: str) -> None:
    if indices.dtype.kind not in "iu":
        raise ValueError(f"{name} has corrupt sparse indices: their type is {indices.dtype}")
    if indices.size and not 0 <= indices.min() <= indices.max() < stop:
        place = np.flatnonzero((indices < 0) | (indices >= stop))[0]
        raise ValueError(corrupt_index(name, place, indices.ravel()[place]))


def corrupt_index(name: str, place: Any, index: Any) -> str:
    return f"{name} has corrupt sparse indices: stored entry {place} has the index {index}"


def corrupt_pointer(name: str, place: Any, pointer: Any) -> str:
    return f"{name} has corrupt sparse indices: indptr[{place}] is {pointer}"


def _check_compressed(matrix: Any, name: str) -> None:
    block = getattr(matrix, "blocksize", (1, 1))
    rows, columns = matrix.shape if matrix.ndim == 2 else (1, *matrix.shape)
    rows, columns = rows // block[0], columns // block[1]
    lines, stop = (columns, rows) if matrix.format == "csc" else (rows, columns)
    pointers, stored = matrix.indptr, len(matrix.indices)
    fits = pointers.shape == (lines + 1,) and len(matrix.data) == stored
    if not fits or pointers.dtype.kind not in "iu":
        raise ValueError(f"{name} has corrupt sparse indices: its arrays do not fit its shape")
    bad = np.r_[pointers[0] != 0, pointers[1:] < pointers[:-1]] | (pointers > stored)
    if bad.any():
        raise ValueError(corrupt_pointer(name, bad.argmax(), pointers[bad.argmax()]))
    _check_range(matrix.indices[: pointers[-1]], stop, name)


def checked_sparse(matrix: Any, name: str) -> Any:
    """A CSC copy. scipy's conversions trust their indices, so those are checked first."""
    if matrix.ndim > 2:
        raise ValueError(f"{name} has the shape {matrix.shape}, which karush cannot take")
    if (longer := max(matrix.shape)) > LARGE:
        check_size(f"{name}, of the shape {matrix.shape},", longer)
    if matrix.format in ("csc", "csr", "bsr"):
        _check_compressed(matrix, name)
    elif matrix.format == "coo":
        for indices, stop in zip(matrix.coords, matrix.shape, strict=True):
            if indices.shape != matrix.data.shape:
                raise ValueError(f"{name} has corrupt sparse indices: its arrays differ in length")
            _check_range(indices, stop, name)
    elif matrix.format == "lil":
        if list(map(len, matrix.rows)) != list(map(len, matrix.data)):
            raise ValueError(f"{name} has corrupt sparse indices: its arrays differ in length")
        _check_compressed(matrix := matrix.tocsr(), name)
    if matrix.dtype.kind == "c":
        entries = matrix.tocoo()
        for k in np.flatnonzero(entries.data.imag)[:1]:
            where = ", ".join(str(indices[k]) for indices in entries.coords)
            raise ValueError(f"{name}[{where}] is {entries.data[k]}, which is complex")
        raise ValueError(f"{name} has a complex type; pass its real part")
    matrix = matrix.astype(_FLOAT)  # Before duplicates are summed, which could overflow integers.
    return sp.csc_array(matrix.reshape(1, -1) if matrix.ndim == 1 else matrix)


def check_dense_size(dense: Any, name: str) -> None:
    """Refuse too many nonzeros, without walking an axis that only repeats them."""
    if dense.size <= 8 * LARGE:
        return
    subject = f"{name}, of the shape {dense.shape},"
    check_memory(subject, 8 * dense.size)
    core = dense[tuple(slice(None if stride else 1) for stride in dense.strides)]
    if core.dtype == _FLOAT and core.flags.forc and core.flags.aligned:
        entries = count_nonzeros(core.ravel("K"))
    else:
        entries = int(np.count_nonzero(core)) if dense.dtype.kind in "biuf" else core.size
    check_size(subject, max(dense.shape), entries * (dense.size // core.size))


def _compress(dense: Floats) -> Csc:
    count = count_nonzeros(entries := dense.ravel())
    arrays = np.zeros(dense.shape[1] + 1, _INDEX), np.empty(count, _INDEX), np.empty(count)
    compress(entries, BY_ROWS, *arrays)
    return arrays


def as_csc(value: Any, name: str, rows: int | None, columns: int | None) -> tuple[Csc, int, int]:
    """The CSC arrays of a matrix, which may be the caller's own, and then its shape."""
    if _is_plain_csc(value):
        shape = value.shape
        arrays = (value.indptr, value.indices, value.data)
    elif sp.issparse(value):
        check_shape(value.shape if value.ndim != 1 else (1, *value.shape), name, rows, columns)
        value = checked_sparse(value, name)
        shape, stored = value.shape, value.indptr[-1]
        indices, data = _plain(value.indices[:stored], _INDEX), _plain(value.data[:stored], _FLOAT)
        arrays = _plain(value.indptr, _INDEX), indices, data
    else:
        dense = _as_array(value, name)
        shape = dense.shape
        if dense.ndim == 0:
            dense = real_array(dense, name)
        if dense.ndim < 2:
            shape = int(dense.size > 0), dense.size or columns or 0
        check_shape(shape, name, rows, columns)
        check_dense_size(dense, name)
        arrays = _compress(real_array(dense, name).reshape(shape))
    if shape[1] != columns or (rows is not None and shape[0] != rows):
        check_shape(shape, name, rows, columns)
    return arrays, shape[0], shape[1]


def _is_plain_csc(matrix: Any) -> bool:
    """Whether kernels can read its arrays as they are."""
    if type(matrix) not in CSC_TYPES:
        return False
    pointers, indices, data = matrix.indptr, matrix.indices, matrix.data
    return (
        _is_plain(data, _FLOAT)
        and _is_plain(indices, _INDEX)
        and _is_plain(pointers, _INDEX)
        and len(pointers) == matrix.shape[1] + 1
        and len(indices) == len(data) == pointers.item(-1)
    )


def check_shape(shape: tuple[int, ...], name: str, rows: int | None, columns: int | None) -> None:
    if len(shape) != 2:
        raise ValueError(f"{name} must be a matrix, but its shape is {shape}")
    needed = (shape[0] if rows is None else rows, shape[1] if columns is None else columns)
    if shape != needed:
        raise ValueError(f"{name} has the shape {shape}, but needs the shape {needed}")
    if (longer := max(shape)) > LARGE:
        check_size(f"{name}, of the shape {shape},", longer)


def as_scipy(arrays: Csc, rows: int) -> Any:
    """A scipy matrix with its own copy of arrays that are known to be sound."""
    pointers, indices, data = arrays
    return sp.csc_array((data, indices, pointers), shape=(rows, len(pointers) - 1), copy=True)


_TRANSLATION = (
    "karush takes l <= Ax <= u. Write Gx <= h as A=G, u=h, and Ax = b as A=A, l=b, u=b. "
    "For both, stack them: A=[G; A], l=[-inf; b], u=[h; b]"
)


_OTHER_PROBLEMS = {
    ("maximize", "maximise", "sense"): (
        "karush minimises: negate the objective, which for a QP is P, q and the constant, "
        "and then the result's objective"
    ),
    ("integrality", "integer", "integers", "binary", "discrete"): (
        "karush takes no integer variables: use a mixed-integer solver, such as scipy.optimize.milp"
    ),
}


def refuse_other_problems(keywords: dict[str, Any]) -> None:
    for names, advice in _OTHER_PROBLEMS.items():
        for name in keywords.keys() & names:
            raise KeywordError(f"there is no argument {name}=. {advice}")


def refuse_other_conventions(keywords: dict[str, Any]) -> None:
    refuse_other_problems(keywords)
    for name in ("G", "h", "b"):
        if name in keywords:
            raise KeywordError(f"there is no argument {name}=. {_TRANSLATION}")
