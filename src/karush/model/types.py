"""The types of what users pass and get."""

from collections.abc import Iterable
from typing import Protocol, TypeAlias

import scipy.sparse as sp
from numpy.typing import ArrayLike


class Operator(Protocol):
    """A `scipy.sparse.linalg.LinearOperator`, whose module is too slow to import for a name."""

    shape: tuple[int, int]

    def matvec(self, x: ArrayLike, /) -> ArrayLike: ...


VectorLike: TypeAlias = ArrayLike
MatrixLike: TypeAlias = ArrayLike | sp.sparray | sp.spmatrix | Operator
NamesLike: TypeAlias = Iterable[object]
Sparse: TypeAlias = sp.csc_array
