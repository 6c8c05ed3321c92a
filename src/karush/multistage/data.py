"""A model's fixed data, as the one vector that an NLP has for parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from karush.model.arguments import finite_array
from karush.model.pattern import Keys
from karush.multistage.arguments import end_state
from karush.multistage.stage import FIELDS
from karush_kernels.compiler import Floats

END_STATES = "initial_state", "final_state"


class ModelData:
    """The named arrays in one `vector`. `given` says which entries of each end state are fixed."""

    def __init__(self, ends: tuple[Any, Any], states: int, stages: int, common: Any, staged: Any):
        self.given: dict[str, Any] = {}
        self._arrays = {}
        for name, value in zip(END_STATES, ends, strict=True):
            self._arrays[name], self.given[name] = end_state(value, name, states)
        self._common, self._staged = self._add(common, "data"), self._add(staged, "stage_data")
        for name in self._staged:
            if (shape := self._arrays[name].shape)[:1] not in ((stages,), (stages + 1,)):
                raise ValueError(
                    f"stage_data[{name!r}] has the shape {shape}, but needs a row for each of "
                    f"{stages} stages or {stages + 1} nodes"
                )
        self.places: dict[str, Keys] = {}
        first = 0
        for name, array in self._arrays.items():
            self.places[name] = first + np.arange(array.size).reshape(array.shape)
            first += array.size
        self.vector = np.concatenate([array.ravel() for array in self._arrays.values()])

    def _add(self, entries: Any, argument: str) -> list[str]:
        if entries is None:
            return []
        if not isinstance(entries, Mapping):
            raise ValueError(f"{argument} must be a dict of names and arrays")
        for name, value in entries.items():
            if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
                raise ValueError(f"{argument} has the key {name!r}, which is no attribute's name")
            if name in (*FIELDS, "replace", "self", *self._arrays):
                raise ValueError(f"{argument} has the name {name!r}, which is taken")
            self._arrays[name] = finite_array(value, f"{argument}[{name!r}]")
        return list(entries)

    def checked_end(self, name: str, value: Any, argument: str) -> Floats:
        array, given = end_state(value, argument, len(self.given[name]))
        if (given != self.given[name]).any():
            fixed = np.flatnonzero(self.given[name]).tolist()
            raise ValueError(f"{argument} must give just the entries the model fixes: {fixed}")
        return array

    def pack(self, changes: Mapping[str, Any], present: Floats | None = None) -> Floats:
        vector = (self.vector if present is None else present).copy()
        for name, value in changes.items():
            if (places := self.places.get(name)) is None:
                raise ValueError(f"the model has no data {name!r}, only {', '.join(self.places)}")
            if name in END_STATES:
                array = self.checked_end(name, value, name)
            elif (array := finite_array(value, name)).shape != places.shape:
                raise ValueError(f"{name} has the shape {array.shape}, but needs {places.shape}")
            vector[places] = array
        return vector

    def fields(self, vector: Floats, nodes: Keys) -> dict[str, Floats]:
        """The data at these nodes, which run along the last axis."""
        fields = {name: vector[self.places[name][..., None]] for name in self._common}
        for name in self._staged:
            if len(places := self.places[name]) > nodes[-1]:
                fields[name] = np.moveaxis(vector[places], 0, -1).take(nodes, axis=-1)
        return fields
