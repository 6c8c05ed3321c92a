"""Hand the iterate to the test, and take the next right side from the test's products."""

from karush_kernels.compiler import kernel
from karush_kernels.compiler.arithmetic import add, larger
from karush_kernels.model.reduction import ABSENT, EQUALITY, VARIABLE
from karush_kernels.qp.interior.state import InteriorState
from karush_kernels.qp.termination.optimality import is_optimal

_EPSILON = 2.3e-16
_FURTHER = 0.01  # The goal for a gap that is too large for some pair, as a share of that gap.


@kernel
def _publish(state: InteriorState) -> None:
    """Sum the sides' duals into multipliers, and write the candidate.

    x is kept within its bounds at no cost: Newton's step for s and z is the same from any x.
    """
    point, problem, label = state.test.point, state.test.problem, state.system.label
    multiplier = state.multiplier
    for i in range(state.nodes):
        multiplier[i] = multiplier[i] if state.role[i] == EQUALITY else 0.0
    for k in range(state.sides):
        i = state.node[k]
        multiplier[i] -= state.sign[k] * state.dual[k]
    for i in range(state.nodes):
        j = label[i]
        point.multiplier[j] = multiplier[i]
        if state.role[i] == VARIABLE:
            state.level[i] = min(max(state.level[i], problem.lower[j]), problem.upper[j])
            point.x[j] = state.level[i]


@kernel
def _gather(state: InteriorState) -> None:
    test, label, n = state.test, state.system.label, state.test.n
    for i in range(state.nodes):
        j = label[i]
        residual = -test.stationarity[j] if j < n else state.level[i] - test.Ax[j - n]
        state.residual[i] = 0.0 if state.role[i] == ABSENT else residual


@kernel(elementwise=True)
def _summarize(state: InteriorState) -> None:
    primal = dual = primal_size = dual_size = total = 0.0
    for i in range(state.nodes):
        scale, variable = state.scale[i], state.role[i] == VARIABLE
        error = abs(state.residual[i]) * scale
        primal = larger(primal, 0.0 if variable else error)
        dual = larger(dual, error if variable else 0.0)
        size = abs(state.level[i] if variable else state.multiplier[i]) / scale
        primal_size = add(primal_size, size if variable else 0.0)
        dual_size = add(dual_size, 0.0 if variable else size)
    for k in range(state.sides):
        level, slack = state.level[state.node[k]], state.slack[k]
        mismatch = state.sign[k] * (level - state.limit[k]) - slack
        # A slack may be far smaller than the level's last digit, which is then no mismatch.
        state.mismatch[k] = mismatch if abs(mismatch) > _EPSILON * abs(level) else 0.0
        state.inverse_slack[k] = 1 / slack
        total = add(total, slack * state.dual[k])
    state.primal_error, state.dual_error = primal, dual
    state.primal_size, state.dual_size = primal_size, dual_size
    state.mu = total / max(state.sides, 1)


@kernel
def _set_gap_goal(state: InteriorState) -> None:
    test = state.test
    state.finishing |= test.within_bounds
    if test.complementarity_excess > 1:
        state.gap_goal = min(test.gap_tolerance, _FURTHER * state.mu * state.sides)
    elif not state.finishing or test.gap_tolerance < state.gap_goal:
        state.gap_goal = test.gap_tolerance


@kernel
def evaluate(state: InteriorState) -> bool:
    """Test the iterate and form its residuals. Returns whether it is optimal."""
    _publish(state)
    optimal = is_optimal(state.test)
    _gather(state)
    _summarize(state)
    _set_gap_goal(state)
    return optimal
