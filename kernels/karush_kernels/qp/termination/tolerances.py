"""Each constraint's and each variable's own tolerance, and how far the candidate exceeds them."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import larger
from karush_kernels.qp.termination import residuals
from karush_kernels.qp.termination.residuals import ROUNDING, clip
from karush_kernels.qp.termination.sizes import find_sizes
from karush_kernels.qp.termination.state import TerminationTest

ACCURACY = 1e-7  # An own tolerance, as a share of the typical size.
FEASIBILITY = 1e-10  # The same, for a violation.
# A slack and its multiplier may both exceed their tolerances, if the product of the two ratios is
# below this. At a bound that is active with a zero multiplier, they fall only as the gap's root.
_WEAKLY_ACTIVE = 1e5
_SIZE_SPREAD = 30.0  # How much larger a typical size may be at another point.
PLAIN_MISS = 1e-4


@kernel(inline=True)
def value_tolerance(test: TerminationTest, node: int) -> float:
    """The error that a variable's or a row's value may have."""
    return test.looseness * (ACCURACY * test.value_size[node] + test.value_noise[node]) + 1e-300


@kernel(inline=True)
def violation_tolerance(test: TerminationTest, node: int) -> float:
    """Tighter, since a shortfall of 1 in a total of 1e8 is plain to see, and to prove."""
    share = min(FEASIBILITY * test.looseness, ACCURACY)
    return test.looseness * (share * test.value_size[node] + test.value_noise[node]) + 1e-300


@kernel(inline=True)
def multiplier_tolerance(test: TerminationTest, node: int) -> float:
    """The error that a multiplier may have, and so a variable's dual residual."""
    own = ACCURACY * test.multiplier_size[node] + test.multiplier_noise[node]
    return test.looseness * own + 1e-300


@kernel(inline=True)
def row_bound(test: TerminationTest, i: int) -> float:
    """The violation that eps_abs and eps_rel allow a row."""
    return test.eps_abs + test.eps_rel * test.row_terms[i]


@kernel(inline=True)
def _pair_excess(by_slack: float, by_multiplier: float) -> float:
    """How far a slack and its multiplier, over their tolerances, are from complementary."""
    return min(min(by_slack, by_multiplier), by_slack * by_multiplier * (1 / _WEAKLY_ACTIVE))


@kernel(elementwise=True)
def find_excesses(test: TerminationTest) -> None:
    problem, point, n = test.problem, test.point, test.n
    primal = dual = pairs = 0.0
    for j in range(n):
        z, x, per_force = point.multiplier[j], point.x[j], 1 / multiplier_tolerance(test, j)
        below, above = problem.upper[j] - x, x - problem.lower[j]
        slack = (below if z > 0 else 0.0) + (above if z < 0 else 0.0)  # This needs no gather.
        dual = larger(dual, abs(test.stationarity[j]) * per_force)
        pairs = larger(pairs, _pair_excess(slack / value_tolerance(test, j), abs(z) * per_force))
    for i in range(test.m):
        y, lower, upper = point.multiplier[n + i], problem.lower[n + i], problem.upper[n + i]
        below, above, soft = upper - test.Ax[i], test.Ax[i] - lower, residuals.is_soft(test, i)
        per_value, violation = 1 / value_tolerance(test, n + i), residuals.row_violation(test, i)
        per_force = 1 / multiplier_tolerance(test, n + i)
        slack = (below if y > 0 else 0.0) + (above if y < 0 else 0.0)
        paired = (slack > 0) & (soft | (lower != upper))
        pair = _pair_excess(slack * per_value, abs(y) * per_force)
        pairs = larger(pairs, pair if paired else 0.0)
        missed = abs(violation) / violation_tolerance(test, n + i)
        primal = larger(primal, 0.0 if soft else missed)
        # A soft constraint may be violated where its multiplier has reached its weight.
        unpaid = test.weight[i] - (y if violation > 0 else -y)
        pair = _pair_excess(missed, unpaid * per_force)
        pairs = larger(pairs, pair if soft else 0.0)
    test.primal_excess, test.dual_excess, test.complementarity_excess = primal, dual, pairs


@kernel(inline=True)
def excess(test: TerminationTest) -> float:
    return larger(larger(test.primal_excess, test.dual_excess), test.complementarity_excess)


@kernel(entry=True)
def holds_only_by_size(test: TerminationTest) -> bool:
    """Whether the candidate misses a row's bound plainly, and passes only since x is huge.

    At bounds of 1e18 that stand for none, rounding alone hides a contradiction between rows.
    """
    if not test.point.primal_residual > max(PLAIN_MISS, 10 * test.eps_abs):
        return False
    lower, upper = test.problem.lower[test.n :], test.problem.upper[test.n :]
    for i in range(test.m):
        nearest = clip(test.Ax[i], lower[i], upper[i])
        if abs(test.Ax[i] - nearest) > PLAIN_MISS * (1 + abs(nearest)):
            return True
    return False


@kernel(entry=True)
def find_row_tolerances(test: TerminationTest) -> None:
    """The violation that `optimal` might accept in each row, near the last candidate."""
    problem, tolerance, n = test.problem, test.row_tolerance, test.n
    residuals.sum_terms(test)
    find_sizes(test)
    for i in range(test.m):
        nearest = clip(test.Ax[i], problem.lower[n + i], problem.upper[n + i])
        plain = max(PLAIN_MISS * (1 + abs(nearest)), 10 * test.eps_abs)
        tolerance[i], own = plain, _SIZE_SPREAD * violation_tolerance(test, n + i)
        for other in row_bound(test, i), max(own, ROUNDING):  # That may be all that is left of a 0.
            tolerance[i] = other if other < tolerance[i] else tolerance[i]


@kernel(entry=True)
def report_violations(test: TerminationTest, violation: Floats) -> float:
    """The last candidate's, with 0 where a row holds. Returns the penalty on those left out."""
    find_row_tolerances(test)
    waived = 0.0
    for i in range(test.m):
        violation[i] = residuals.row_violation(test, i)
        if abs(violation[i]) <= test.row_tolerance[i]:
            waived += test.weight[i] * abs(violation[i]) if residuals.is_soft(test, i) else 0.0
            violation[i] = 0.0
    return waived
