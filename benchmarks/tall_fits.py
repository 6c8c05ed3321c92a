"""`solve_ls` beside scipy's `nnls`, on tall dense fits: python -m benchmarks.tall_fits"""

from functools import partial
from timeit import repeat

import numpy as np
from scipy.optimize import nnls

import karush

CASES = (200, 10, 1), (3000, 50, 1), (3000, 50, 1e7), (30_000, 150, 1), (30_000, 150, 1e7)


def fit(rows: int, columns: int, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """R's singular values span this factor, beyond those of a random matrix."""
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(columns, columns)))[0]
    R = rng.normal(size=(rows, columns)) * np.geomspace(1, spread, columns) @ turn
    return R, R @ rng.normal(size=columns) + rng.normal(size=rows)


def main() -> None:
    print(f"{'rows':>7}{'columns':>9}{'condition':>11}{'karush, ms':>12}{'over nnls':>11}")
    for rows, columns, spread in CASES:
        R, s = fit(rows, columns, spread)
        calls = partial(karush.solve_ls, R, s, lb=0), partial(nnls, R, s, maxiter=100 * columns)
        np.testing.assert_allclose(calls[0]().objective, calls[1]()[1] ** 2 / 2, rtol=1e-9)
        ours, theirs = (min(repeat(call, number=1, repeat=5)) for call in calls)
        print(f"{rows:7}{columns:9}{spread:11.0e}{1e3 * ours:12.2f}{ours / theirs:11.2f}")


if __name__ == "__main__":
    main()
