"""The rocket car of Rose's thesis (§7.3.1): cover 42 m in the least time, and arrive at 1 m/s."""

import karush
from karush.multistage import Free, Model, MultipleShooting


def rocket_car(stages: int) -> Model:
    return Model(
        states=2,  # Position and velocity.
        controls=1,  # Acceleration.
        stages=stages,
        dynamics=lambda s: [s.x[1], s.u[0]],
        final_time=Free(10.0, lower=1.0),
        terminal_cost=lambda s: s.T,
        initial_state=[0, 0],
        final_state=[42, 1],
        control_bounds=(-1, 1),
    )


def least_time(stages: int) -> float:
    shooting = MultipleShooting(rocket_car(stages))
    result = karush.solve_nlp(shooting.nlp)
    if not result.success:
        raise RuntimeError(result.message)
    return shooting.trajectory(result).final_time


if __name__ == "__main__":
    for stages in 2, 6, 10, 30:
        print(f"{stages:2} stages: T = {least_time(stages):.5f}")
