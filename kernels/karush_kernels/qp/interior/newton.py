"""Newton's equations, reduced to the KKT system as in §4.3 of Jacobse and Büskens.

With a = ds/s and b = dz/z, a side's product changes by the share a + b, which a direction
prescribes. With p for its mismatch, ds = σ dv + p. Summing over the sides of a node,

    Θ = Σ z/s,      h = Σ σ z (a + b - p/s),      d(multiplier) = Θ dv - h,

which leaves one equation for each node:

    variable     (P + Θ) dx + A'dy = residual + h
    inequality        A dx - dy/Θ  = residual + h/Θ,     and then dv = (dy + h)/Θ
    equality          A dx         = residual

A node's *pull* is h, and its *reach* the factor on h: 1, 1/Θ or 0. Its *move* is dv, or dy for an
equality.
"""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.compiler.arithmetic import add, larger
from karush_kernels.dense.vectors import fill
from karush_kernels.model.reduction import ABSENT, INEQUALITY, VARIABLE
from karush_kernels.qp.interior.state import InteriorState
from karush_kernels.sparse.refinement import solve_refined
from karush_kernels.sparse.system import factorize, solve

MOST_REFINEMENTS = 8


@kernel(inline=True)
def slack_changes(state: InteriorState, direction: Floats) -> Floats:
    return direction[state.nodes : state.nodes + state.sides]


@kernel(inline=True)
def dual_changes(state: InteriorState, direction: Floats) -> Floats:
    return direction[state.nodes + state.sides : state.nodes + 2 * state.sides]


@kernel(inline=True)
def side_changes(state: InteriorState, direction: Floats) -> Floats:
    return direction[state.nodes : state.nodes + 2 * state.sides]


@kernel(elementwise=True)
def factorize_with_barrier(state: InteriorState) -> None:
    """Factorize the KKT matrix, given each node's Θ in `reach`."""
    system, reach = state.system, state.reach
    primal, dual = state.primal_regularization, state.dual_regularization
    for i in range(state.nodes):
        role, barrier, scale = state.role[i], reach[i], state.scale[i]
        inverse = 1 / barrier if role == INEQUALITY else 1.0 if role == ABSENT else 0.0
        system.diagonal[i] = state.curvature[i] + barrier if role == VARIABLE else -inverse
        shift = (primal if role == VARIABLE else -dual) / (scale * scale)
        system.shift[i] = shift + state.allowance[i]
        reach[i] = 1.0 if role == VARIABLE else inverse
    factorize(system)


@kernel
def factorize_newton(state: InteriorState) -> None:
    if state.factors_current:
        return
    barrier = state.reach
    fill(barrier, 0.0)
    for k in range(state.sides):
        barrier[state.node[k]] += state.dual[k] * state.inverse_slack[k]
    factorize_with_barrier(state)
    state.factors_current = state.sides == 0


@kernel(elementwise=True)
def _form_right_side(state: InteriorState, move: Floats, whole: bool) -> None:
    for i in range(state.nodes):
        move[i] = (state.residual[i] if whole else 0.0) + state.pull[i] * state.reach[i]


@kernel(elementwise=True)
def _recover_levels(state: InteriorState, move: Floats, predictor: bool) -> float:
    """Turn each inequality's dy into dv, and note the biases. Returns dy times the residuals."""
    primal_bias, dual_bias, work = state.primal_bias, state.dual_bias, 0.0
    for i in range(state.nodes):
        variable, solved = state.role[i] == VARIABLE, move[i]
        bias = abs(solved * state.system.shift[i]) * state.refiner.weight[i]
        primal_bias = larger(primal_bias, bias if variable else 0.0)
        dual_bias = larger(dual_bias, 0.0 if variable else bias)
        work = add(work, solved * state.residual[i] if predictor and not variable else 0.0)
        level_move = (solved + state.pull[i]) * state.reach[i]
        move[i] = level_move if state.role[i] == INEQUALITY else solved
    state.primal_bias, state.dual_bias = primal_bias, dual_bias
    return work


@kernel(elementwise=True)
def _recover_sides(state: InteriorState, direction: Floats, predictor: bool) -> float:
    """Find a and b from the nodes' moves. Returns dz times the mismatches."""
    a, b, work = slack_changes(state, direction), dual_changes(state, direction), 0.0
    if predictor:
        for k in range(len(a)):
            mismatch = state.mismatch[k]
            a[k] = (state.sign[k] * direction[state.node[k]] + mismatch) * state.inverse_slack[k]
            b[k] = -1 - a[k]
            work = add(work, b[k] * state.dual[k] * mismatch)
    else:
        for k in range(len(a)):
            a[k] = state.sign[k] * direction[state.node[k]] * state.inverse_slack[k]
            b[k] -= a[k]
    return work


@kernel
def solve_newton(state: InteriorState, direction: Floats, predictor: bool) -> float:
    """The predictor, or else the corrector whose dual changes hold the wanted a + b.

    The predictor has a + b = -1, and removes the residuals and mismatches. For it, this returns
    the work that the multipliers' changes do on those. A corrector reads neither, which matters
    once the vectors outgrow the caches.
    """
    move, pull, node, sign = direction[: state.nodes], state.pull, state.node, state.sign
    b = dual_changes(state, direction)
    mismatch, inverse_slack, dual = state.mismatch, state.inverse_slack, state.dual
    fill(pull, 0.0)
    for k in range(len(b)):
        wanted = -1 - mismatch[k] * inverse_slack[k] if predictor else b[k]
        pull[node[k]] += sign[k] * dual[k] * wanted
    _form_right_side(state, move, predictor or state.keeps_residual != 0)
    state.solves += 1
    if state.refining:
        state.solves += solve_refined(state.refiner, move, MOST_REFINEMENTS)
    else:
        solve(state.system, move)
    work = _recover_levels(state, move, predictor)
    return work + _recover_sides(state, direction, predictor)
