"""Problems whose optima in continuous time are known in closed form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from karush.multistage import Free, Model, Path


class Known(NamedTuple):
    model: Model
    objective: float
    states: Callable

    def errors(self, path, result):
        """The true errors of the objective, and of each state over all times."""
        times = np.linspace(path.times[:-1], path.times[1:], 21).ravel()
        states = np.abs(path.state_at(times) - self.states(times)).max(axis=0)
        return abs(result.objective - self.objective), states


def bryson_denham(stages, limit=1 / 9, as_path=False, grid=None):
    """For a limit below 1/6, the position is a cubic up to the time 3 limit, and then rests."""

    def states(t):
        left = np.maximum(1 - np.minimum(t, 1 - t) / (3 * limit), 0)
        return np.c_[limit * (1 - left**3), np.sign(0.5 - t) * left**2]

    model = Model(
        states=2,
        controls=1,
        stages=stages,
        grid=grid,
        final_time=1.0,
        dynamics=lambda s: [s.x[1], s.u[0]],
        running_cost=lambda s: s.u[0] ** 2 / 2,
        initial_state=[0, 1],
        final_state=[0, -1],
        state_bounds=None if as_path else (None, [limit, None]),
        constraints=Path(lambda s: s.x[0], upper=limit) if as_path else None,
    )
    return Known(model, 4 / (9 * limit), states)


def brachistochrone(stages, unit=1.0, as_vector=False, grid=None):
    """The cycloid. The control is the wire's angle, or with `as_vector` its direction."""
    gravity, across, down = 9.81 * unit, 10 * unit, 5 * unit
    turn = brentq(lambda a: down * (a - np.sin(a)) - across * (1 - np.cos(a)), 0.1, 6, xtol=1e-15)
    radius = down / (1 - np.cos(turn))
    rate = np.sqrt(gravity / radius)

    def states(t):
        a = rate * t
        return radius * np.c_[a - np.sin(a), 1 - np.cos(a), 2 * rate * np.sin(a / 2)]

    def slide(s):
        sine, cosine = s.u if as_vector else (np.sin(s.u[0]), np.cos(s.u[0]))
        return [s.x[2] * sine, s.x[2] * cosine, gravity * cosine]

    model = Model(
        states=3,
        controls=2 if as_vector else 1,
        stages=stages,
        grid=grid,
        dynamics=slide,
        final_time=Free(2.0, lower=0.1),
        terminal_cost=lambda s: s.T,
        initial_state=[0, 0, 0],
        final_state=[across, down, None],
        control_bounds=None if as_vector else (-1, np.pi),
        constraints=Path(lambda s: (s.u**2).sum(axis=0), upper=1) if as_vector else None,
        state_guess=np.linspace([0, 0, 0], [across, down, 10 * unit], stages + 1),
        control_guess=0.7,
        state_scale=10 * unit,
    )
    return Known(model, turn / rate, states)


def bang_bang(stages, brake=2.3):
    """From rest to rest over a distance of 1, in the least time."""
    switch = np.sqrt(2 * brake / (1 + brake))
    end = switch * (1 + 1 / brake)

    def states(t):
        early, late = np.c_[t**2 / 2, t], np.c_[1 - brake * (end - t) ** 2 / 2, brake * (end - t)]
        return np.where((t < switch)[:, None], early, late)

    model = Model(
        states=2,
        controls=1,
        stages=stages,
        dynamics=lambda s: [s.x[1], s.u[0]],
        final_time=Free(3.0, lower=0.1),
        terminal_cost=lambda s: s.T,
        initial_state=[0, 0],
        final_state=[1, 0],
        control_bounds=(-brake, 1),
    )
    return Known(model, end, states)
