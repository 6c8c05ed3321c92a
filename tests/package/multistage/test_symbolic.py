"""Exact derivatives from CasADi."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import coo_array

import karush
from karush.multistage import Collocation, MultipleShooting, Path, Residuals
from tests.package.multistage.problems import solved, swinging
from tests.package.multistage.test_derivatives import assert_derivatives_match, everything
from tests.package.multistage.test_residuals import tracking

ca = pytest.importorskip("casadi")


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("transcription", [Collocation, MultipleShooting])
def test_derivatives_match_those_of_the_whole_functions(transcription, vectorized):
    model = everything(3, vectorized=vectorized)
    assert_derivatives_match(transcription(model, differences="casadi").nlp)


@pytest.mark.parametrize("hessian", [True, "gauss-newton"])
def test_hessians_match_those_by_differences(hessian):
    model = tracking(
        stages=3,
        final_time=0.6,
        data={"gain": 2.0},
        running_cost=lambda s: s.gain * s.u[0] ** 4,
        initial_cost=Residuals(lambda s: s.x**2),
        constraints=Path(lambda s: s.x[0] ** 2, upper=1, soft=1, soft_quadratic=3),
    )
    found = []
    for differences in "casadi", "central":
        nlp = MultipleShooting(model, differences=differences, hessian=hessian).nlp
        x, y = np.linspace(0.1, 0.4, nlp.n), np.linspace(-1, 1, len(nlp._l))
        entries = nlp._hessian(x, y, 0.7, model.pack(gain=3.0))
        found.append(coo_array((entries, nlp._hessian_structure), (nlp.n, nlp.n)).toarray())
    assert_allclose(*found, atol=1e-5)


@pytest.mark.parametrize("vectorized", [True, False])
def test_functions_may_be_casadis_own(vectorized):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    rates = ca.Function("rates", [x, u], [ca.vertcat(x[1], u - ca.sin(x[0]))])
    expected = solved(swinging(stages=8))[1].x
    for dynamics in (
        lambda s: rates(s.x, s.u),
        lambda s: [s.x[1], s.u[0] - ca.fmax(ca.sin(s.x[0]), -2)],
    ):
        model = swinging(stages=8, dynamics=dynamics, vectorized=vectorized)
        nlp = pickle.loads(pickle.dumps(MultipleShooting(model, differences="casadi").nlp))
        assert_allclose(karush.solve_nlp(nlp).x, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("force", "vectorized"),
    [(lambda a: np.maximum(a, 0), True), (lambda a: a if a > 0 else 0, False), (math.sin, False)],
)
def test_a_function_that_loses_the_symbols_is_named(force, vectorized):
    model = swinging(stages=2, dynamics=lambda s: [s.x[1], force(s.x[0])], vectorized=vectorized)
    with pytest.raises(ValueError, match=r"dynamics.*CasADi's symbols"):
        MultipleShooting(model, differences="casadi")
