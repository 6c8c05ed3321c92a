"""Read the .mat layout in which the Maros–Mészáros problems circulate."""

from typing import Any

import scipy.sparse as sp

from karush.formats.files import GREATEST_RATIO, FilePath, FormatError, gunzipped, stored_bytes
from karush.formats.mat_arrays import read_arrays
from karush.model.arguments import as_vector
from karush.model.qp import QP

_NEEDED = "P", "q", "A", "l", "u"
_ANY_EXPANSION = 256 << 20  # More than text may have: a dense matrix of zeros packs to nothing.


def _build(data: dict[str, Any]) -> QP:
    if missing := [name for name in _NEEDED if name not in data]:
        raise ValueError(f"the file has no {', '.join(missing)}; it needs {', '.join(_NEEDED)}")
    constant = float(as_vector(data.get("r", 0.0), "r", 1)[0])
    l = as_vector(data["l"], "l", data["A"].shape[0])
    whole = QP(data["P"], data["q"], A=data["A"], l=l, u=data["u"], constant=constant)
    A, l, u = whole.A, whole.l, whole.u
    m = whole.m - whole.n
    if m < 0 or (A[m:] != sp.eye_array(whole.n)).nnz:
        return whole
    return QP(whole.P, whole.q, A=A[:m], l=l[:m], u=u[:m], lb=l[m:], ub=u[m:], constant=constant)


def read_mat(path: FilePath) -> QP:
    """Read a MATLAB file with P, q, A, l, u and perhaps the constant r.

    If A's last rows are the identity, they become the bounds.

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
        return _build(read_arrays(contents, (*_NEEDED, "r"), most_bytes))
    except ValueError as error:
        raise FormatError(path, None, str(error)) from None
    except MemoryError as error:
        raise MemoryError(f"{path}: {str(error) or 'out of memory'}") from None
