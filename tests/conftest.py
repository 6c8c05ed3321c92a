import matplotlib
import numpy as np
import pytest

matplotlib.use("agg")


@pytest.fixture
def data():
    """A strictly convex QP with every kind of row and bound, which takes several iterations."""
    rng, inf = np.random.default_rng(3), np.inf
    root = rng.normal(size=(8, 6))
    return {
        "P": root.T @ root,
        "q": 10 * rng.normal(size=6),
        "A": rng.normal(size=(5, 6)),
        "l": np.array([0.5, -1.0, -inf, -0.3, -inf]),
        "u": np.array([0.5, 1.0, 0.4, inf, inf]),
        "lb": np.array([-1.0, -0.5, -inf, 0.25, -inf, -2.0]),
        "ub": np.array([1.0, inf, 0.5, 0.25, inf, 2.0]),
    }
