"""Reduced SQP's options, and its fixed parameters."""

from dataclasses import dataclass

from karush.solving.options import flag, one_of, share, store_checked, whole_number
from karush_kernels.qp.null_space.reduced_model import IDENTITY, INVERSE, ORTHOGONAL

RANGE_SPACES = {"identity": IDENTITY, "orthogonal": ORTHOGONAL, "inverse": INVERSE}


@dataclass(frozen=True)
class ReducedSQPParameters:
    """Tuned on the Hock–Schittkowski and CUTEst sets, unless a source is named."""

    releases: int = 5  # Before a QP's early end, as in the report's runs.
    prices: tuple[float, float] = 1e2, 1e6  # A slack's first and last, over the objective's scale.
    drift: float = 16.0  # A constraint is scaled again once its size has changed by this factor.
    recomputed_order: int = 20  # Up to this, R is cheaper to compute from H than to correct.
    R_error: float = 0.1  # What may stay in a carried R.
    R_corrections: int = 20  # The most for each new Jacobian.
    first_room: int = 100  # For R, while it only serves to keep the bounds.
    memory: int = 12  # Steps, past the cap on R.
    target_shares: tuple[float, ...] = 1.0, 0.25, 0.05  # Tried in turn until the step descends.
    negligible_move: float = 1e-3  # Along Z, squared, as a share of that along Y.
    short_step: float = 0.05  # After one this short, H is too flat, whatever the gradients say.
    self_scaling: tuple[float, float] = 0.8, 2.0  # The true curvature over R's, with no scaling.
    damping: float = 0.2  # Powell's share of R's curvature, for one that is not positive.
    longest_step: float = 2.0  # Relative to x.
    ceiling: float = 10.0  # On the violation, as the merit may fall without end far from feasible.
    refinements: int = 2  # Of a step's length, for (2.2.15).
    penalty_margin: float = 2.0  # Over Lemma 2.2.1's, which may only cancel the multipliers' term.
    creep: tuple[int, float] = 10, 0.5  # So many steps in a row, each below this length.


PARAMETERS = ReducedSQPParameters()


@dataclass(frozen=True)
class ReducedSQPOptions:
    """The options of `method="reduced-sqp"`, which docs/reduced-sqp.md describes."""

    range_space: str = "orthogonal"
    max_superbasics: int = 1000
    recent: int = 50
    self_scaling: bool = True
    early_termination: bool = False
    line_search_tolerance: float = 0.9

    def __post_init__(self) -> None:
        one_of(self.range_space, "range_space", RANGE_SPACES)
        store_checked(self, whole_number, "max_superbasics", least=2, most=10**6)
        store_checked(self, whole_number, "recent", most=10**6)
        store_checked(self, flag, "self_scaling", "early_termination")
        store_checked(self, share, "line_search_tolerance")
