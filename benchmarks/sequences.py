"""Sequences of related QPs: a first problem, and the data that change at each later step."""

from collections.abc import Callable
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import expm

import karush

from .qp_solvers import Step
from .qps import Data, files_in, read

STEPS = 30
ROBOTS = {"walking": "LIPMWALK", "balancing": "WHLIPBAL"}
DRIFTING = "CVXQP1_M", "QSCSD8", "AUG3DCQP"


class Sequence(NamedTuple):
    first: Data
    steps: list[Step]

    @property
    def size(self) -> int:
        return self.first.size


def robot(folder: Path, prefix: str) -> Sequence:
    """Files of mpc_qpbenchmark, numbered from 0, with Gx <= h. Only q and h change."""
    stored = []
    for path in takewhile(Path.exists, (folder / f"{prefix}{k}.npz" for k in count())):
        with np.load(path) as arrays:
            stored.append({name: arrays[name] for name in "PqGh"})
    first, *rest = stored
    if not all(np.array_equal(step[name], first[name]) for step in rest for name in "PG"):
        raise ValueError(f"the matrices of {prefix} change from step to step")
    qp = karush.QP(first["P"], first["q"], A=first["G"], u=first["h"])
    return Sequence(Data.of(qp), [{"q": step["q"], "u": step["h"]} for step in rest])


def masses(number: int, horizon: int) -> Sequence:
    """Bring a buffeted chain of masses on springs to rest, by bounded forces between neighbours.

    A stage's variables are its forces and the state that they lead to.
    """
    states, forces = 2 * number, number - 1
    pushes = np.eye(number, forces) - np.eye(number, forces, k=-1)
    rates = np.zeros((states + forces, states + forces))
    rates[:number, number:states] = np.eye(number)
    rates[number:states, :number] = np.eye(number, k=1) + np.eye(number, k=-1) - 2 * np.eye(number)
    rates[number:states, states:] = pushes
    F, G = np.hsplit(expm(0.5 * rates)[:states], [states])

    own, previous = np.c_[-G, np.eye(states)], np.c_[np.zeros_like(G), -F]
    A = sp.kron(sp.eye_array(horizon), own, "csc")
    A += sp.kron(sp.eye_array(horizon, k=-1), previous, "csc")
    weight, limit = (np.tile(np.repeat(v, [forces, states]), horizon) for v in ([0.1, 1], [0.5, 4]))
    qp = karush.QP(sp.diags_array(weight), 0 * weight, A=A, l=0, u=0, lb=-limit, ub=limit)

    # The closed loop runs once, here, so that every solver meets the same problems.
    rng, solver = np.random.default_rng(0), karush.QPSolver(qp, method="interior-point")
    state, steps = rng.uniform(-1, 1, states), []
    for _ in range(STEPS + 1):
        side = np.r_[F @ state, np.zeros((horizon - 1) * states)]
        steps.append({"l": side, "u": side})
        solver.update(l=side, u=side)
        state = solver.solve().x[forces : forces + states]
        state[number:] += rng.uniform(-0.3, 0.3, number)
    return Sequence(Data.of(qp)._replace(**steps[0]), steps[1:])


def frontier(assets: int, factors: int) -> Sequence:
    """A long-only portfolio under a factor model, swept over the appetite for return."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(factors, assets)) * (rng.random((factors, assets)) < 0.5)
    P = sp.diags_array(np.r_[np.sqrt(factors) * rng.uniform(0.1, 1, assets), np.ones(factors)])
    A = np.block([[loadings, -np.eye(factors)], [np.ones(assets), np.zeros(factors)]])
    side, lb = np.r_[np.zeros(factors), 1], np.repeat([0, -np.inf], [assets, factors])
    returns = np.r_[rng.normal(size=assets), np.zeros(factors)]
    first, *rest = np.outer(-np.geomspace(0.1, 10, STEPS + 1), returns)
    qp = karush.QP(P, first, A=A, l=side, u=side, lb=lb)
    return Sequence(Data.of(qp), [{"q": q} for q in rest])


def drifting(path: Path) -> Sequence:
    """Each cost takes a random walk, in steps of 1% of the largest cost or of 1."""
    data = read(path)
    moves = np.random.default_rng(0).normal(size=(STEPS, len(data.q)))
    costs = data.q + 0.01 * max(abs(data.q).max(), 1) * moves.cumsum(axis=0)
    return Sequence(data, [{"q": q} for q in costs])


def available(folders: list[Path]) -> dict[str, Callable[[], Sequence]]:
    """The generated sequences, and those whose files are in one of the folders."""
    found = {
        "masses-6": partial(masses, 6, 10),
        "masses-20": partial(masses, 20, 30),
        "frontier-300": partial(frontier, 300, 10),
        "frontier-3000": partial(frontier, 3000, 30),
    }
    for folder in folders:
        for name, prefix in ROBOTS.items():
            if (folder / f"{prefix}0.npz").exists():
                found[name] = partial(robot, folder, prefix)
        for name, path in files_in(folder).items():
            if name.upper() in DRIFTING:
                found[f"drifting-{name.upper()}"] = partial(drifting, path)
    return found
