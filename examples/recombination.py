"""Estimate recombination probabilities from a simulated population, after Rose's thesis (§7.2).

The thesis does not give its generator in full, so this is a model of the same kind. The ancestry
of three loci is a Markov chain on their five partitions. A block splits between neighbouring loci
with the probabilities r[1] and r[2] a generation, and r[0] is that of no crossover. Each pair of
blocks finds a common parent at the rate 1 / POPULATION.
"""

import numpy as np
from scipy.linalg import expm

import karush
from karush.multistage import Boundary, Free, Model, MultipleShooting

POPULATION, GENERATIONS, OBSERVATIONS = 10_000, 2000.0, 20
TRUTH = np.array([0.9975, 0.0015, 0.001])
START = np.array([1.0, 0.0, 0.0, 0.0, 0.0])


def flow(h, r):
    """The change in the shares of the partitions 123, 1|23, 12|3, 13|2 and 1|2|3."""
    whole, left, right, middle, apart = h
    join, either = 1 / POPULATION, r[1] + r[2]
    return [
        join * (left + right + middle) - either * whole,
        r[1] * whole + join * apart - (r[2] + join) * left,
        r[2] * whole + join * apart - (r[1] + join) * right,
        join * apart - (either + join) * middle,
        r[2] * left + r[1] * right + either * middle - 3 * join * apart,
    ]


def simulate(r, noise: float, seed: int = 0):
    """The shares at each observation, by the matrix exponential."""
    generator = np.array(flow(np.eye(5), r))
    shares = [expm(t * generator) @ START for t in np.linspace(0, GENERATIONS, OBSERVATIONS + 1)]
    return shares + noise * np.random.default_rng(seed).normal(size=(OBSERVATIONS + 1, 5))


def misfit(s):
    return ((s.x - s.seen) ** 2).sum(axis=0) / 2


def estimate(seen):
    model = Model(
        states=5,
        stages=OBSERVATIONS,
        dynamics=lambda s: flow(s.x, s.p),
        final_time=GENERATIONS,
        parameters=Free([0.99, 0.005, 0.005], lower=0),
        constraints=Boundary(lambda s: s.p.sum(axis=0), at=0, lower=1, upper=1),
        stage_cost=misfit,
        terminal_cost=misfit,
        stage_data={"seen": seen},
        initial_state=START,
        state_guess=seen,
    )
    shooting = MultipleShooting(model, substeps=4)
    result = karush.solve_nlp(shooting.nlp)
    if not result.success:
        raise RuntimeError(result.message)
    return shooting.trajectory(result).parameters


if __name__ == "__main__":
    print("true:     ", TRUTH)
    print("estimated:", estimate(simulate(TRUTH, noise=0.005)).round(6))
