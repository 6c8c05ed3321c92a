"""Whatever a user can reach without an underscore is promised, so the reference must name it."""

import dataclasses
import inspect
import re

import numpy as np

import karush


def undocumented(names, owner):
    """Those that the docstring neither quotes nor lists, as in "a, b" or "a, b : type"."""
    text = inspect.getdoc(owner)
    named = re.findall(r"`([^`\n]+)`", text) + re.findall(
        r"^ *(\w+(?:, \w+)*)(?: : .*)?$", text, re.M
    )
    return {name for name in names if name[0] != "_"} - set(re.findall(r"\w+", " ".join(named)))


def test_derivatives():
    solver = karush.QPSolver(karush.QP(np.eye(2), [1, 1]))
    solver.solve()
    assert not undocumented(dir(solver.sensitivity(dq=[1, 0])), solver.sensitivity)
    assert not undocumented(dir(solver.adjoint(dx=[1, 0])), solver.adjoint)


def test_explanations():
    conflict = karush.solve_qp(None, [1], A=[1], l=2, ub=1).explain()
    ray = karush.solve_qp(None, [1]).explain()
    scaling = karush.solve_qp(None, [1e9], lb=0).explain()
    for part in conflict, conflict.conflict[0], ray.direction[0], scaling.scaling[0]:
        assert not undocumented(dir(part), karush.Result.explain)


def test_kkt_system():
    names = [field.name for field in dataclasses.fields(karush.KKTSystem)]
    assert not undocumented(names, karush.KKTSystem)
