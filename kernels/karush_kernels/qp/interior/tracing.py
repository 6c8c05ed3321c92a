"""Record the stages of an iteration. Nothing here changes what the iteration does."""

from karush_kernels.compiler import kernel
from karush_kernels.dense.vectors import copy
from karush_kernels.qp.interior.newton import side_changes
from karush_kernels.qp.interior.state import CURVE_POINTS, InteriorState
from karush_kernels.qp.interior.weight_search import steps_at


@kernel
def record_search(state: InteriorState, least: float) -> None:
    """Sample both steps over the weight of the corrector that is about to be weighed."""
    trace = state.trace
    direction = side_changes(state, state.direction)
    corrector = side_changes(state, state.corrector)
    curve = trace.curves[2 * CURVE_POINTS * trace.stages :]
    for k in range(CURVE_POINTS):
        curve[2 * k], curve[2 * k + 1] = steps_at(direction, k / (CURVE_POINTS - 1), corrector)
    trace.least_weight[trace.stages] = least


@kernel
def record_stage(state: InteriorState, weight: float) -> None:
    trace, stage = state.trace, state.trace.stages
    copy(trace.moves[stage * state.nodes : (stage + 1) * state.nodes], state.direction)
    trace.steps[2 * stage], trace.steps[2 * stage + 1] = state.primal_step, state.dual_step
    trace.weight[stage], trace.stages = weight, stage + 1
