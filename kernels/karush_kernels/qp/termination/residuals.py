"""A candidate's residuals, objective and gap, on the user's unscaled problem."""

import math

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import add, larger
from karush_kernels.dense.exact_sums import add_product
from karush_kernels.dense.vectors import fill, largest_size
from karush_kernels.model.kkt_product import column_of_A, column_of_P, terms_of_A, terms_of_P
from karush_kernels.model.problem import Problem
from karush_kernels.qp.termination.state import TerminationTest

ROUNDING = 1e-14  # Of a sum, as a share of the sizes of its terms.
_PLAIN_GRADIENT = 1e-4  # Of the most that Px could be.


@kernel(inline=True)
def support_term(multiplier: float, lower: float, upper: float) -> float:
    """A multiplier times the bound that its sign makes active."""
    return multiplier * (upper if multiplier > 0 else lower if multiplier < 0 else 0.0)


@kernel(inline=True)
def clip(value: float, lower: float, upper: float) -> float:
    raised = lower if value < lower else value
    return upper if raised > upper else raised


@kernel(inline=True)
def row_violation(test: TerminationTest, i: int) -> float:
    """Ax - u above the upper bound, Ax - l below the lower, and otherwise 0."""
    problem, node = test.problem, test.n + i
    above = (test.Ax[i] - problem.upper[node]) + test.Ax_error[i]
    below = (test.Ax[i] - problem.lower[node]) + test.Ax_error[i]
    return 0.0 if (above <= 0) & (below >= 0) else above if above > 0 else below


@kernel(inline=True)
def is_soft(test: TerminationTest, i: int) -> bool:
    return (test.has_soft_rows != 0) & (test.weight[i] < math.inf)


@kernel(inline=True)
def _price(test: TerminationTest, i: int, size: float, y: float) -> float:
    """Of a soft constraint's violation, in the gap. One within tolerance costs what it gains."""
    holds = size <= test.eps_abs + test.eps_rel * abs(test.Ax[i])
    return abs(y) if holds else test.weight[i]


@kernel(elementwise=True)
def make_admissible(test: TerminationTest) -> None:
    """Clip x to its bounds and y to its weights, and drop multipliers of infinite bounds."""
    x, multiplier, problem = test.point.x, test.point.multiplier, test.problem
    for j in range(test.n):
        x[j] = clip(x[j], problem.lower[j], problem.upper[j])
    for i in range(test.n + test.m):
        lower, upper, own = problem.lower[i], problem.upper[i], multiplier[i]
        stray = ((own > 0) & (abs(upper) == math.inf)) | ((own < 0) & (abs(lower) == math.inf))
        multiplier[i] = 0.0 * own if stray else own
    for i in range(test.m if test.has_soft_rows else 0):
        multiplier[test.n + i] = clip(multiplier[test.n + i], -test.weight[i], test.weight[i])


@kernel
def is_unused(problem: Problem, j: int) -> bool:
    """Whether neither the objective nor any constraint but its bounds depends on this variable."""
    if problem.q[j] != 0:
        return False
    for p in range(problem.P_start[j], problem.P_start[j + 1]):
        if problem.value[p] != 0:
            return False
    for p in range(problem.A_start[j], problem.A_start[j + 1]):
        row = problem.n + problem.index[p]
        bounded = problem.lower[row] > -math.inf or problem.upper[row] < math.inf
        if bounded and problem.value[p] != 0:
            return False
    return True


@kernel
def form_products(test: TerminationTest) -> None:
    """Form Px, Ax and the dual residual.

    A fixed variable gets its multiplier, and an unused one goes to its point nearest to 0.
    """
    problem, x, z, Ax = test.problem, test.point.x, test.point.multiplier, test.Ax
    y = z[test.n :]
    if not test.has_operators:
        fill(Ax, 0.0)
    fill(test.Ax_error, 0.0)
    force = 0.0
    for j in range(test.n):
        Px = test.Px[j] if test.given_product else 0.0
        Ay = test.stationarity[j] if test.has_operators else 0.0
        Px += column_of_P(problem, j, x)
        Ay += column_of_A(problem, j, y, x[j], Ax)
        gradient = Px + problem.q[j] + Ay
        if problem.lower[j] == problem.upper[j]:
            z[j] = -gradient
            test.point.side[j] = 1 if gradient < 0 else -1
        elif gradient == 0 and not test.given_product and is_unused(problem, j):
            x[j] = clip(0.0, problem.lower[j], problem.upper[j])
            z[j] = 0.0
            test.point.side[j] = -1 if x[j] == problem.lower[j] else int(x[j] == problem.upper[j])
        else:
            force = larger(force, abs(Ay + z[j]))
        test.Px[j] = Px
        test.stationarity[j] = gradient + z[j]
    test.force = force


@kernel
def _vanished_gradient(test: TerminationTest, Px_peak: float) -> float:
    """The rounding of Px if the gradient is no more, as in a flat valley, and otherwise 0.

    The default eps_abs yields to it, since eps_rel then has nothing to be a share of. That needs
    q = 0, as far along a ray any slope looks like rounding.
    """
    reduction, x, most = test.reduction, test.point.x, test.problem.P_peak * test.x_size
    if not (test.is_default and test.problem.q_peak == 0 and Px_peak < _PLAIN_GRADIENT * most):
        return 0.0
    rounding = ROUNDING * most
    if not reduction.is_slightly_indefinite:
        rounding += largest_size(reduction.allowance) * largest_size(x)
    return rounding if Px_peak <= rounding else 0.0


@kernel
def _set_bounds(test: TerminationTest, Px_peak: float) -> None:
    terms = max(Px_peak, test.problem.q_peak)
    rounding = max(test.product_rounding, _vanished_gradient(test, Px_peak))
    test.dual_tolerance = test.eps_abs + test.eps_rel * terms + rounding
    objective = max(abs(test.quadratic), abs(test.linear))
    test.gap_tolerance = test.eps_abs + test.eps_rel * objective + rounding * test.x_size


@kernel(elementwise=True)
def measure(test: TerminationTest) -> None:
    """Fill the point's measures, and the bounds on its dual residual and its gap."""
    problem, point, n = test.problem, test.point, test.n
    quadratic = linear = x_size = support = terms = dual = Px_peak = 0.0
    violation = penalty = paid = 0.0
    for j in range(n):
        x = point.x[j]
        quadratic = add(quadratic, x * test.Px[j])
        linear = add(linear, x * problem.q[j])
        terms = add(terms, abs(x * problem.q[j]))
        x_size = add(x_size, abs(x))
        dual = larger(dual, abs(test.stationarity[j]))
        Px_peak = larger(Px_peak, abs(test.Px[j]))
    for i in range(n + test.m):
        term = support_term(point.multiplier[i], problem.lower[i], problem.upper[i])
        support = add(support, term)
        terms = add(terms, abs(term))
    for i in range(test.m):
        size, soft = abs(row_violation(test, i)), is_soft(test, i)
        violation = larger(violation, 0.0 if soft else size)
        penalty = add(penalty, test.weight[i] * size if soft else 0.0)
        price = _price(test, i, size, point.multiplier[n + i])
        paid = add(paid, price * size if soft else 0.0)
    point.objective = 0.5 * quadratic + linear + penalty + problem.constant
    point.primal_residual = violation
    point.dual_residual = dual
    point.gap = abs(quadratic + linear + paid + support)
    test.quadratic, test.linear, test.support = quadratic, linear, support
    test.gap_terms = terms + abs(quadratic) + paid
    test.x_size = x_size
    _set_bounds(test, Px_peak)


@kernel(elementwise=True)
def bound_terms_from_below(test: TerminationTest) -> float:
    """Fill what `sum_terms` does with the sizes of the sums. Returns the sum of the sizes of y."""
    q, multiplier, y_size = test.problem.q, test.point.multiplier, 0.0
    for j in range(test.n):
        test.row_force[j] = abs(test.stationarity[j] - multiplier[j] - test.Px[j] - q[j])
        test.objective_terms[j] = abs(test.Px[j]) + abs(q[j])
    for i in range(test.m):
        test.row_terms[i] = abs(test.Ax[i])
        y_size = add(y_size, abs(multiplier[test.n + i]))
    return y_size


@kernel
def sum_terms(test: TerminationTest) -> None:
    """Fill `row_terms`, `objective_terms` and `row_force`."""
    problem, x, y = test.problem, test.point.x, test.point.multiplier[test.n :]
    for i in range(test.m):
        test.row_terms[i] = abs(test.Ax[i]) if test.has_operators else 0.0
    for j in range(test.n):
        given = abs(test.Px[j]) if test.given_product else 0.0
        test.row_force[j] = terms_of_A(problem, j, y, x[j], test.row_terms)
        test.objective_terms[j] = given + terms_of_P(problem, j, x) + abs(problem.q[j])


@kernel(fused=False)
def measure_exactly(test: TerminationTest) -> None:
    """Take the residuals and the gap again, free of the rounding of their sums."""
    problem, point, n = test.problem, test.point, test.n
    index, value, x, multiplier = problem.index, problem.value, point.x, point.multiplier
    fill(test.Ax, 0.0)
    gap = gap_error = dual = violation = 0.0
    for j in range(n):
        total, error = problem.q[j], 0.0
        for p in range(problem.P_start[j], problem.P_start[j + 1]):
            total, error = add_product(total, error, value[p], x[index[p]])
        gap, gap_error = add_product(gap, gap_error + x[j] * error, x[j], total)
        for p in range(problem.A_start[j], problem.A_start[j + 1]):
            i = index[p]
            total, error = add_product(total, error, value[p], multiplier[n + i])
            test.Ax[i], test.Ax_error[i] = add_product(test.Ax[i], test.Ax_error[i], value[p], x[j])
        if problem.lower[j] == problem.upper[j]:
            multiplier[j] = -(total + error)
        test.stationarity[j] = (total + multiplier[j]) + error
        dual = larger(dual, abs(test.stationarity[j]))
    for i in range(n + test.m):
        if multiplier[i] != 0:
            bound = problem.upper[i] if multiplier[i] > 0 else problem.lower[i]
            gap, gap_error = add_product(gap, gap_error, multiplier[i], bound)
    for i in range(test.m):
        size = abs(row_violation(test, i))
        if is_soft(test, i):
            price = _price(test, i, size, multiplier[n + i])
            gap, gap_error = add_product(gap, gap_error, price, size)
        else:
            violation = larger(violation, size)
    point.primal_residual = violation
    point.dual_residual = dual
    point.gap = abs(gap + gap_error)
