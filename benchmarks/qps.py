"""QPs as plain arrays, and the test of an answer, which owes nothing to karush's own."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import karush

ENDINGS = (".mat", ".qps", ".mps", ".sif")


class Data(NamedTuple):
    P: sp.csc_array | np.ndarray
    q: np.ndarray
    A: sp.csc_array | np.ndarray
    l: np.ndarray
    u: np.ndarray
    lb: np.ndarray
    ub: np.ndarray

    @classmethod
    def of(cls, qp: karush.QP) -> "Data":
        return cls(sp.csc_array(qp.P), qp.q, sp.csc_array(qp.A), qp.l, qp.u, qp.lb, qp.ub)

    @property
    def size(self) -> int:
        return sum(self.A.shape)


class Tolerance(NamedTuple):
    size: float
    relative: bool


def files_in(folder: Path) -> dict[str, Path]:
    """The folder's problems by name."""
    plain = {path: Path(path.name.removesuffix(".gz")) for path in sorted(folder.iterdir())}
    return {name.stem: path for path, name in plain.items() if name.suffix.lower() in ENDINGS}


def read(path: Path, identity: bool = False) -> Data:
    """With `identity`, P is replaced by I."""
    is_matlab = path.name.lower().removesuffix(".gz").endswith(".mat")
    data = Data.of((karush.read_mat if is_matlab else karush.read_qps)(path))
    return data._replace(P=sp.eye_array(len(data.q), format="csc")) if identity else data


def error(data: Data, x: np.ndarray, y: np.ndarray, z: np.ndarray, relative: bool) -> float:
    """The largest of the violations, the dual residual and the gap; infinite for a NaN.

    Sums are in extended precision, so that no answer passes or fails by the order of rounding.
    """
    x, y, z = (np.asarray(v, np.longdouble) for v in (x, y, z))
    lower, upper = np.r_[data.l, data.lb], np.r_[data.u, data.ub]
    multipliers = np.r_[y, z]
    if not (np.isfinite(x).all() and np.isfinite(multipliers).all()):
        return np.inf
    # The multiplier of an infinite bound is dropped, and so shows in the dual residual.
    limits = np.where(multipliers > 0, upper, lower)
    multipliers, limits = (np.where(np.isfinite(limits), v, 0.0) for v in (multipliers, limits))
    y, z = np.split(multipliers, [len(y)])

    values, Px = np.r_[data.A @ x, x], data.P @ x
    violations = np.maximum(lower - values, values - upper)
    dual = np.abs(Px + data.q + data.A.T @ y + z).max()
    gap = abs(x @ Px + data.q @ x + multipliers @ limits)
    if relative:
        violations /= 1 + np.r_[abs(data.A) @ abs(x), abs(x)]
        dual /= 1 + max(abs(Px).max(), abs(data.q).max())
        gap /= 1 + max(abs(x @ Px), abs(data.q @ x))
    return float(max(violations.max(), dual, gap))
