"""Read the .mat layout in which the Maros–Mészáros problems circulate."""

from typing import Any

import scipy.sparse as sp

from karush.formats.files import GREATEST_RATIO, FilePath, FormatError, gunzipped, stored_bytes
from karush.formats.mat_arrays import read_arrays
from karush.model.arguments import as_vector
from karush.model.qp import QP

_NEEDED, _BOUNDS = ("P", "q", "A", "l", "u"), ("lb", "ub")
_FOREIGN = "G", "Aeq", "Aineq"  # Constraints that would be lost.
_ANY_EXPANSION = 256 << 20  # More than text may have: a dense matrix of zeros packs to nothing.


def _build(data: dict[str, Any]) -> QP:
    # Beside other variables, a missing A may be there under another name.
    has_only_bounds = data.keys() & _BOUNDS and data.keys() <= {"P", "q", "r", *_BOUNDS}
    needed = _NEEDED[:2] if has_only_bounds else _NEEDED
    data = {name: value for name, value in data.items() if value is not None}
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
    """Read a QP from a MATLAB file, in the layout of the Maros–Mészáros problems.

    Parameters
    ----------
    path : str or path-like
        A `.mat` file of versions 5 to 7, which may be gzipped. It holds `P`, `q`, `A`, `l` and
        `u`, and optionally the bounds `lb` and `ub` and the objective's constant `r`.

    Returns
    -------
    QP
        The problem. If the file has neither `lb` nor `ub`, and the last rows of `A` are the
        identity, those constraints become the bounds.

    Raises
    ------
    ValueError
        If the file is broken or has another layout. One with `G`, `Aeq` or `Aineq` is refused,
        since those constraints would be lost.
    MemoryError
        If the file is too large to be read.

    See Also
    --------
    read_qps, read_lp

    Notes
    -----
    Matrices may be dense, sparse or logical, and any but `q` may be `[]`. A file with bounds may
    leave out `A`, `l` and `u`, if it holds no other variables than those above.

    karush parses the file itself, because scipy's reader can crash on a damaged one.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.io
    >>> import karush
    >>> data = {"P": np.eye(2), "q": [-1, -1], "A": [[1, 2]], "l": -np.inf, "u": 2}
    >>> scipy.io.savemat("small.mat", data)
    >>> karush.QPSolver(karush.read_mat("small.mat")).solve().x.round(4)
    array([0.8, 0.6])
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
