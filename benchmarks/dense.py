"""Generated QPs whose matrices are dense arrays, and loops in which those change at each step."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from .qps import Data
from .sequences import STEPS, Sequence


def _data(P: np.ndarray, q: np.ndarray, A: np.ndarray, *limits: object) -> Data:
    """The limits are l, u, lb and ub, as vectors or scalars."""
    lengths = len(A), len(A), len(q), len(q)
    return Data(P, q, A, *map(partial(np.full, dtype=float), lengths, limits))


def index_tracking(assets: int) -> Data:
    """Follow an index with half of its members, within limits on five exposures."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(1, 0.4, (5, assets))
    returns = rng.normal(size=(3 * assets, 5)) @ loadings + 2 * rng.normal(
        size=(3 * assets, assets)
    )
    P, index = np.cov(returns.T), rng.dirichlet(np.ones(assets))
    A = np.vstack([np.ones(assets), loadings])
    room, most = np.r_[0, np.full(5, 0.05)], np.where(np.arange(assets) % 2, 1e-4, 4 / assets)
    return _data(P, -P @ index, A, A @ index - room, A @ index + room, 0, most)


def novelty(points: int) -> Data:
    """The dual of a one-class support vector machine, with a Laplace kernel."""
    cloud = np.random.default_rng(0).normal(size=(points, 4))
    P = np.exp(-np.abs(cloud[:, None] - cloud).sum(axis=2) / 4)
    return _data(P, np.zeros(points), np.ones((1, points)), 0.2 * points, 0.2 * points, 0, 1)


def unmixing(sources: int) -> Data:
    """Nonnegative least squares, by its normal equations."""
    rng = np.random.default_rng(0)
    spectra = rng.exponential(size=(4 * sources, sources))
    seen = spectra @ rng.exponential(size=sources) ** 3 + 30 * rng.normal(size=4 * sources)
    return _data(spectra.T @ spectra, -spectra.T @ seen, np.zeros((0, sources)), 0, 0, 0, np.inf)


def polytope(n: int) -> Data:
    """The point of a random polytope that is nearest in a random metric."""
    rng = np.random.default_rng(0)
    root, A = rng.normal(size=(2 * n, n)), rng.normal(size=(3 * n // 2, n))
    P = root.T @ root / n
    return _data(
        P, P @ rng.normal(size=n), A, -np.inf, rng.uniform(0, n**0.5, len(A)), -np.inf, np.inf
    )


def arm(joints: int) -> Sequence:
    """Differential inverse kinematics of a planar arm, whose tip and elbows follow a circle.

    Each third joint keeps above the floor, and the joints' speeds are bounded.
    """
    angles, steps = np.full(joints, 1.5 / joints), []
    for k in range(STEPS + 1):
        links = np.exp(1j * angles.cumsum()) / joints
        ends = links.cumsum()
        jacobian = 1j * np.tril(ends[:, None] - ends + links)  # Of each link's end.
        goal = 0.5 + 0.3j + 0.25 * np.exp(0.2j * k)
        task = np.vstack([jacobian[-1].real, jacobian[-1].imag])
        miss = np.array([(goal - ends[-1]).real, (goal - ends[-1]).imag])
        P = (
            task.T @ task
            + 1e-2 * (jacobian.conj().T @ jacobian).real / joints
            + 1e-4 * np.eye(joints)
        )
        A = np.ascontiguousarray(jacobian[2::3].imag)
        steps.append({"P": P, "q": -task.T @ miss, "A": A, "l": np.minimum(-ends[2::3].imag, 0)})
        angles = angles + np.linalg.solve(P, task.T @ miss).clip(-0.3 / joints, 0.3 / joints)
    for step in steps:
        step["u"] = np.full(len(step["l"]), np.inf)
    P, q, A, l, u = steps[0].values()
    return Sequence(_data(P, q, A, l, u, -0.5 / joints, 0.5 / joints), steps[1:])


def rolling_risk(assets: int) -> Sequence:
    """A least-variance portfolio, whose covariance comes from a moving window of returns."""
    rng, window = np.random.default_rng(0), 2 * assets
    returns = rng.normal(size=(window + STEPS, 3)) @ rng.normal(1, 0.5, (3, assets))
    returns += 3 * rng.normal(size=returns.shape)
    first, *rest = (np.cov(returns[day : day + window].T) for day in range(STEPS + 1))
    data = _data(first, np.zeros(assets), np.ones((1, assets)), 1, 1, 0, 5 / assets)
    return Sequence(data, [{"P": P} for P in rest])


def varying_plant(horizon: int) -> Sequence:
    """Sparse control of a plant with six states, whose dynamics drift."""
    rng, states, inputs, steps = np.random.default_rng(0), 6, 2, []
    F, G = (
        0.98 * np.linalg.qr(rng.normal(size=(states, states)))[0],
        rng.normal(size=(states, inputs)),
    )
    state = 3 * rng.normal(size=states)
    for _ in range(STEPS + 1):
        F, state = F + 0.002 * rng.normal(size=F.shape), state + 0.1 * rng.normal(size=states)
        A = sp.kron(sp.eye_array(horizon), np.c_[-G, np.eye(states)], "csc")
        A += sp.kron(sp.eye_array(horizon, k=-1), np.c_[np.zeros_like(G), -F], "csc")
        side = np.r_[F @ state, np.zeros((horizon - 1) * states)]
        steps.append({"A": A, "l": side, "u": side})
    weight, most = (np.tile(np.repeat(v, [inputs, states]), horizon) for v in ([0.1, 1], [0.3, 50]))
    P = sp.diags_array(weight, format="csc")
    return Sequence(Data(P, 0 * weight, **steps[0], lb=-most, ub=most), steps[1:])


def _named(
    *families: tuple[Callable[[int], object], tuple[int, ...]],
) -> dict[str, partial[object]]:
    return {
        f"{make.__name__.replace('_', '-')}-{size}": partial(make, size)
        for make, sizes in families
        for size in sizes
    }


def problems(folders: list[Path]) -> dict[str, partial[object]]:
    return _named(
        (index_tracking, (50, 800)),
        (novelty, (200, 1000)),
        (unmixing, (80, 500)),
        (polytope, (20, 300)),
    )


def loops(folders: list[Path]) -> dict[str, partial[object]]:
    return _named((arm, (12, 48)), (rolling_risk, (40, 250)), (varying_plant, (30,)))
