"""Optimal control and estimation over stages, as sparse NLPs."""

from karush.multistage.collocation import Collocation
from karush.multistage.model import Model
from karush.multistage.parts import Boundary, Free, Link, Path, Residuals
from karush.multistage.phases import Phases
from karush.multistage.real_time import Feedback, RealTimeIteration
from karush.multistage.refinement import Refinement, refine
from karush.multistage.shooting import MultipleShooting
from karush.multistage.stage import Stage
from karush.multistage.trajectory import ErrorEstimate, Trajectory

__all__ = [
    "Boundary",
    "Collocation",
    "ErrorEstimate",
    "Feedback",
    "Free",
    "Link",
    "Model",
    "MultipleShooting",
    "Path",
    "Phases",
    "RealTimeIteration",
    "Refinement",
    "Residuals",
    "Stage",
    "Trajectory",
    "refine",
]
