"""An NLP's results and iterates, which add the constraints' values to a QP's."""

from typing import Any

from karush.model.result import Details, Iterate, Result
from karush_kernels.compiler import Floats


class NLPResult(Result):
    """
    Attributes
    ----------
    constraints : ndarray
        c(x), and then the linear rows' values.
    evaluations : dict
        The calls of each function, by its name. A derivative by differences counts once under its
        own name, and each of its calls under its function's.
    """

    constraints: Floats
    evaluations: Details
    _parameters: Floats | None = None  # Those that it was solved for.

    def _summary(self) -> dict[str, Any]:
        counts = ", ".join(f"{count} {name}" for name, count in self.evaluations.items() if count)
        return super()._summary() | {"evaluations": counts}


class NLPIterate(Iterate):
    constraints: Floats
    _parameters: Floats | None = None
