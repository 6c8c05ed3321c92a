"""Ctrl-C can land on any line of a change to an NLP solver."""

import itertools

import numpy as np
import pytest

import karush
from tests.package.qp.test_interruption import interrupted_on_each_line

CHANGES = {
    "update": (lambda solver: solver.update(parameters=[4, -4], lb=-2, ub=1), [(3, 3), (1, -2)]),
    "warm": (lambda solver: solver.warm_start(x=[5, 5]), [(3, 3)]),
    "cold": (lambda solver: solver.warm_start(), [(3, 3)]),
}


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("method", ["auto", "filter-sqp", "sqp-ipm", "reduced-sqp"])
def test_after_ctrl_c_the_answer_is_that_of_the_old_data_or_the_new(method, name):
    nlp = karush.NLP(lambda x, p: (x - p) @ (x - p), [0, 0], lb=-5, ub=5, parameters=[3, 3])
    (change, answers), found = CHANGES[name], []
    for solver in interrupted_on_each_line(lambda: karush.NLPSolver(nlp, method=method), change):
        result = solver.solve()
        assert result.success
        found.append(tuple(np.round(result.x, 4)))
        solver.update(lb=-2)
        assert solver.solve().x == pytest.approx(found[-1], abs=1e-4)
    assert [x for x, _ in itertools.groupby(found)] == answers
