"""What a handle's calls return."""

from enum import IntEnum

from karush.model.status import Status
from karush_kernels.jit import exchange


class Code(IntEnum):
    """How a call of `Solver.update` or `Solver.solve` ended, as an `IntEnum` that numba knows.

    In Python, `code.status` is the `karush.Status` of the same name, or None for the last three
    members. Later releases may add members.

    Attributes
    ----------
    OPTIMAL
        The point passes the termination test that every method uses.
    INFEASIBLE
        Two bounds cross, or a Farkas certificate has passed its test.
    NONCONVEX
        P is not positive semidefinite, beyond the rounding that its entries show.
    INACCURATE
        The solve ended with no verdict.
    ITERATION_LIMIT
        The next `solve` goes on from here.
    UPDATED
        `update` stored the data.
    BAD_DATA
        The call had a wrong shape, a NaN, an infinite entry of q, P or A, an entry outside the
        pattern, an asymmetric P, or a negative `max_iter`. Nothing changed.
    BUSY
        Another thread is inside this solver. Nothing changed.

    Examples
    --------
    >>> import numpy as np
    >>> import karush
    >>> from karush.jit import Code, Solver
    >>> solver = Solver(karush.QP([[2]], [-2], ub=0.5))
    >>> print(solver.update(q=np.array([np.nan])))
    BAD_DATA
    >>> code = solver.solve()
    >>> code == Code.OPTIMAL, code.status == "optimal"
    (True, True)
    """

    OPTIMAL = exchange.OPTIMAL
    INFEASIBLE = exchange.INFEASIBLE
    NONCONVEX = exchange.NONCONVEX
    INACCURATE = exchange.INACCURATE
    ITERATION_LIMIT = exchange.ITERATION_LIMIT
    UPDATED = exchange.UPDATED
    BAD_DATA = exchange.BAD_DATA
    BUSY = exchange.BUSY

    def __str__(self) -> str:
        return self.name

    @property
    def status(self) -> Status | None:
        """The `karush.Status` of the same name, or None for a call that ran no solve."""
        return Status.__members__.get(self.name)
