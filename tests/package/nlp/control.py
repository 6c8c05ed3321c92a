"""A semilinear elliptic control problem, with sparse derivatives."""

import numpy as np
import scipy.sparse as sp


def elliptic(side):
    """Steer the state y toward p times a hill, where -Δy + y³ = u, 0 <= u <= 9 and y <= 0.4."""
    k, h = side * side, 1 / (side + 1)
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian, wave = sp.kronsum(line, line, "csc"), np.sin(np.pi * h * np.arange(1, side + 1))
    hill, weight = np.r_[np.outer(wave, wave).ravel(), np.zeros(k)], np.repeat([1, 1e-3], k) * h * h

    def jacobian(x, p):
        by_state = laplacian + sp.diags_array(3 * h * h * x[:k] ** 2)
        return sp.hstack([by_state, -h * h * sp.eye_array(k)])

    def hessian(x, y, obj_factor, p):
        return sp.diags_array(obj_factor * weight + np.r_[6 * h * h * x[:k] * y, np.zeros(k)])

    return {
        "objective": lambda x, p: weight @ (x - p * hill) ** 2 / 2,
        "x0": np.zeros(2 * k),
        "gradient": lambda x, p: weight * (x - p * hill),
        "constraints": lambda x, p: laplacian @ x[:k] + h * h * (x[:k] ** 3 - x[k:]),
        "jacobian": jacobian,
        "hessian": hessian,
        "l": 0,
        "u": 0,
        "lb": np.repeat([-np.inf, 0], k),
        "ub": np.repeat([0.4, 9], k),
        "parameters": [0.6],
    }
