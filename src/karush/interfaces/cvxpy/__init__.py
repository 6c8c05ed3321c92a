"""karush as a solver for CVXPY. After this import, `problem.solve(solver="KARUSH")` works."""

from karush.interfaces.cvxpy import registration as _registration
from karush.interfaces.cvxpy.solver import Karush

__all__ = ["Karush"]

_registration.register()
