"""Swing up a pendulum on a cart by the real-time iteration, which solves one QP a step."""

import numpy as np

import karush
from karush.multistage import Model, MultipleShooting, Path, RealTimeIteration, Residuals

STAGES, PERIOD = 40, 0.05
HANGING = np.array([0.0, np.pi, 0.0, 0.0])  # The position, the angle from upright, and their rates.
WEIGHTS = np.array([20, 20, 0.2, 0.2, 0.04])  # On the state, and then on the force.
MOST_FORCE, TRACK, OVERRUN = 25.0, 2.0, 1e3  # The last is the cost of a metre past the track's end.


def rates(state, force, library=np):
    sine, cosine = library.sin(state[1]), library.cos(state[1])
    push = (force + 0.1 * sine * (0.8 * state[3] ** 2 - 9.81 * cosine)) / (1 + 0.1 * sine**2)
    return [state[2], state[3], push, (9.81 * sine - cosine * push) / 0.8]


def plant(state, force, library=np, join=np.array):
    """The state one period later."""
    a = join(rates(state, force, library))
    b = join(rates(state + PERIOD / 2 * a, force, library))
    c = join(rates(state + PERIOD / 2 * b, force, library))
    return state + PERIOD / 6 * (a + 2 * (b + c) + join(rates(state + PERIOD * c, force, library)))


def cart_pole() -> Model:
    return Model(
        states=4,
        controls=1,
        stages=STAGES,
        final_time=STAGES * PERIOD,
        dynamics=lambda s: rates(s.x, s.u[0]),
        stage_cost=Residuals(lambda s: [*s.x, s.u[0]], WEIGHTS),
        terminal_cost=Residuals(lambda s: s.x, WEIGHTS[:4]),
        initial_state=HANGING,
        control_bounds=(-MOST_FORCE, MOST_FORCE),
        constraints=[Path(lambda s: s.x[0], lower=-TRACK, upper=TRACK, soft=OVERRUN)],
    )


def controller(differences: str = "central") -> RealTimeIteration:
    """The first plan is solved to the end, before the loop starts."""
    shooting = MultipleShooting(cart_pole(), differences=differences)
    return RealTimeIteration(shooting, karush.solve_nlp(shooting.nlp))


def closed_loop(control, steps: int = 60, noise: float = 0.01, seed: int = 0):
    """The last state, and the sum of the stage costs."""
    state, cost, rng = HANGING, 0.0, np.random.default_rng(seed)
    for _ in range(steps):
        force = control(state)
        cost += WEIGHTS @ np.append(state, force) ** 2 / 2
        cost += OVERRUN * max(abs(state[0]) - TRACK, 0.0)
        state = plant(state, force) + noise * rng.standard_normal(4)
    return state, cost


if __name__ == "__main__":
    iteration = controller()
    state, cost = closed_loop(lambda state: iteration.step(state).control[0])
    print(f"After 3 s the angle is {state[1]:.3f} rad, at a cost of {cost:.1f}.")
