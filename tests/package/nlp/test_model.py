import numpy as np
import pytest

import karush
from karush.model.pattern import Assembler

from .problems import HS, inf


def test_an_nlp_copies_its_arrays():
    x0, lb = np.array([1.0, 2.0]), np.array([-1e19, 0.0])
    nlp = karush.NLP(np.sum, x0, lb=lb, ub=1e30)
    x0[:] = lb[:] = nlp.x0[:] = nlp.lb[:] = 7
    assert (nlp.n, list(nlp.x0), list(nlp.lb), list(nlp.ub)) == (2, [1, 2], [-inf, 0], [inf, inf])
    assert repr(nlp) == "NLP(2 variables, 0 nonlinear and 0 linear constraints)"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"objective": 3}, "objective must be callable"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": [1, np.nan, 1, 1]}, r"x0\[1\]"),
        ({"gradient": "2-point"}, "gradient must be callable"),
        ({"l": None, "u": None}, "constraints needs l, u or both"),
        ({"constraints": None}, "there are no constraints"),
        ({"u": [1, 2, 3]}, "u "),
        ({"lb": [0, 0, np.nan, 0]}, r"lb\[2\] is NaN"),
        ({"linear": (np.ones(4), 0)}, "triple"),
        ({"linear": (np.ones(3), 0, 1)}, "linear's A"),
        ({"linear": (np.ones(4), None, None)}, "linear needs l, u or both"),
        ({"parameters": [0, inf]}, r"parameters\[1\]"),
        ({"jacobian_structure": "probe"}, "by differences"),
        ({"jacobian_structure": ([2], [0])}, "from 0 to 1"),
        ({"jacobian_structure": ([0, 1], [0])}, "2 rows, but 1 columns"),
        ({"hessian_structure": ([0], [1])}, "lower triangle"),
        ({"hessian": None, "hessian_structure": ([0], [0])}, "there is no hessian"),
        ({"hessian_blocks": [0, 0.5, 1, 1]}, r"hessian_blocks\[1\]"),
        ({"x_scale": [1, 0, 1, 1]}, r"x_scale\[1\]"),
    ],
)
def test_bad_data_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        HS[71].nlp(**changes)


def test_options_do_not_go_to_the_model():
    with pytest.raises(TypeError, match="options go to a solver"):
        HS[71].nlp(max_iter=3)


def test_a_structure_is_checked_once_the_rows_are_counted():
    nlp = karush.NLP(np.sum, [1, 2], constraints=np.square, u=9, jacobian_structure=([2], [0]))
    with pytest.raises(ValueError, match="row 2, of 2 constraints"):
        karush.solve_nlp(nlp)


@pytest.mark.parametrize("symmetric", [False, True])
def test_an_assembler_sums_entries_into_a_growing_pattern(symmetric):
    rng, assembler = np.random.default_rng(0), Assembler(6, 6, symmetric)
    for count in 0, 3, 3, 20, 1, 80:
        (rows, columns), values = rng.integers(6, size=(2, count)), rng.normal(size=count)
        np.add.at(dense := np.zeros((6, 6)), (rows, columns), values)
        matrix, x = assembler.assemble(columns * 6 + rows, values), rng.normal(size=6)
        assert np.allclose(matrix.as_scipy().toarray(), dense)
        assert np.allclose(matrix.times(x), dense @ x)
