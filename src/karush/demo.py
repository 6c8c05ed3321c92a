"""The problem that `karush demo` solves."""

import numpy as np
import scipy.sparse as sp

from karush.model.qp import QP


def heated_plate(points: int = 100) -> QP:
    """Choose the heating of a square plate, on a grid, so that it takes on a wanted temperature.

    The variables are the temperatures and then the heating. The constraints are Poisson's equation.
    The heating is bounded, and the temperature is capped below the wanted one's peak.
    """
    cells, spacing = points * points, 1 / (points + 1)
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(points, points))
    rows = sp.hstack([sp.kronsum(line, line), -(spacing**2) * sp.eye_array(cells)])
    wave = np.sin(np.pi * spacing * np.arange(1, points + 1))
    wanted, ones = np.outer(wave, wave).ravel(), np.ones(cells)
    return QP(
        sp.diags_array(np.r_[ones, 1e-4 * ones]),
        np.r_[-wanted, 0 * ones],
        A=rows,
        l=0.0,
        u=0.0,
        lb=np.r_[-np.inf * ones, 0 * ones],
        ub=np.r_[0.8 * ones, 15 * ones],
        constant=float(wanted @ wanted / 2),
    )
