"""Whatever a user can reach without an underscore is promised, so its page must name it."""

import dataclasses
import re

import numpy as np
import pytest

import karush
from karush.qp.strategies.registry import OPTION_CLASSES
from tests.checks import ROOT


def undocumented(names, page):
    quoted = re.findall(r"`([^`\n]+)`", (ROOT / "docs" / f"{page}.md").read_text("utf-8"))
    return {name for name in names if name[0] != "_"} - set(re.findall(r"\w+", " ".join(quoted)))


@pytest.mark.parametrize("method", ["block-lu", "elastic", "null-space"])
def test_options(method):
    assert not undocumented([f.name for f in dataclasses.fields(OPTION_CLASSES[method])], method)


def test_derivatives():
    solver = karush.QPSolver(karush.QP(np.eye(2), [1, 1]))
    solver.solve()
    for result in solver.sensitivity(dq=[1, 0]), solver.adjoint(dx=[1, 0]):
        assert not undocumented(dir(result), "sensitivities")


def test_explanations():
    conflict = karush.solve_qp(None, [1], A=[1], l=2, ub=1).explain()
    ray = karush.solve_qp(None, [1]).explain()
    scaling = karush.solve_qp(None, [1e9], lb=0).explain()
    for part in conflict, conflict.conflict[0], ray.direction[0], scaling.scaling[0]:
        assert not undocumented(dir(part), "explain")


def test_kkt_system():
    assert not undocumented([f.name for f in dataclasses.fields(karush.KKTSystem)], "elastic")
