"""Each method, through plain numba.njit. `make test-plain` runs these."""

import numpy as np
import pytest

import karush
from karush.nlp.registry import METHODS as NLP_METHODS
from karush.qp.strategies.registry import METHODS
from karush_kernels.compiler import loading
from tests.checks import assert_optimal

pytestmark = pytest.mark.skipif(not loading.IS_PLAIN, reason="it needs KARUSH_PLAIN_NUMBA=1")


@pytest.mark.parametrize("method", METHODS)
def test_a_qp_method_meets_the_kkt_conditions(method, data):
    assert_optimal(data, karush.solve_qp(**data, method=method))


@pytest.mark.parametrize("method", NLP_METHODS)
def test_an_nlp_method_finds_the_known_minimum(method):
    rows = {} if method == "projected-lbfgs" else {"constraints": lambda x: [x @ x], "u": 2}
    nlp = karush.NLP(lambda x: ((x - 3) ** 2).sum(), [0.5, 0], ub=1 if not rows else 5, **rows)
    result = karush.solve_nlp(nlp, method=method)
    assert result.success and np.allclose(result.x, 1, atol=1e-6)
