"""The SQP-IPM method's options, and its fixed parameters."""

from dataclasses import dataclass
from typing import NamedTuple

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


class Manner(NamedTuple):
    """Of a start."""

    push: float  # How far inside its bounds it is put.
    mu: float  # Over the objective's unit.
    dual: float = 0.0  # The least, likewise.
    may_probe: bool = True


@dataclass(frozen=True)
class SQPIPMParameters:
    """Tuned on the Hock–Schittkowski, CUTEst, COPS and PGLib sets, unless the paper is named."""

    cold_start = Manner(1e-2, 0.1, 10.0)
    warm_start = Manner(1e-6, 1e-7)
    feasible_restart = Manner(1e-4, 1e-3, may_probe=False)
    restart = Manner(1e-4, 0.1)
    fit_accuracy: float = 1e-6  # Of the first multipliers.
    largest_fit: float = 1e3  # Of those, weighted, over the objective's whole change.

    mu_fall: float = 0.1  # The paper's, after (19).
    solved: float = 5.0  # Times μ, for the error at which it falls. Also the paper's.
    mu_lead: float = 1e-3  # μ may be this share of the residuals.
    least_fall: float = 0.7  # Of μ, by a probe.
    fastest_fall: float = 1e-4
    near_path: float = 1e-3  # An error, over the objective's unit.
    short_step: float = 0.1
    jammed_steps: int = 3  # Short ones in a row.
    # A shorter affine step says nothing of the second-order term: at first, and once steps curve.
    least_probe: tuple[float, float] = 0.02, 0.1
    least_penalty: float = 1e4  # r in (10), over the objective's unit.
    penalty_lead: float = 1e3  # r over the multipliers. The violation shrinks by |y| / r.
    short_chain: int = 10  # Both grow with the square of the constraints beyond this many.
    boundary_share: float = 0.99  # τ in (12). It tends to 1 with μ.
    shifts: ShiftRule = _SHIFTS
    typical_shift: float = 1e-3  # Of the objective's unit.

    accuracy: float = 1e-8  # Of a solve, relative to the errors.
    failed_solve: float = 1e4  # Times that accuracy.
    # The static regularization of the variables and of the equalities, on a problem scaled to 1.
    static: tuple[float, float] = 1e-8, 1e-11
    pivoted: tuple[float, float] = 1e-14, 1e-14
    always_pivoted: int = 200  # Up to this order, pivoting costs less than an iteration's Python.
    pivot_thresholds: tuple[float, float] = 1e-2, 1e-6  # Up to that order, and beyond it.
    most_failures: int = 3  # Of static pivots in one solve, before 2×2 ones take over.

    small_step: float = 1e-9  # Relative to x.
    most_corrections: int = 3
    shortest_corrected: float = 0.2  # Below this length, a plain Newton step is tried instead.
    most_creeps: int = 16  # The bounds cut many steps short before they let go.


@dataclass(frozen=True)
class RestorationParameters:
    # The sum of the products over θ²: at first, once steps have been slow, and at least.
    first_share: float = 10.0
    slow_share: float = 0.1
    least_share: float = 1e-4
    slow_step: float = 0.97  # Of θ, after a step.
    shortest: float = 1e-6
    accuracy: float = 1e-4
    # By how much more than an active-set method's restoration it must lower θ.
    quick_gain: float = 1e3
    slow_gain: float = 2.0
    shared_gain: float = 5.0  # A restart of the barrier is costly.


RESTORATION = RestorationParameters()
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
