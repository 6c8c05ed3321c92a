"""What a model's functions are given, and how what they return is read."""

from typing import Any

import numpy as np

from karush.model.arguments import check_callable
from karush.model.nlp import Function
from karush.nlp import deadline

FIELDS = "x", "u", "p", "t", "dt", "T", "k"


class Stage:
    """The argument of a model's functions, which holds many points at once.

    Each attribute is a read-only array whose last axis runs over the points. So `s.x[0]` is a
    vector, `position, speed = s.x` and `A @ s.x` work as written, and a sum over the states needs
    `axis=0`. If the model has `vectorized=False`, there is one point and no such axis.

    Each name in the model's `data` is an attribute too, and so is this stage's row of each array in
    its `stage_data`.

    Attributes
    ----------
    x : ndarray
        The state.
    u : ndarray
        The control. The last node has none.
    p : ndarray
        The model's free parameters.
    t : ndarray
        The time.
    dt : ndarray
        The stage's length. The last node has none.
    T : ndarray
        The final time of this phase.
    k : ndarray
        The stage's number within its phase.

    Notes
    -----
    A function that mixes its points, as `np.sum(s.x**2)`, `np.diff(s.u)` and `s.t[0]` do, is
    refused if a test near the guess shows it. An `integrator` may mix them by 1e-3 of its value, as
    one with adaptive steps does.

    Examples
    --------
    You can make a stage yourself, to try a function on three points.

    >>> import numpy as np
    >>> from karush.multistage import Stage
    >>> def energy(s):
    ...     height, speed = s.x
    ...     return 10 * height + speed**2 / 2
    >>> energy(Stage(x=np.array([[5.0, 3.2, 0.0], [0.0, 6.0, 10.0]])))
    array([50., 50., 50.])
    """

    def __init__(self, **fields: Any) -> None:
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        self.__dict__ = fields

    def replace(self, **changes: Any) -> "Stage":
        """Copy the stage with other values, as an integrator does to call the dynamics.

        Parameters
        ----------
        **changes : array_like
            The new attributes, such as `x` and `t`.

        Returns
        -------
        Stage
        """
        stage = object.__new__(Stage)
        stage.__dict__ = fields = self.__dict__.copy()
        for name, value in changes.items():
            view = np.asarray(value).view()
            view.setflags(write=False)
            fields[name] = view if view.ndim else view[()]
        return stage

    def __getattr__(self, name: str) -> Any:
        owner = "the last node" if name in ("u", "dt") else "this stage"
        raise AttributeError(f"{owner} has no {name!r}, only {', '.join(self.__dict__)}")

    def __repr__(self) -> str:
        return f"Stage({', '.join(self.__dict__)})"


def _one_point(stage: Stage, j: int) -> Stage:
    # Data that all points share have a last axis of length 1.
    return Stage(**{name: a[..., j % a.shape[-1]][()] for name, a in vars(stage).items()})


def _are_plain(rows: list[Any], shape: tuple[int, ...], dtype: Any) -> bool:
    for row in rows:
        if type(row) is not np.ndarray or row.shape != shape or row.dtype is not dtype:
            return False
    return True


def _from_casadi(value: Any, points: tuple[int, ...]) -> Any:
    """CasADi's matrix as an array. It has a column for each point, or else it is one vector."""
    if (kind := type(value).__name__) not in ("DM", "SX"):
        return value
    array = value.full() if kind == "DM" else np.empty(value.shape, object)
    for index in np.ndindex(array.shape) if kind == "SX" else ():
        array[index] = value[index]
    if array.size == 1:
        return array.reshape(())
    return array if array.shape[1:] == points or min(array.shape) > 1 else array.ravel()


class StageFunction:
    """A user's function, as one that returns a row for each value and a column for each point.

    Only a constraint has no `size`.
    """

    def __init__(self, function: Function, name: str, vectorized: bool, size: int | None) -> None:
        check_callable(function, name)
        self.name, self._function, self._vectorized, self._size = name, function, vectorized, size
        self._is_constraint = size is None
        self._has_run = False

    def __call__(self, *stages: Stage) -> Any:
        """The values at these stages. The first call settles their number, if that is unknown."""
        x = stages[0].x
        if self._vectorized:
            return self._read(self._at_once(stages), x.shape[1:], x.dtype)
        columns = [self._read(self._at_one(stages, j), (), x.dtype) for j in range(x.shape[1])]
        return np.stack(columns, axis=1)

    def _at_one(self, stages: tuple[Stage, ...], j: int) -> Any:
        deadline.check()
        return self._function(*(_one_point(stage, j) for stage in stages))

    def _at_once(self, stages: tuple[Stage, ...]) -> Any:
        deadline.check()
        try:
            value = self._function(*stages)
        except (ValueError, TypeError, IndexError) as error:
            if not self._has_run:
                error.add_note(
                    f"{self.name} is called for many points at once, along the last axis: x has "
                    f"the shape {stages[0].x.shape}. For one point a call, give the model "
                    "vectorized=False."
                )
            raise
        self._has_run = True
        return value

    def _read(self, value: Any, points: tuple[int, ...], dtype: Any) -> Any:
        rows = value if type(value) is list else [value]
        if len(rows) == self._size and _are_plain(rows, points, dtype):
            return np.array(rows)
        value = _from_casadi(value, points)
        is_list = isinstance(value, list | tuple) or np.ndim(value) > len(points)
        rows = value if is_list else [value]
        found = np.empty((len(rows), *points), dtype)
        for i, row in enumerate(rows):
            array = np.asarray(_from_casadi(row, points))
            if array.dtype.kind not in "biuf" + dtype.kind:
                raise ValueError(f"{self.name} must return real numbers, but gave {row!r:.60}")
            if array.dtype.kind == "b" and self._is_constraint:
                raise ValueError(
                    f"{self.name} must return numbers, not a comparison: a <= b is a - b, upper=0"
                )
            if array.shape not in ((), (1,), points, (1, *points)):
                raise ValueError(
                    f"{self.name} gave a value of the shape {array.shape}, but each must be a "
                    f"number{f' or have the shape {points}, like x[0]' if points else ''}"
                )
            found[i] = array.reshape(-1) if points else array.item()
        self._size = self._size or len(found)
        if len(found) != self._size or len(found) == 0:
            needed = self._size or "at least 1"
            raise ValueError(f"{self.name} gave {len(found)} values a point, but needs {needed}")
        return found
