"""Importing this registers `SolverFactory("karush")`, for continuous Pyomo models."""

from karush.interfaces.pyomo.contrib import ContribKarush as _ContribKarush
from karush.interfaces.pyomo.legacy import Karush
from karush.model.extras import import_extra as _import_extra

__all__ = ["Karush"]

_factory = _import_extra("pyomo.contrib.solver.common.factory", "pyomo").SolverFactory
_factory.register("karush", doc="karush, for continuous LPs, QPs and NLPs")(_ContribKarush, Karush)
