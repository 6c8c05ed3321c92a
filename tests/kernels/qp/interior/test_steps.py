import numpy as np
import pytest

from karush_kernels.qp.interior.parameters import LEAST_SHARE
from karush_kernels.qp.interior.step_length import (
    damped_step,
    longest_step,
    mean_product,
)
from karush_kernels.qp.interior.weight_search import GRID, search_weight


def ratio_test(changes, most):
    return min([most, *(-1 / changes[changes < 0])])


@pytest.mark.parametrize("count", [0, 1, 7, 8, 1001])
def test_longest_step_is_the_ratio_test(count):
    a, b = np.random.default_rng(count).normal(size=(2, count))
    assert longest_step(a, 0.3, b) == pytest.approx(ratio_test(a + 0.3 * b, 2.0))


def test_mean_product_takes_steps_of_at_most_one():
    s, z, a, b = np.random.default_rng(0).random((4, 50))
    assert mean_product(s, z, a, b, (0.5, 1.7)) == pytest.approx(
        np.mean(s * (1 + a / 2) * z * (1 + b))
    )


def test_damping_leaves_the_blocking_pair_its_product():
    s, z, a, b = np.array([[2.0, 3.0], [5.0, 7.0], [-0.1, -2.0], [0.0, 0.5]])
    step = damped_step(s, z, a, b, (0.5, 1.0), 0.3)
    assert s[1] * (1 + step * a[1]) * z[1] * (1 + b[1]) == pytest.approx(0.3)
    assert damped_step(s, z, a, b, (0.5, 1.0), 1e9) == pytest.approx(0.5 * LEAST_SHARE)
    assert damped_step(s, z, a, b, (0.5, 1.0), 0.0) < 0.5


@pytest.mark.parametrize("seed", range(20))
def test_the_search_finds_the_grids_best_weight(seed):
    rng = np.random.default_rng(seed)
    half = 3 * rng.normal(size=40)
    correction = -rng.uniform(0.5, 3) * half + rng.normal(size=40)
    grid = np.linspace(0.2, 1, GRID + 1)
    steps = [ratio_test(half + weight * correction, 1.0) for weight in grid]
    weight, primal, dual = search_weight(np.r_[half, half], np.r_[correction, correction], 0.2)
    assert primal == dual == pytest.approx(max(steps))
    assert primal == pytest.approx(ratio_test(half + weight * correction, 1.0))
