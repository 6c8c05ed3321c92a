"""Semilinear elliptic control by SQP-IPM: time, memory and iterations as the grid grows."""

import tracemalloc

import numpy as np
import scipy.sparse as sp

import karush

MODELS = ("exact", "limited-memory")


def elliptic_control(grid, model):
    """Track a target with the state s of -Δs + s³ = u, within bounds on both s and u.

    There are `grid` interior points each way, and so 2 grid² variables.
    """
    n, h = grid**2, 1 / (grid + 1)
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(grid, grid))
    laplacian = sp.kronsum(second, second, format="csr")
    ticks = h * np.arange(1, grid + 1)
    arch = ticks * (ticks - 1)
    target = np.append(1 + 2 * np.add.outer(arch, arch), np.zeros(n))
    weights = h**2 * np.repeat([1, 1e-3], n)
    linear = sp.hstack([laplacian, -(h**2) * sp.eye_array(n)], format="csr")

    def hessian(x, y, obj_factor):
        return sp.diags_array(obj_factor * weights + np.append(6 * h**2 * x[:n] * y, np.zeros(n)))

    return karush.NLP(
        lambda x: weights @ (x - target) ** 2 / 2,
        np.repeat([0.0, 3.0], n),
        gradient=lambda x: weights * (x - target),
        constraints=lambda x: linear @ x + h**2 * x[:n] ** 3,
        jacobian=lambda x: linear + sp.diags_array(3 * h**2 * x[:n] ** 2, shape=linear.shape),
        hessian=hessian if model == "exact" else None,
        l=0,
        u=0,
        lb=np.repeat([-np.inf, 1.5], n),
        ub=np.repeat([0.17, 4.5], n),
    )


def solve(nlp, model):
    result = karush.solve_nlp(nlp, method="sqp-ipm", hessian_model=model)
    assert result.success
    return result


def solver_peak(nlp, model):
    """The most bytes that a solve holds at once, beyond those of the problem."""
    tracemalloc.start()
    try:
        solve(nlp, model)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


class EllipticControl:
    params = ((50, 158), MODELS)  # 5,000 and 49,928 variables.
    param_names = ("grid", "hessian_model")

    def setup(self, grid, model):
        solve(elliptic_control(20, model), model)  # Loads the kernels.
        self.nlp = elliptic_control(grid, model)

    def time_solve(self, grid, model):
        solve(self.nlp, model)

    def peakmem_solve(self, grid, model):
        solve(self.nlp, model)

    def track_solver_peak(self, grid, model):
        return solver_peak(self.nlp, model)

    track_solver_peak.unit = "bytes"

    def track_iterations(self, grid, model):
        return solve(self.nlp, model).iterations


if __name__ == "__main__":
    for model in MODELS:
        _, small, large = (solver_peak(elliptic_control(k, model), model) for k in (20, 99, 315))
        print(
            f"{model}: {small / 1e6:.1f} MB at 19,602 variables, "
            f"{large / 1e6:.1f} MB at 198,450: {large / small:.1f}x"
        )
