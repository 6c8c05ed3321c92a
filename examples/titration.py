"""Fit the fractions and the pKa values of a mixture of two acids, with error bars.

The fractions must add up to 1, and the covariance knows it. One reading is an outlier.
"""

import numpy as np
from scipy.optimize import LinearConstraint

import karush

NAMES = "first fraction", "second fraction", "first pKa", "second pKa"
TRUE = 0.35, 0.65, 3.8, 6.4


def dissociated(pH, first, second, first_pKa, second_pKa):
    return first / (1 + 10 ** (first_pKa - pH)) + second / (1 + 10 ** (second_pKa - pH))


def readings(count: int = 50, noise: float = 0.01):
    pH = np.linspace(2, 8, count)
    seen = dissociated(pH, *TRUE) + noise * np.random.default_rng(0).normal(size=count)
    seen[count // 3] += 0.3
    return pH, seen


if __name__ == "__main__":
    found, covariance = karush.curve_fit(
        dissociated,
        *readings(),
        p0=[0.5, 0.5, 3, 7],
        sigma=0.01,
        absolute_sigma=True,
        bounds=(0, [1, 1, 14, 14]),
        constraints=LinearConstraint([1, 1, 0, 0], 1, 1),
        loss="huber",
        f_scale=2.0,  # In standard deviations.
    )
    errors = np.sqrt(np.diag(covariance))
    for name, value, error, true in zip(NAMES, found, errors, TRUE, strict=True):
        print(f"{name:16} {value:.3f} +- {error:.3f}   (true: {true})")
