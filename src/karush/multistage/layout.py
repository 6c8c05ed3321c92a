"""Where a model's unknowns and rows lie in its multiple-shooting NLP."""

import numpy as np

from karush.model.pattern import Keys
from karush.multistage.model import Model
from karush.multistage.terms import Links
from karush_kernels.compiler import Floats


class Layout:
    """Index arrays with a row for each node or stage.

    A node's variables are its state, its copy of the shared unknowns, and its control. The rows
    are continuity, the copies' equality, the end states, and then those that are added.
    """

    def __init__(self, model: Model) -> None:
        stages, nx, shared = model._stages, model._nx, len(model._constants.guess)
        self._carried = carried = nx + shared
        width = carried + model._controls.guess.shape[1]
        self._table = table = np.arange((stages + 1) * width).reshape(stages + 1, width)
        self.states, self.constants = table[:, :nx], table[:, nx:carried]
        self.controls, n = table[:-1, carried:], stages * width + carried
        self.node_of = np.arange(n) // width
        unknowns = np.empty((4, n))
        for vector, *parts in zip(
            unknowns, model._states, model._constants, model._controls, strict=True
        ):
            vector[self.states], vector[self.constants], vector[self.controls] = parts
        guess, self.lb, self.ub, self.scale = unknowns
        self.guess = np.clip(guess, self.lb, self.ub)

        self.l, self.u = np.zeros(0), np.zeros(0)
        self.staged_rows: list[Keys] = []
        self._links: list[tuple[Keys, Keys, Floats]] = []
        self.continuity = self._add_equalities(stages, nx)
        self.link(self.continuity, self.states[1:], -1.0)
        copies = self._add_equalities(stages, shared)
        self.link(copies, self.constants[:-1], 1.0)
        self.link(copies, self.constants[1:], -1.0)
        self.initial_entries, self.initial_rows = self._fix_end(model, "initial_state", 0)
        self._fix_end(model, "final_state", -1)

    def _fix_end(self, model: Model, name: str, node: int) -> tuple[Keys, Keys]:
        """By rows and not by bounds, so that the state is one of the NLP's parameters."""
        entries = np.flatnonzero(model._data.given[name])
        rows = self._add_equalities(len(entries))
        self.link(rows, self.states[node, entries], 1.0)
        self.link(rows, len(self.guess) + model._data.places[name][entries], -1.0)
        return entries, rows

    def _add_equalities(self, *shape: int) -> Keys:
        return self.add_rows(np.zeros(shape), np.zeros(shape))

    def add_rows(self, lower: Floats, upper: Floats) -> Keys:
        """Limits with two axes have a row for each stage."""
        rows = len(self.l) + np.arange(lower.size).reshape(lower.shape)
        self.l, self.u = np.append(self.l, lower), np.append(self.u, upper)
        if rows.ndim == 2:
            self.staged_rows.append(rows)
        return rows

    def link(self, rows: Keys, columns: Keys, coefficient: float) -> None:
        self._links.append((rows.ravel(), columns.ravel(), np.full(rows.size, coefficient)))

    def links(self) -> Links:
        return Links(*map(np.concatenate, zip(*self._links, strict=True)))

    def columns_at(self, nodes: Keys) -> Keys:
        """The variables of some stages, or of the last node, with a column for each."""
        is_last = nodes[-1] == len(self.controls)
        return self._table[nodes, : self._carried if is_last else None].T.copy()
