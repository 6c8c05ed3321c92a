"""The parts and settings among which the SQP-IPM method chooses."""

from dataclasses import dataclass

from karush.nlp.globalization.acceptance import Filter, Globalization, Merit
from karush.nlp.globalization.merits import AugmentedLagrangian, Flexible
from karush.nlp.subproblems import hessians
from karush.solving.options import flag, one_of, optional, store_checked, whole_number
from karush_kernels.qp.interior.state import MOST_CORRECTORS

MERITS: dict[str, type[Globalization]] = {
    "flexible": Flexible,
    "l2": Merit,
    "augmented-lagrangian": AugmentedLagrangian,
    "filter": Filter,
}


@dataclass(frozen=True)
class SQPIPMOptions:
    """The options of `method="sqp-ipm"`.

    Attributes
    ----------
    inner_iterations
        l_max: from 1, a pure interior-point method, to 100, an SQP method. None follows the size.
    merit
        "filter", or the merit function: "flexible", "l2" or "augmented-lagrangian".
    barrier
        "mehrotra" chooses each μ by a probe while that makes progress; "monotone" never does.
    correctors
        The most centrality correctors after a probe, as for "interior-point".
    hessian_model, memory, second_order_correction
        As for "filter-sqp".
    """

    inner_iterations: int | None = None
    merit: str = "filter"
    barrier: str = "mehrotra"
    correctors: int = 1
    hessian_model: str = "auto"
    memory: int = 8
    second_order_correction: bool = True

    def __post_init__(self) -> None:
        one_of(self.merit, "merit", MERITS)
        one_of(self.barrier, "barrier", ("mehrotra", "monotone"))
        one_of(self.hessian_model, "hessian_model", hessians.MODELS)
        store_checked(self, flag, "second_order_correction")
        store_checked(self, optional(whole_number), "inner_iterations", least=1, most=100)
        store_checked(self, whole_number, "correctors", most=MOST_CORRECTORS)
        store_checked(self, whole_number, "memory", least=1, most=100)
