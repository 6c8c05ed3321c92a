"""The tests that scipy ships for `least_squares` and `curve_fit`, run with karush's in place."""

import inspect
import warnings

import numpy as np
import pytest
import scipy.optimize

import karush
from tests.package.interfaces.test_scipy_suite import names_used, parameter_sets, scipy_tests

# "dogbox" and "lm" are the same method as "trf" here, so their classes would only repeat its tests.
SUITES = {
    "least_squares": ("test_least_squares", "TestTRF"),
    "curve_fit": ("test_minpack", "TestCurveFit"),
}
LEFT_OUT = "test_workers"  # It starts processes, for an option without effect.

_ALLOWED = "its last check wants an error for a combination that works here"
_EXACT = "it wants exactly 0, on which scipy's first step happens to land"
DIFFERENCES = {
    "test_small_tolerances_for_lm": _ALLOWED,
    "test_exact_tr_solver": _ALLOWED,
    "test_linear_operator": _ALLOWED,
    "test_x_scale_jac_scale": _ALLOWED,
    "test_bounds": _ALLOWED,
    "test_data_point_number_validation": _ALLOWED,
    "test_wrong_parameters": "tr_options is not read",
    "test_inconsistent_shape": "a bound of length 1 stands for all, as in a Bounds",
    "test_numerical_jac": "the error in differences, and so the path, depends on the pattern",
    "test_basic": _EXACT,
    "test_options": _EXACT,
    "test_x_scale_options": _EXACT,
    "test_full_output": "MINPACK's fjac, ipvt and qtf are not given",
    "test_gh4555b": "its reference has the error of forward differences",
}
if np.lib.NumpyVersion(scipy.__version__) < "1.16.0":  # Later releases dropped these checks.
    DIFFERENCES["test_diff_step"] = "a negative diff_step is refused"
    for shape in "1d", "2d", "2_3d":
        DIFFERENCES[f"test_nan_policy_{shape}"] = "it wants scipy's own words in an error"


def cases():
    for function, (module_name, class_name) in SUITES.items():
        if (module := scipy_tests(module_name)) is None:
            skip = pytest.mark.skip(reason=f"scipy's {module_name} is not installed")
            yield pytest.param(None, None, None, None, None, id=module_name, marks=skip)
            continue
        suite = getattr(module, class_name)
        for owner in None, suite:
            for name, test in inspect.getmembers(owner or module, inspect.isfunction):
                is_wanted = name.startswith("test_") and name != LEFT_OUT
                if not (is_wanted and (owner or function in names_used(test.__code__))):
                    continue
                reason = None if owner and name == "test_basic" else DIFFERENCES.get(name)
                marks = [pytest.mark.xfail(reason=reason)] if reason else []
                for k, parameters in enumerate(parameter_sets(test)):
                    values = function, module, owner, test, parameters
                    yield pytest.param(*values, id=f"{function}-{name}-{k}", marks=marks)


@pytest.mark.parametrize(("function", "module", "owner", "test", "parameters"), list(cases()))
def test_scipy(function, module, owner, test, parameters, monkeypatch):
    monkeypatch.setattr(module, function, getattr(karush, function))
    monkeypatch.setattr(scipy.optimize, function, getattr(karush, function))
    instance = [] if owner is None else [owner()]
    if hasattr(owner, "setup_method"):
        instance[0].setup_method()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "invalid value encountered in log")  # In a test's model.
        test(*instance, **parameters)
