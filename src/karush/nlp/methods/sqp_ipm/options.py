"""The SQP-IPM method's options, and its fixed parameters."""

from dataclasses import dataclass

from karush.nlp.globalization.acceptance import AugmentedLagrangian, Filter, Flexible, Merit
from karush.nlp.subproblems import hessians
from karush.nlp.subproblems.inertia_correction import ShiftRule
from karush.solving.options import flag, one_of, optional, store_checked, whole_number
from karush_kernels.qp.interior.state import MOST_CORRECTORS

MERITS: dict[str, type[Filter | Merit]] = {
    "flexible": Flexible,
    "l2": Merit,
    "augmented-lagrangian": AugmentedLagrangian,
    "filter": Filter,
}
_GROWTH = (5.0,) * 7 + (30.0,) * 39
_SHIFTS = ShiftRule(0.25, _GROWTH, (2.0,) * 4 + _GROWTH[4:], 1e-5)


@dataclass(frozen=True)
class SQPIPMParameters:
    """Tuned on the Hock–Schittkowski and CUTEst sets, unless the paper is named."""

    # How far inside its bounds a start is put, and its first μ over the objective's unit.
    cold_start: tuple[float, float] = 1e-2, 0.1
    warm_start: tuple[float, float] = 1e-6, 1e-7
    restart: tuple[float, float] = 1e-4, 1e-3
    mu_fall: float = 0.1  # The paper's, after (19).
    solved: float = 5.0  # Times μ, for the error at which it falls. Also the paper's.
    mu_lead: float = 1e-2  # μ may be this share of the residuals.
    error_memory: int = 4  # Iterations, whose errors a probe's step must beat.
    least_penalty: float = 1e6  # r in (10), over the objective's unit.
    penalty_lead: float = 1e3  # r over the multipliers. The violation shrinks by |y| / r.
    boundary_share: float = 0.995  # τ in (12). It tends to 1 with μ.
    shifts: ShiftRule = _SHIFTS
    typical_shift: float = 1e-3  # Of the objective's unit.
    accuracy: float = 1e-6  # Of a solve, relative to the errors.
    failed_solve: float = 1e4  # Times that accuracy.
    # The static regularization of the variables and of the constraints, on a problem scaled to 1.
    static: tuple[float, float] = 1e-10, 1e-11
    pivoted: tuple[float, float] = 1e-14, 1e-14
    always_pivoted: int = 200  # Up to this order, pivoting costs less than an iteration's Python.
    most_failures: int = 3  # Of static pivots in one solve, before 2×2 ones take over.
    small_step: float = 1e-9  # Relative to x.
    most_corrections: int = 3
    shortest_corrected: float = 0.2  # Below this length, a plain Newton step is tried instead.
    restoration_gain: float = 5.0  # On an active-set method's, as a restart costs more here.


PARAMETERS = SQPIPMParameters()


@dataclass(frozen=True)
class SQPIPMOptions:
    """The options of `method="sqp-ipm"`, which docs/sqp-ipm.md describes."""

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
