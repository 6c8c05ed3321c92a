"""Bryson and Denham's problem: reverse a unit speed with the least effort, within a distance.

The optimum meets the limit at the time 3 LIMIT and rests there, and its cost is 4 / (9 LIMIT). The
control has a kink at each end of that rest, which the refined mesh closes in on.
"""

import numpy as np

from karush.multistage import Collocation, Model, refine

LIMIT = 0.11


def model(stages: int) -> Model:
    return Model(
        states=2,  # The position and the speed.
        controls=1,  # The acceleration.
        stages=stages,
        final_time=1.0,
        dynamics=lambda s: [s.x[1], s.u[0]],
        running_cost=lambda s: s.u[0] ** 2 / 2,
        initial_state=[0, 1],
        final_state=[0, -1],
        state_bounds=(None, [LIMIT, None]),
    )


def exact_states(times: np.ndarray) -> np.ndarray:
    left = np.maximum(1 - np.minimum(times, 1 - times) / (3 * LIMIT), 0)
    return np.c_[LIMIT * (1 - left**3), np.sign(0.5 - times) * left**2]


def main() -> None:
    refined = refine(Collocation(model(8), controls="quadratic"), 1e-5)
    for mesh in refined.history:
        print(f"{mesh.stages[0]:3} stages: cost {mesh.objective:.8f}, off by {mesh.error:.1e}")
    print(f"     exact: cost {4 / (9 * LIMIT):.8f}")
    times = np.linspace(0, 1, 5001)
    true = np.abs(refined.trajectory.state_at(times) - exact_states(times)).max(axis=0)
    estimated = refined.errors[0].states.max(axis=0)
    for name, guess, value in zip(("position", "speed"), estimated, true, strict=True):
        print(f"the {name} is off by an estimated {guess:.1e}, and truly by {value:.1e}")


if __name__ == "__main__":
    main()
