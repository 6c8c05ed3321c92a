"""Where a model's unknowns and constraints lie in an NLP."""

from typing import Any

import numpy as np

from karush.model.pattern import Keys
from karush.multistage.assembly import Assembly
from karush.multistage.curves import Curve, steps
from karush.multistage.model import Model
from karush.multistage.stage import Stage
from karush.multistage.trajectory import Trajectory
from karush.multistage.unknowns import Clock, Event, Unknowns, joined
from karush_kernels.compiler import Floats


class Layout:
    """Adds a model to an assembly, and keeps index arrays with a row for each node or stage.

    A node's variables are its state, its copy of the shared unknowns (the parameters, and then the
    clock's), and its control. The constraints are continuity, equal copies and the end states.
    """

    def __init__(self, assembly: Assembly, model: Model, start: Event, state_guess: Floats) -> None:
        self.assembly, self.model = assembly, model
        self._clock = Clock(start, model._end)
        self.stages = np.arange(model._stages)
        self._data = assembly.add_data(model._data.vector)
        self._add_variables(model._states._replace(guess=state_guess))
        self.continuity = assembly.add_equalities(self.states[1:])
        assembly.add_linear(self.continuity, self.states[1:], -1.0)
        copies = assembly.add_equalities(self._shared[1:])
        assembly.add_linear(copies, self._shared[:-1], 1.0)
        assembly.add_linear(copies, self._shared[1:], -1.0)
        self.staged_rows = [self.continuity, copies]
        self.staged_columns = [self.states, self.controls]
        self.initial_entries, self.initial_rows = self._fix_end("initial_state", 0)
        self._fix_end("final_state", -1)

    def _add_variables(self, states: Unknowns) -> None:
        model = self.model
        shared = joined([self.model._parameters, self._clock.unknowns])
        self._first_time = model._nx + len(model._parameters.guess)
        self._carried = carried = model._nx + len(shared.guess)
        nodes, width = model._stages + 1, carried + model._controls.guess.shape[1]
        grid = np.empty((len(states), nodes, width))
        for table, *parts in zip(grid, states, shared, model._controls, strict=True):
            table[:, : model._nx], table[:, model._nx : carried], table[:-1, carried:] = parts
        in_use = grid.reshape(len(states), -1)[:, : model._stages * width + carried]
        first = self.assembly.add_variables(Unknowns(*in_use))
        self._table = table = first + np.arange(nodes * width).reshape(nodes, width)
        self.states, self._shared = table[:, : model._nx], table[:, model._nx : carried]
        self.times, self.controls = table[:, self._first_time : carried], table[:-1, carried:]

    def _fix_end(self, name: str, node: int) -> tuple[Keys, Keys]:
        """Fix an end state by constraints, so that it is a parameter. Returns entries and rows."""
        data, assembly = self.model._data, self.assembly
        entries = np.flatnonzero(data.given[name])
        rows = assembly.add_equalities(self.states[node, entries])
        assembly.add_linear(rows, self.states[node, entries], 1.0)
        assembly.add_linear(rows, self._data.start + data.places[name][entries], -1.0, of_data=True)
        return entries, rows

    def columns_at(self, nodes: Keys) -> Keys:
        """The variables of some stages, or of the last node, with a column for each."""
        is_last = nodes[-1] == len(self.stages)
        return self._table[nodes, : self._carried if is_last else None].T.copy()

    def stage(self, unknowns: Any, nodes: Keys, data: Floats) -> Stage:
        """The `Stage` of some points, from a column of its node's variables for each."""
        model = self.model
        start, duration = self._clock.span(unknowns[self._first_time : self._carried])
        k = model._stage_numbers[nodes]
        fields = model._data.fields(data[self._data], k)
        if nodes[-1] < model._stages:
            fields.update(u=unknowns[self._carried :], dt=duration * model._shares[nodes])
        x, p = unknowns[: model._nx], unknowns[model._nx : self._first_time]
        t = start + duration * model._grid[nodes]
        return Stage(x=x, p=p, t=t, T=start + duration, k=k, **fields)

    def all_stages(self, x: Floats, data: Floats) -> Stage:
        return self.stage(x[self.columns_at(self.stages)], self.stages, data)

    def control_curve(self, x: Floats) -> Curve:
        return steps(self.model._grid, x[self.controls])

    def place_controls(self, x: Floats, curve: Curve) -> None:
        """Set the controls in x to those of a curve."""
        x[self.controls] = curve(self.model._grid[:-1] + self.model._shares / 2)

    def trajectory(self, x: Floats) -> Trajectory:
        start, duration = self._clock.span(x[self.times[0]])
        parameters = x[self._table[0, self.model._nx : self._first_time]]
        times = start + duration * self.model._grid
        return Trajectory(times, x[self.states], x[self.controls], parameters)
