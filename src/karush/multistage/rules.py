"""Rules of integration, across all stages at once.

Each gives the state's change over a stage, and below it the integral of any running cost. The
change has less rounding than the new state, and so have its differences.
"""

from typing import Any

import numpy as np

from karush.multistage.stage import Stage, StageFunction


class Rule:
    def __init__(self, dynamics: StageFunction, cost: StageFunction | None) -> None:
        self._dynamics, self._cost = dynamics, cost
        self.name = dynamics.name if cost is None else f"{dynamics.name} or {cost.name}"

    def _rate(self, stage: Stage) -> Any:
        rate = self._dynamics(stage)
        return rate if self._cost is None else np.concatenate([rate, self._cost(stage)])


class RungeKutta(Rule):
    """The classical method of fourth order."""

    def __init__(self, dynamics: StageFunction, cost: StageFunction | None, substeps: int) -> None:
        super().__init__(dynamics, cost)
        self._substeps = substeps

    def __call__(self, start: Stage) -> Any:
        x, h, n = start.x, start.dt / self._substeps, len(start.x)
        half, sixth = h / 2, h / 6
        stage, change = start, None
        for substep in range(self._substeps):
            if change is not None:
                stage = start.replace(x=x + change[:n], t=start.t + substep * h)
            middle = stage.t + half
            k1 = self._rate(stage)
            k2 = self._rate(stage.replace(x=stage.x + half * k1[:n], t=middle))
            k3 = self._rate(stage.replace(x=stage.x + half * k2[:n], t=middle))
            k4 = self._rate(stage.replace(x=stage.x + h * k3[:n], t=middle + half))
            step = sixth * (k1 + 2 * (k2 + k3) + k4)
            change = step if change is None else change + step
        return change


class HermiteSimpson(Rule):
    """Simpson's rule, along the cubic that has the states and their rates at a stage's ends."""

    def __call__(self, start: Stage, *later: Any) -> Any:
        first, middle, last = self.along(start, *later)
        return start.dt / 6 * (first + 4 * self._rate(middle) + last)

    def along(self, start: Stage, end_state: Any, *controls: Any) -> tuple[Any, Stage, Any]:
        """The rates at the start, the `Stage` in the middle, and the rates at the end.

        `controls` are those at the end and in the middle, as far as they are unknowns.
        """
        h, n = start.dt, len(start.x)
        first, last = self._rate(start), self._rate(stage_end(start, end_state, *controls[:1]))
        halfway = (start.x + end_state) / 2 + h / 8 * (first[:n] - last[:n])
        middle = start.replace(x=halfway, t=start.t + h / 2)
        if controls:
            middle = middle.replace(u=controls[1] if controls[1:] else (start.u + controls[0]) / 2)
        return first, middle, last


def stage_end(start: Stage, state: Any, control: Any = None) -> Stage:
    """The end of a stage, which keeps that stage's number and data."""
    end = start.replace(x=state, t=start.t + start.dt)
    return end if control is None else end.replace(u=control)
