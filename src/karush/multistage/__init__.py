"""Optimal control and estimation over stages, as sparse NLPs."""

from karush.multistage.model import Model, Trajectory
from karush.multistage.parts import Boundary, Free, Path
from karush.multistage.shooting import MultipleShooting
from karush.multistage.stage import Stage

__all__ = ["Boundary", "Free", "Model", "MultipleShooting", "Path", "Stage", "Trajectory"]
