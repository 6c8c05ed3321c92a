import numpy as np
import pytest

import karush
from karush.nlp.evaluation.differences import Differences, Site
from tests.package.nlp.problems import HS, Spy, chain, complex_step, inf

N = 12
BAND = np.nonzero(np.eye(N - 1, N) + np.eye(N - 1, N, 1))


def banded(x):
    return np.exp(x[:-1]) * np.sin(x[1:])


def dense(estimate, m):
    matrix = np.zeros((m, estimate.columns.max() + 1))
    matrix[estimate.rows, estimate.columns] = estimate.values
    return matrix


@pytest.mark.parametrize("structure", [None, BAND, "probe"])
@pytest.mark.parametrize(
    ("scheme", "calls", "error"),
    [("forward", 1, 3e-7), ("central", 2, 1e-9), ("complex-step", 1, 1e-15)],
)
def test_accuracy_and_cost_inside_and_at_bounds(scheme, calls, error, structure):
    x, points = np.random.default_rng(0).uniform(-1, 1, N), []
    lb, ub = np.where(np.arange(N) % 3 == 0, x, -inf), np.where(np.arange(N) % 3 == 1, x, inf)
    differences = Differences(scheme, N - 1, np.ones(N), structure)
    for _ in range(2):
        points.clear()
        site = Site(lambda x: points.append(x) or banded(x), x, banded(x), (lb, ub))
        found = differences.estimate(site)
        assert np.abs(dense(found, N - 1) - complex_step(banded, x)).max() <= error
        assert np.all((lb <= np.real(points)) & (np.real(points) <= ub))
    assert len(points) == calls * (N if structure is None else 2) + (structure == "probe")


def test_a_probed_pattern_grows():
    def function(x):
        return np.array([x[0] + max(x[1] - 1, 0) ** 2, x[2]])

    differences, free = Differences("central", 2, np.ones(3), "probe"), np.full(3, inf)
    for x in np.zeros(3), np.full(3, 2.0):
        found = differences.estimate(Site(function, x, function(x), (-free, free)))
        assert np.allclose(dense(found, 2), [[1, x[1], 0], [0, 0, 1]])


def test_probing_saves_calls(method):
    arguments = chain(60) | {"jacobian": None, "hessian": None}
    full, probed = (
        karush.solve_nlp(Spy(arguments | {"jacobian_structure": structure}).nlp, method=method)
        for structure in (None, "probe")
    )
    assert probed.success and np.allclose(probed.x, full.x, atol=1e-5)
    assert probed.evaluations["constraints"] < full.evaluations["constraints"] / 3


@pytest.mark.parametrize("derivatives", ["first", "forward", "central", "complex-step"])
def test_a_fixed_variables_multiplier(method, derivatives):
    free = karush.solve_nlp(HS[71].nlp(), method=method)
    fixed = karush.solve_nlp(HS[71].nlp(derivatives, ub=[1, 5, 5, 5]), method=method)
    z = np.r_[np.nan if derivatives in ("forward", "central") else free.z[0], 0, 0, 0]
    assert fixed.success and np.allclose(fixed.z, z, atol=1e-6, equal_nan=True)


@pytest.mark.parametrize("derivatives", ["first", "forward"])
def test_every_variable_is_fixed(method, derivatives):
    for value, status in (4, "optimal"), (5, "infeasible"):
        nlp = HS[65].nlp(derivatives, lb=value, ub=value)
        assert karush.solve_nlp(nlp, method=method).status == status
