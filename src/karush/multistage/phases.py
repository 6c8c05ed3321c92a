"""Several models that follow each other in time, and what joins them."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from karush.model.pattern import Keys
from karush.multistage.arguments import check_limited
from karush.multistage.model import Constraint, Model
from karush.multistage.parts import Gapped, Link
from karush.multistage.stage import StageFunction
from karush.multistage.unknowns import Event, Unknowns, guess_of
from karush_kernels.compiler import Floats


class Phase(NamedTuple):
    """A model in its place. `continuous` and `condition` join it to the phase before."""

    name: str
    model: Model
    start: Event
    state_guess: Floats
    continuous: Keys
    condition: Constraint | None


class Phases:
    """Models that follow each other in time, and whose costs add up.

    The first begins at time 0, and each of the others at the `final_time` of the one before. The
    states are continuous unless a `Link` says otherwise, and the controls may always jump. Both
    `MultipleShooting` and `Collocation` take this in place of a model.

    Parameters
    ----------
    phases : list of Model and Link
        The models in order. A `Link` may stand between two of them.

    Raises
    ------
    ValueError
        For bad data, naming the entry of the list.

    Notes
    -----
    `final_time`, its bounds, `s.t`, `s.T` and a trajectory's `times` all count from the start of
    the first phase. `s.T` is the end of the function's own phase. `s.k`, `grid` and a `Boundary`'s
    nodes count within the phase.

    Every phase after the first needs a `final_time`, and their values or guesses must rise. A
    duration may shrink to 0, and bounds keep it from going negative, at trial points too. Where
    both ends of a phase are free, the bounds on its end are a linear constraint, which holds to the
    solver's tolerance.

    Examples
    --------
    A car speeds up at 1 m/s², and then brakes at 2 m/s² to stop after 12 m.

    >>> import karush
    >>> from karush.multistage import Collocation, Free, Model, Phases
    >>> def phase(push, guess, **ends):
    ...     dynamics = lambda s: [s.x[1], push]
    ...     return Model(states=2, stages=4, dynamics=dynamics, final_time=Free(guess), **ends)
    >>> drive, brake = phase(1, 3.0, initial_state=[0, 0]), phase(-2, 5.0, final_state=[12, 0])
    >>> collocation = Collocation(Phases([drive, brake]))
    >>> paths = collocation.trajectories(karush.solve_nlp(collocation.nlp))
    >>> [round(path.final_time, 4) for path in paths]
    [4.0, 6.0]
    """

    def __init__(self, phases: Iterable[Model | Link]) -> None:
        if not isinstance(phases, Iterable):
            raise ValueError(f"phases must be a list of Models, not a {type(phases).__name__}")
        entries = _checked_entries(list(phases))
        name, model = entries[0]
        self._phases = [Phase(name, model, 0.0, model._states.guess, np.arange(0), None)]
        link = None
        for name, entry in entries[1:]:
            if isinstance(entry, Link):
                link = name, entry
            else:
                self._phases.append(_following(self._phases[-1], name, entry, link))
                link = None

    def pack(self, *changes: Mapping[str, Gapped]) -> Floats:
        """Gather new end states and data of all phases into the NLP's vector of parameters.

        Parameters
        ----------
        *changes : dict
            One for each model, with the keywords of its `Model.pack`. It may be empty.

        Returns
        -------
        ndarray
            The argument for `NLPSolver.update(parameters=...)`.
        """
        if len(changes) != len(self._phases) or not all(isinstance(c, Mapping) for c in changes):
            raise ValueError(f"pack takes a dict for each of the {len(self._phases)} models")
        pairs = zip(self._phases, changes, strict=True)
        return np.concatenate([phase.model._data.pack(change) for phase, change in pairs])

    def __repr__(self) -> str:
        return f"Phases({[phase.model for phase in self._phases]})"


def _checked_entries(entries: list[Any]) -> list[tuple[str, Any]]:
    if not entries:
        raise ValueError("phases is empty, but needs a Model")
    for i, entry in enumerate(entries):
        if not isinstance(entry, Model | Link):
            raise ValueError(f"phases[{i}] must be a Model or a Link, not a {type(entry).__name__}")
        if isinstance(entry, Link) and (i in (0, len(entries) - 1) or type(entries[i - 1]) is Link):
            raise ValueError(f"phases[{i}] is a Link, so it must stand between two Models")
    return [(f"phases[{i}]", entry) for i, entry in enumerate(entries)]


def _following(before: Phase, name: str, model: Model, named: tuple[str, Link] | None) -> Phase:
    link_name, link = named or (name, Link())
    continuous = _continuous_entries(link.continuous, link_name, before.model._nx, model._nx)
    fixed = before.model._data.given["final_state"], model._data.given["initial_state"]
    for i in continuous[fixed[0][continuous] & fixed[1][continuous]][:1]:
        raise ValueError(
            f"{name}: initial_state[{i}] is fixed by the final_state of {before.name} already. "
            "Make one of them None, or leave the entry out of a Link's continuous"
        )
    condition = None
    if link.function is not None:
        check_limited(link.lower, link.upper, link_name)
        vectorized = before.model._vectorized and model._vectorized
        function = StageFunction(link.function, f"{link_name}: function", vectorized, None)
        condition = Constraint(function, None, link.lower, link.upper)
    elif link.lower is not None or link.upper is not None:
        raise ValueError(f"{link_name} has bounds, but no function")
    guess = model._states.guess
    if not model._has_state_guess:
        guess = model._line_between_ends(continuous, before.state_guess[-1, continuous])
    return Phase(name, model, _start(before, name, model), guess, continuous, condition)


def _continuous_entries(given: Any, name: str, before: int, after: int) -> Keys:
    if given is None:
        if before != after:
            raise ValueError(
                f"{name}: {before} states are followed by {after}, so a Link's continuous must "
                "list those that carry on"
            )
        return np.arange(after)
    entries, stop = list(given) if np.iterable(given) else [given], min(before, after)
    if not all(
        isinstance(i, numbers.Integral) and not isinstance(i, bool) and 0 <= int(i) < stop
        for i in entries
    ):
        raise ValueError(f"{name}: continuous must list states from 0 to {stop - 1}, not {given!r}")
    return np.unique(np.array(entries, np.int64))


def _start(before: Phase, name: str, model: Model) -> Event:
    """The end of the phase before, which cannot come before that phase's own start."""
    start, end = before.model._end, model._end
    if not model._has_final_time:
        raise ValueError(f"{name} needs a final_time, counted from the start of the first phase")
    if guess_of(end) <= guess_of(start):
        raise ValueError(
            f"{name}: final_time is {guess_of(end):g}, but must be later than the "
            f"{guess_of(start):g} of {before.name}. It counts from the start of the first phase"
        )
    if isinstance(start, Unknowns):
        start = start._replace(lower=np.maximum(start.lower, _earliest(before.start)))
    latest = end.upper[0] if isinstance(end, Unknowns) else end
    if latest < _earliest(start):
        raise ValueError(
            f"{name}: final_time is at most {latest:g}, but the phase cannot begin before "
            f"{_earliest(start):g}"
        )
    return start


def _earliest(event: Event) -> float:
    return float(event.lower[0]) if isinstance(event, Unknowns) else event
