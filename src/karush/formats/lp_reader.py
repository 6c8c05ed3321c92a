"""Read CPLEX's LP format, through HiGHS's parser."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from karush.formats.files import FilePath, FormatError
from karush.formats.kinds import refuse_other_formats
from karush.formats.text import quoted, read_text
from karush.model.extras import import_extra
from karush.model.qp import QP

_END = re.compile(r"(^|\s)end\s*\Z", re.IGNORECASE)
_COMPLAINT = re.compile(r"^(?:ERROR|WARNING):.*(?:\n[ \d].*)*", re.MULTILINE)


def _parsed(text: str, path: FilePath) -> Any:
    highspy = import_extra("highspy", "lp", "An .lp file")
    highs = highspy.Highs.__base__()  # The subclass prints a banner before any option is set.
    # By default it drops small entries, and takes large numbers as infinite.
    options = {"log_to_console": False, "small_matrix_value": 1e-12, "large_matrix_value": np.inf}
    for name, value in (options | {"infinite_bound": 1e30, "infinite_cost": np.inf}).items():
        highs.setOptionValue(name, value)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "model.lp")).write_text(text, encoding="utf-8")
        highs.setOptionValue("log_file", str(log := Path(folder, "log")))
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        complaints = _COMPLAINT.findall(log.read_text("utf-8", "replace"))
    faults = [line for line in complaints if line.startswith("ERROR") or " ignored" in line]
    if status == highspy.HighsStatus.kError or faults:
        cause = " ".join(faults[0].split()[1:]).replace(str(copy), "the file") if faults else ""
        raise FormatError(path, None, f"HiGHS cannot read this as the LP format: {cause}")
    return highs.getModel()


def _matrix(stored: Any, shape: tuple[int, int]) -> Any:
    if len(stored.value_) == 0:
        return sp.csc_array(shape)
    return sp.csc_array((stored.value_, stored.index_, stored.start_), shape=shape)


def read_lp(path: FilePath) -> QP:
    """Read an LP or a QP in CPLEX's LP format, as PuLP, Pyomo, Gurobi and HiGHS write it.

    This uses the parser of highspy, which the `lp` extra installs.

    Parameters
    ----------
    path : str or path-like
        The file, which may be gzipped. Its text is decoded as by `read_qps`.

    Returns
    -------
    QP
        The problem, with the file's names. A file that maximises gives the QP that minimises the
        negated objective, and its `negated` is true.

    Raises
    ------
    ValueError
        If the file is broken or cut off, or has discrete variables or quadratic constraints. What
        the parser would drop is refused too: a matrix entry of 1e-12 or less in size, and a
        constant on a constraint's left side.
    MemoryError
        If the file is too large to be read.

    See Also
    --------
    read_qps, read_mat

    Examples
    --------
    >>> from pathlib import Path
    >>> import karush
    >>> _ = Path("plan.lp").write_text('''Maximize
    ...  profit: 3 chairs + 5 tables
    ... Subject To
    ...  wood: chairs + 2 tables <= 10
    ... Bounds
    ...  chairs <= 4
    ... End''')
    >>> qp = karush.read_lp("plan.lp")
    >>> qp.column_names, qp.negated
    (('chairs', 'tables'), True)
    >>> karush.QPSolver(qp).solve().x.round(4)
    array([4., 3.])
    """
    text = read_text(path)
    refuse_other_formats(text, path, "lp")
    if not _END.search(re.sub(r"\\.*", "", text)[-1000:] if text.strip() else ""):
        raise FormatError(
            path, text.count("\n", 0, -1) + 1, "the file ends without End; it may be cut off"
        )
    model = _parsed(text, path)
    lp, n, m = model.lp_, model.lp_.num_col_, model.lp_.num_row_
    if n == 0:
        raise FormatError(path, None, "the file has no variables")
    for name, kind in zip(lp.col_names_, lp.integrality_, strict=False):
        if kind.name != "kContinuous":
            cause = f"the variable {quoted(name)} is discrete; karush takes continuous ones only"
            raise FormatError(path, None, cause)
    sign, lower = -1.0 if lp.sense_.name == "kMaximize" else 1.0, _matrix(model.hessian_, (n, n))
    try:
        qp = QP(
            sign * (lower + sp.tril(lower, -1).T),
            sign * np.array(lp.col_cost_) + 0.0,
            A=_matrix(lp.a_matrix_, (m, n)),
            l=lp.row_lower_,
            u=lp.row_upper_,
            lb=lp.col_lower_,
            ub=lp.col_upper_,
            constant=sign * lp.offset_,
            row_names=lp.row_names_ if len(lp.row_names_) == m else None,
            column_names=lp.col_names_,
        )
    except ValueError as error:
        raise FormatError(path, None, str(error)) from None
    qp._negated = sign < 0
    return qp
