"""Projected L-BFGS's options, and its fixed parameters."""

from dataclasses import dataclass

from karush.solving.options import store_checked, whole_number

MOST_PAIRS = 100


@dataclass(frozen=True)
class ProjectedLBFGSParameters:
    """Chosen on `benchmarks/bounds_only.py` and on Rosenbrock's and other chained functions."""

    least_curvature: float = 1e-10  # The share of s'y that cancellation or the bounds must leave.
    most_softening: float = 100.0  # The factor by which one update may raise an entry of D.
    straight: float = 0.95  # Of the linear model's fall. On a parabola, Wolfe's constant of 0.9.
    growth: float = 4.0  # On a step along which f falls that straight.
    longest: float = 1e3  # A move, relative to x.
    window: float = 0.05  # The share of the iterations between two marks of the approach.
    close: float = 10.0  # Times the accuracy, for the distance that is left.
    least_patience: int = 20  # Tiny moves with no smaller error, for a stall.
    patience_share: float = 0.1  # Of the iterations so far, if that is more.


PARAMETERS = ProjectedLBFGSParameters()


@dataclass(frozen=True)
class ProjectedLBFGSOptions:
    """The options of `method="projected-lbfgs"`, which docs/projected-lbfgs.md describes."""

    memory: int = 10

    def __post_init__(self) -> None:
        store_checked(self, whole_number, "memory", least=1, most=MOST_PAIRS)
