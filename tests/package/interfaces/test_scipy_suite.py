"""The tests that scipy ships for SLSQP and trust-constr, run with karush's `minimize` in place."""

import contextlib
import importlib
import inspect
import itertools
import warnings

import pytest
import scipy.optimize

import karush

MODULES = "test_slsqp", "test_minimize_constrained", "test_constraint_conversion"
OTHER_METHODS = "TestBoundedNelderMead", "TestNewToOldCobyla"

DIFFERENCES = {
    "TestTrustRegionConstr.test_raise_exception": "the ValueError has other words",
    "TestNewToOldSLSQP.test_warn_ignored_options": "the sparsity is used, so it must be one",
    "TestTrustRegionConstr.test_issue_9044": "an optimal start takes no iteration",
    "test_issue_18882": "the problem is solved, where trust-constr fails",
    "test_gh24424": "keep_feasible is ignored for a constraint, with a warning",
    "test_gh20665_too_many_constraints": "more equalities than variables are no error",
    "TestNewToOldSLSQP.test_warn_mixed_constraints": "mixed rows cost nothing, so do not warn",
}
BOUNDS_TEST = "TestSLSQP.test_parameters_stay_within_bounds"


def parameter_sets(test):
    axes = []
    for mark in getattr(test, "pytestmark", ()):
        if mark.name == "parametrize":
            names, rows = mark.args
            names = names.replace(",", " ").split() if isinstance(names, str) else names
            rows = [row if len(names) > 1 else [row] for row in rows]
            axes.append([dict(zip(names, row, strict=True)) for row in rows])
    for choice in itertools.product(*axes):
        yield {name: value for part in choice for name, value in part.items()}


def members_to_run(module):
    for name, member in vars(module).items():
        if name.startswith("test_") and inspect.isfunction(member):
            yield name, None, member
        elif name.startswith("Test") and name not in OTHER_METHODS:
            for test_name, test in vars(member).items():
                if test_name.startswith("test_"):
                    yield f"{name}.{test_name}", member, test


def scipy_tests(name):
    with warnings.catch_warnings(), contextlib.suppress(ImportError):
        warnings.simplefilter("ignore", pytest.PytestUnknownMarkWarning)
        return importlib.import_module(f"scipy.optimize.tests.{name}")


def cases():
    for module_name in MODULES:
        if (module := scipy_tests(module_name)) is None:
            skip = pytest.mark.skip(reason=f"scipy's {module_name} is not installed")
            yield pytest.param(None, None, None, None, id=module_name, marks=skip)
            continue
        for name, owner, test in members_to_run(module):
            if "minimize" not in names_used(test.__code__):
                continue  # It tests fmin_slsqp.
            reason = DIFFERENCES.get(name)
            if name == BOUNDS_TEST and "warns" in names_used(test.__code__):
                reason = "an old scipy expects its own warning of a step outside the bounds"
            marks = [pytest.mark.xfail(reason=reason, strict=True)] if reason else []
            for k, parameters in enumerate(parameter_sets(test)):
                yield pytest.param(module, owner, test, parameters, id=f"{name}-{k}", marks=marks)


def names_used(code):
    return set(code.co_names).union(*map(names_used, filter(inspect.iscode, code.co_consts)))


def stand_in(*args, method=None, **keywords):
    """Some tests compare with other methods, which stay scipy's."""
    ours = method is None or method.lower() in ("slsqp", "trust-constr")
    return (karush.minimize if ours else scipy.optimize.minimize)(*args, method=method, **keywords)


@pytest.mark.parametrize(("module", "owner", "test", "parameters"), list(cases()))
def test_scipy(module, owner, test, parameters, monkeypatch):
    monkeypatch.setattr(module, "minimize", stand_in)
    instance = [] if owner is None else [owner()]
    if hasattr(owner, "setup_method"):
        instance[0].setup_method()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Of the tests' own use of numpy.
        test(*instance, **parameters)
