"""Large problems with bounds alone and no Hessian, beside scipy's L-BFGS-B at equal accuracy.

karush runs with its defaults. L-BFGS-B then runs until its projected gradient is as small as
karush's, or until it can lower the objective no more. Times are process times, with the functions'.
"""

import argparse
import math
from collections.abc import Callable, Sequence
from time import process_time
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse as sp

import karush


class Problem(NamedTuple):
    function: Callable[[np.ndarray], tuple[float, np.ndarray]]  # The value and the gradient.
    x0: np.ndarray
    lb: Any
    ub: Any


def torsion(n: int, seed: int = 0) -> Problem:
    """The stress in a twisted square bar, which the distance from its edge bounds."""
    k = math.isqrt(n)
    h, second = 1 / (k + 1), sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(k, k))
    laplacian, load = sp.kronsum(second, second).tocsr(), 5 * h * h
    edge = h * np.minimum(np.arange(1, k + 1), np.arange(k, 0, -1))
    distance = np.minimum.outer(edge, edge).ravel()

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        force = laplacian @ x
        return x @ force / 2 - load * x.sum(), force - load

    return Problem(function, np.zeros(k * k), -distance, distance)


def deblurring(n: int, seed: int = 0) -> Problem:
    """An image of discs in [0, 1], from a blurred, noisy copy, with a smoothed total variation."""
    k, rng = math.isqrt(n), np.random.default_rng(seed)
    rows, columns = np.mgrid[:k, :k] / k
    image = np.zeros((k, k))
    for row, column, radius, shade in rng.uniform([0, 0, 0.05, 0.3], [1, 1, 0.2, 1.2], (12, 4)):
        image[np.hypot(rows - row, columns - column) < radius] = min(shade, 1.0)
    blur = np.exp(-(np.subtract.outer(np.arange(k), np.arange(k)) ** 2) / 8)
    blur[blur < 1e-8] = 0.0
    blur /= blur.sum(axis=1, keepdims=True)
    seen = blur @ image @ blur.T + 0.01 * rng.standard_normal((k, k))
    weight, smoothing = 1e-3, 1e-2

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        x = x.reshape(k, k)
        misfit = blur @ x @ blur.T - seen
        value, gradient = np.vdot(misfit, misfit) / 2, blur.T @ misfit @ blur
        for picture, slopes in (x, gradient), (x.T, gradient.T):
            jumps = picture[1:] - picture[:-1]
            lengths = np.sqrt(jumps * jumps + smoothing**2)
            value, pulls = value + weight * lengths.sum(), weight * jumps / lengths
            slopes[1:] += pulls
            slopes[:-1] -= pulls
        return value, gradient.ravel()

    return Problem(function, seen.clip(0, 1).ravel(), 0.0, 1.0)


def factorization(n: int, seed: int = 0) -> Problem:
    """Nonnegative factors of rank 10 for a noisy square matrix, from a random start."""
    rank, rng = 10, np.random.default_rng(seed)
    shape = 2, n // (2 * rank), rank
    W, H = rng.random(shape) * (rng.random(shape) < 0.5)
    data = W @ H.T + 0.01 * rng.standard_normal((len(W), len(H)))

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        W, H = x.reshape(shape)
        misfit = W @ H.T - data
        return np.vdot(misfit, misfit) / 2, np.concatenate([misfit @ H, misfit.T @ W]).ravel()

    return Problem(function, rng.random(math.prod(shape)), 0.0, np.inf)


PROBLEMS = {make.__name__: make for make in (torsion, deblurring, factorization)}


class Run(NamedTuple):
    success: bool
    objective: float
    error: float  # The projected gradient's largest entry, measured here.
    evaluations: int
    seconds: float


def run(minimize: Callable[..., Any], problem: Problem, repeats: int, **settings: Any) -> Run:
    function, x0, lb, ub = problem
    bounds, seconds = scipy.optimize.Bounds(lb, ub), math.inf
    for _ in range(repeats):
        begun = process_time()
        result = minimize(function, x0, jac=True, bounds=bounds, **settings)
        seconds = min(seconds, process_time() - begun)
    value, gradient = function(x := result.x)
    error = np.abs(np.clip(gradient, x - ub, x - lb)).max()
    return Run(result.success, value, error, result.nfev, seconds)


def compare(problem: Problem, repeats: int = 1) -> tuple[Run, Run]:
    """karush's run, and L-BFGS-B's."""
    ours = run(karush.minimize, problem, repeats)
    options = {"ftol": 0, "gtol": ours.error, "maxiter": 10**6, "maxfun": 10**6}
    return ours, run(scipy.optimize.minimize, problem, repeats, method="L-BFGS-B", options=options)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.bounds_only", description=__doc__)
    parser.add_argument("--size", type=int, default=10_000, help="about how many variables")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3, help="the least time counts")
    given = parser.parse_args(arguments)
    karush.precompile("projected-lbfgs")
    print(f"{'':24}success           objective  gradient  evaluations  seconds")
    for name, make in PROBLEMS.items():
        ours, theirs = compare(make(given.size, given.seed), given.repeats)
        for label, (success, f, error, count, seconds) in ("karush", ours), ("L-BFGS-B", theirs):
            cells = f"{success!s:7}{f:20.12e}{error:10.1e}{count:13d}{seconds:9.3f}"
            print(f"{name:14}{label:10}{cells}")
        ratios = ours.evaluations / theirs.evaluations, ours.seconds / theirs.seconds
        print(f"{name:14}{'ratio':47}{ratios[0]:13.2f}{ratios[1]:9.2f}")


if __name__ == "__main__":
    main()
