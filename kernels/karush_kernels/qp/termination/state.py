"""The workspace of the termination test. Vectors of length n + m hold variables, then rows."""

from karush_kernels.compiler import Block, FloatArray, Integer, Link, Real, Size, kernel
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import Reduction

DEFAULT_EPS = 1e-8


class TerminationTest(Block):
    n = Size()
    m = Size()

    problem = Link(Problem)
    reduction = Link(Reduction)  # For its scales, through which variables are compared.
    point = Link(Point)  # The candidate, which a method writes.
    best = Link(Point)
    has_best = Integer()
    best_excess = Real()

    eps_abs = Real()
    eps_rel = Real()
    is_default = Integer()  # Whether eps_abs was left out, so that it may yield to rounding.
    looseness = Real()  # The factor on each own tolerance; inf leaves only the residuals' bounds.
    given_product = Integer()  # Whether the caller has put in `Px` a part that is not stored.
    product_rounding = Real()  # What that part's entries may be off by.
    has_operators = Integer()  # Whether A is an operator, with Ax given, and A'y in `stationarity`.
    has_soft_rows = Integer()
    weight = FloatArray(m)  # If so, the price of each row's violation: inf for a hard constraint.

    # What the last call found for the candidate.
    optimal = Integer()
    within_bounds = Integer()  # Whether its residuals and gap are within the next two, and eps.
    dual_tolerance = Real()
    gap_tolerance = Real()
    quadratic = Real()  # x'Px
    linear = Real()  # q'x
    support = Real()  # Each multiplier times its active bound.
    gap_terms = Real()  # The sum of the sizes of the gap's terms.
    x_size = Real()  # The sum of the sizes of x's entries.
    force = Real()  # The largest entry of A'y + z.
    stationarity = FloatArray(n)  # Px + q + A'y + z
    Px = FloatArray(n)
    Ax = FloatArray(m)
    kept = FloatArray(2 * n + m)  # The candidate's x and multipliers, while the origin is tried.
    Ax_error = FloatArray(m)  # After exact sums, what rounding has taken from Ax.

    # The rest is set only for a candidate that is within the bounds, or nearly so.
    # The worst ratios of an error to its own tolerance, which are 0 if it is not within them.
    primal_excess = Real()
    dual_excess = Real()
    complementarity_excess = Real()
    row_terms = FloatArray(m)  # |A| |x|
    mean_value = Real()  # Of all of |x|, scaled.
    objective_terms = FloatArray(n)  # |P| |x| + |q|
    row_force = FloatArray(n)  # |A'| |y|
    # The typical size of each value and of each multiplier, and what rounding can put into them.
    value_size = FloatArray(n + m)
    value_noise = FloatArray(n + m)
    multiplier_size = FloatArray(n + m)
    multiplier_noise = FloatArray(n + m)
    row_tolerance = FloatArray(m)  # See `find_row_tolerances`.
    certificate = FloatArray(n + m)  # z and then y.


@kernel(entry=True)
def set_tolerances(test: TerminationTest, eps_abs: float, eps_rel: float, is_default: bool) -> None:
    test.eps_abs, test.eps_rel = eps_abs, eps_rel
    test.looseness = max(eps_abs, eps_rel, DEFAULT_EPS) / DEFAULT_EPS
    test.is_default = is_default
