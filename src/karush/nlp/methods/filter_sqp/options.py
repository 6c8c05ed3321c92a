"""Filter SQP's options, and its fixed parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from karush.model.arguments import KeywordError
from karush.nlp.subproblems import hessians
from karush.nlp.subproblems.inertia_correction import ShiftRule
from karush.qp.strategies import registry
from karush.solving.options import COMMON, flag, one_of, own_options, store_checked, whole_number

_GROWTH = (2.0,) + (4.0,) * 4 + (16.0,) * 35
_SHIFTS = ShiftRule(0.1, _GROWTH, _GROWTH, 1e-2)


@dataclass(frozen=True)
class FilterSQPParameters:
    """Tuned on the Hock–Schittkowski and CUTEst sets. Rose's Table 3.1 is in `acceptance.py`."""

    shifts: ShiftRule = _SHIFTS
    typical_shift: float = 1e-2  # Of the largest curvature.
    most_cycles: int = 4  # Shifted QPs that reach their iteration limit, which no shift may cure.
    near: float = 1e-2  # Relative to x: a step that may go uphill, and the smallest box.
    far: float = 10.0  # Likewise: the longest shifted step, and the largest box.
    relaxation_damping: float = 1e-3  # In (3.32), where the linearized constraints conflict.
    relaxation_gain: float = 0.5  # The most of the violation that a relaxed step may leave.
    most_corrections: int = 4


@dataclass(frozen=True)
class FittingParameters:
    """For a fit's damped steps. Tuned on NIST's regressions."""

    negligible: float = 1e-11  # A predicted gain, over the cost.
    negligible_move: float = 1e-10  # In typical sizes, and of x itself.
    foresight: float = 10.0  # Times that gain. With no more expected, differences turn central.
    scatter: float = 3e-4  # Of the residuals' norm, by which a step misses the model's minimum.
    least_scattered: float = 1e-5  # That step's gain, over the cost.
    feasible: float = 1e-10  # A violation of linear constraints that is only rounding.
    most_for_active_set: int = 1000  # Variables and constraints with an inequality.
    least_shortening: float = 0.25
    stall_shrinkage: float = 0.1  # Of the radius.
    most_corrections: int = 4
    contraction: float = 0.75  # A correction's length, over that of the move before it.
    worthwhile: float = 1e-3  # Its gain, over the step's or over the cost.


PARAMETERS, FITTING = FilterSQPParameters(), FittingParameters()


@dataclass(frozen=True)
class FilterSQPOptions:
    """The options of `method="filter-sqp"`, which docs/filter-sqp.md describes."""

    hessian_model: str = "auto"
    memory: int = 8
    line_search: str = "filter"
    second_order_correction: bool = True
    subproblem: str = "auto"
    subproblem_options: Any = None
    feasibility_refinement: bool = False

    def __post_init__(self) -> None:
        one_of(self.hessian_model, "hessian_model", hessians.MODELS)
        one_of(self.line_search, "line_search", ("filter", "merit"))
        one_of(self.subproblem, "subproblem", registry.NAMES)
        store_checked(self, flag, "second_order_correction")
        store_checked(self, flag, "feasibility_refinement")
        store_checked(self, whole_number, "memory", least=1, most=100)
        store_checked(self, self._options_of_subproblem, "subproblem_options")

    def _options_of_subproblem(self, given: Any, name: str) -> Any:
        if given is None:
            return None
        if not (isinstance(given, Mapping) and all(isinstance(key, str) for key in given)):
            raise ValueError(f"{name} must be a dict of a QP method's options, not {given!r}")
        if self.subproblem == "auto":
            raise ValueError(f"{name} needs a named method, such as subproblem='elastic'")
        for common in given.keys() & {*COMMON, "soft", "least_violation"}:
            raise KeywordError(f"{name} takes only the method's own options, and not {common}")
        try:
            return own_options(dict(given), self.subproblem, registry.OPTION_CLASSES)
        except ValueError as error:
            reason = str(error).replace("method=", "subproblem=")
            raise type(error)(f"in {name}, {reason}") from None
