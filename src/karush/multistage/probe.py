"""Catch, near the guess, the mistakes in a function that would give wrong answers silently."""

from functools import partial

import numpy as np

from karush.multistage.differences import Box, central_slopes, complex_slopes
from karush.multistage.terms import Term
from karush_kernels.compiler import Floats


def _differ(found: Floats, expected: Floats, size: Floats) -> bool:
    """NaN differs from nothing: the solver reports that, if it meets it too."""
    return bool((np.abs(found - expected) > 1e-3 * size + 1e-300).any())


@np.errstate(all="ignore")
def probe(term: Term, guess: Floats, whole: Box, data: Floats, scheme: str) -> None:
    function, box = partial(term.function, data), Box(*(part[term.columns] for part in whole))
    start = guess[term.columns]
    reach = 0.05 * np.minimum(np.maximum(np.abs(start), box.scale), box.upper - box.lower)
    reach = np.where(box.upper - start >= start - box.lower, reach, -reach)
    shares = np.random.default_rng(0).uniform(0.2, 1.0, (len(start), 3, start.shape[1]))
    trials = start[:, None] + shares * reach[:, None]
    together, alone = function(trials), function(trials[:, 1:2].copy())
    if _differ(together[:, 1:2], alone, np.abs(together).max(axis=(1, 2), keepdims=True)):
        raise ValueError(
            f"{term.name} mixes the points that it is given at once. Reduce over axis=0 only, "
            "or give the model vectorized=False"
        )
    if scheme == "complex-step":
        points = trials[:, 0]
        central, exact = (
            slopes(function, points, box) * np.maximum(np.abs(points), box.scale)
            for slopes in (central_slopes, complex_slopes)
        )
        size = np.abs(central).max(axis=(1, 2), keepdims=True) + 1e-6 * np.abs(alone)
        if _differ(exact, central, size):
            raise ValueError(
                f"{term.name} loses imaginary parts, as abs and norm do. Use differences='central'"
            )
