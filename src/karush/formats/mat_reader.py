"""Read the .mat layout in which the Maros–Mészáros problems circulate."""

from typing import Any

import scipy.sparse as sp

from karush.formats.files import GREATEST_RATIO, FilePath, FormatError, gunzipped, stored_bytes
from karush.formats.mat_arrays import read_arrays
from karush.model.arguments import as_vector
from karush.model.qp import QP

_NEEDED, _BOUNDS = ("P", "q", "A", "l", "u"), ("lb", "ub")
_FOREIGN = "G", "Aeq"  # Constraints that would be lost.
_ANY_EXPANSION = 256 << 20  # More than text may have: a dense matrix of zeros packs to nothing.


def _build(data: dict[str, Any]) -> QP:
    needed = _NEEDED[:2] if data.keys() & _BOUNDS and not data.keys() & _NEEDED[2:] else _NEEDED
    if missing := [name for name in needed if name not in data]:
        raise ValueError(f"the file has no {', '.join(missing)}; it needs {', '.join(_NEEDED)}")
    given = {name: value for name, value in data.items() if 0 not in value.shape or name == "q"}
    if foreign := [name for name in _FOREIGN if name in given]:
        raise ValueError(f"the file has {foreign[0]}, but its constraints must all be l <= Ax <= u")
    constant = float(as_vector(given.pop("r", 0.0), "r", 1)[0])
    for name, value in given.items():  # MATLAB has no scalars, so one entry stands for all.
        given[name] = (
            value.item()
            if name in _BOUNDS and value.shape == (1, 1) and not sp.issparse(value)
            else value
        )
    if "l" in given and "A" in given:  # First, since a sparse A's rows cost its file nothing.
        given["l"] = as_vector(given["l"], "l", given["A"].shape[0])
    whole = QP(given.pop("P", None), **given, constant=constant)
    if given.keys() & _BOUNDS:
        return whole
    A, l, u = whole.A, whole.l, whole.u
    m = whole.m - whole.n
    if m < 0 or (A[m:] != sp.eye_array(whole.n)).nnz:
        return whole
    return QP(whole.P, whole.q, A=A[:m], l=l[:m], u=u[:m], lb=l[m:], ub=u[m:], constant=constant)


def read_mat(path: FilePath) -> QP:
    """Read a MATLAB file with P, q, A, l, u and perhaps lb, ub and the constant r.

    Any but q may be []. Without lb and ub, rows of the identity at A's end become the bounds.

    Raises
    ------
    ValueError
        For a broken file, or one with another layout.
    MemoryError
        For a file that is too large to be read.
    """
    stored = stored_bytes(path)
    contents = gunzipped(path, stored, has_lines=False)
    most_bytes = max(_ANY_EXPANSION, GREATEST_RATIO * len(stored))
    try:
        return _build(read_arrays(contents, (*_NEEDED, *_BOUNDS, *_FOREIGN, "r"), most_bytes))
    except ValueError as error:
        raise FormatError(path, None, str(error)) from None
    except MemoryError as error:
        raise MemoryError(f"{path}: {str(error) or 'out of memory'}") from None
