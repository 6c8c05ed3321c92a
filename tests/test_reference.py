"""Each public name has a numpy-style docstring that matches its signature, with an example."""

import ast
import doctest
import enum
import inspect
import re
from importlib import import_module

import pytest

import karush
from tests.checks import OPTIONAL, ROOT, import_or_skip

LISTED = {
    f"{module}.{name}"
    for module, names in re.findall(
        r"currentmodule:: (\S+)\n.*?\n\n(.*?)```", (ROOT / "docs/api.md").read_text("utf-8"), re.S
    )
    for name in names.split()
}
INTERFACES = "casadi", "cvxpy", "cyipopt", "jax", "pyomo", "qpsolvers", "torch"
MODULES = ["karush", "karush.jit", "karush.multistage", "karush.plot"]
MODULES += [f"karush.interfaces.{name}" for name in INTERFACES]
each_name = pytest.mark.parametrize("name", sorted(LISTED))


def module_named(name):
    if (host := name.rpartition(".")[2]) in OPTIONAL:
        pytest.importorskip(host)
    return import_module(name)


def named(name):
    module, _, attribute = name.rpartition(".")
    return getattr(module_named(module), attribute)


def sections(value):
    _, *parts = re.split(r"^(\w[\w ]*)\n---+\n", inspect.getdoc(value) or "", flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(value, *titles):
    """From the lines "a, b : type", each name's type."""
    text = "\n".join(sections(value).get(title, "") for title in titles)
    lines = re.findall(r"^([\w*][\w*, ]*?)(?: : (.*))?$", text, re.M)
    return {name.strip(" *"): kind for names, kind in lines for name in names.split(",")}


def methods(kind):
    """Its own public methods. `:meta private:` marks those that only karush or a host calls."""
    return {
        name: member
        for name, member in inspect.getmembers(kind, inspect.isroutine)
        if not name.startswith("_")
        and callable(member)  # `isroutine` also admits a cached property.
        and (getattr(member, "__module__", None) or "").startswith("karush")
        and ":meta private:" not in (inspect.getdoc(member) or "")
    }


def check_parameters(value):
    assert "numpy._typing" not in str(inspect.signature(value))  # It would swamp help().
    documented = entries(value, "Parameters", "Other Parameters")
    for parameter in inspect.signature(value).parameters.values():
        if parameter.name == "self" or parameter.kind == parameter.VAR_KEYWORD:
            continue
        assert parameter.name in documented, f"{value.__qualname__}: {parameter.name}"
        if isinstance(parameter.default, bool | int | float | str):
            said = re.search(r"default (.+)$", documented[parameter.name])
            assert said, f"{value.__qualname__}: the default of {parameter.name}"
            assert said[1] == "inf" or ast.literal_eval(said[1]) == parameter.default


def check_function(function):
    assert inspect.getdoc(function), function.__qualname__
    check_parameters(function)
    if function.__annotations__.get("return") not in (None, "None"):
        assert {"Returns", "Yields"} & sections(function).keys(), function.__qualname__


@pytest.mark.parametrize("module", MODULES)
def test_the_reference_lists_every_public_name(module):
    public = {f"{module}.{name}" for name in module_named(module).__all__ if name != "__version__"}
    assert public == {name for name in LISTED if name.rpartition(".")[0] == module}


@each_name
def test_docstrings_give_the_parameters_their_defaults_and_the_result(name):
    value = named(name)
    if not inspect.isclass(value):
        check_function(value)
        return
    if "Parameters" in sections(value):
        check_parameters(value)
    elif not issubclass(value, Exception):  # karush makes it, and users read it.
        assert "Attributes" in sections(value) or methods(value)
    if issubclass(value, enum.Enum):
        assert entries(value, "Attributes").keys() == value.__members__.keys()
    for method in methods(value).values():
        check_function(method)


def test_docstrings_give_the_attributes():
    qp, nlp = karush.QP([[1.0]], [1.0]), karush.NLP(lambda x: x @ x, [1.0])
    solvers = karush.QPSolver(qp), karush.NLPSolver(nlp)
    values = [qp, nlp, *solvers, solvers[1].step(), *(solver.solve() for solver in solvers)]
    for value in values:
        (kind,) = (k for k in type(value).__mro__ if f"karush.{k.__name__}" in LISTED)
        documented = entries(kind, "Parameters", "Attributes").keys() | methods(kind).keys()
        assert {name for name in dir(value) if not name.startswith("_")} <= documented


@each_name
def test_examples_print_what_they_say(name, tmp_path, monkeypatch):
    value = named(name)
    assert ">>>" in sections(value).get("Examples", "")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for owner in value, *(methods(value).values() if inspect.isclass(value) else ()):
        test = doctest.DocTestParser().get_doctest(inspect.getdoc(owner), {}, name, None, 0)
        import_or_skip("".join(example.source for example in test.examples))
        assert not runner.run(test).failed
