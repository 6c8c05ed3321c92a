"""Controls that vary within a stage, and are continuous from one stage to the next."""

import numpy as np

from karush.model.pattern import Keys
from karush.multistage.assembly import Assembly
from karush.multistage.calls import Argument
from karush.multistage.curves import Curve, lines, parabolas
from karush.multistage.layout import Layout
from karush.multistage.model import Model
from karush.multistage.unknowns import Event, Unknowns
from karush_kernels.compiler import Floats


class Variables(Argument):
    """An argument that is a plain array of variables. `nodes` has a row of them for each stage."""

    def columns(self) -> Keys:
        return self.nodes.T


class VaryingLayout(Layout):
    """A layout with a control at the last node too, and for parabolas in each stage's middle."""

    def __init__(
        self, assembly: Assembly, model: Model, start: Event, state_guess: Floats, degree: int
    ) -> None:
        super().__init__(assembly, model, start, state_guess)
        self._keep_to_the_stage_before()
        own = np.array(model._controls)
        self.node_controls = np.vstack([self.controls, self._add_controls(own[:, -1:])])
        self.middle_controls = self._add_controls(own) if degree == 2 else None
        self.staged_columns = [self.states, self.node_controls]
        if self.middle_controls is not None:
            self.staged_columns.append(self.middle_controls)

    def _add_controls(self, table: Floats) -> Keys:
        first = self.assembly.add_variables(Unknowns(*table.reshape(len(table), -1)))
        return first + np.arange(table[0].size).reshape(table[0].shape)

    def _keep_to_the_stage_before(self) -> None:
        """A node's control ends one stage and begins the next, so it takes the bounds of both."""
        own, variables, inner = self.model._controls, self.assembly.variables, self.controls[1:]
        lower = np.maximum(own.lower[:-1], own.lower[1:])
        upper = np.minimum(own.upper[:-1], own.upper[1:])
        for k, i in np.argwhere(lower > upper)[:1]:
            raise ValueError(
                f"control_bounds make control {i} jump between the stages {k} and {k + 1}, but "
                "controls that vary are continuous. Begin a new phase there"
            )
        variables.lower[inner], variables.upper[inner] = lower, upper
        variables.guess[inner] = np.clip(variables.guess[inner], lower, upper)

    def later_arguments(self, stages: Keys, with_middle: bool = True) -> list[Argument]:
        """The state and the control at these stages' ends, and any control in their middles."""
        tables = [self.states[stages + 1], self.node_controls[stages + 1]]
        if with_middle and self.middle_controls is not None:
            tables.append(self.middle_controls[stages])
        return [Variables(self, table, True) for table in tables]

    def control_curve(self, x: Floats) -> Curve:
        grid, own = self.model._grid, self.model._controls
        if self.middle_controls is None:
            return lines(grid, x[self.node_controls])
        curve = parabolas(grid, x[self.node_controls], x[self.middle_controls])
        return curve._replace(bounds=(own.lower, own.upper))

    def place_controls(self, x: Floats, curve: Curve) -> None:
        grid = self.model._grid
        x[self.node_controls] = curve(grid)
        if self.middle_controls is not None:
            x[self.middle_controls] = curve((grid[:-1] + grid[1:]) / 2)
