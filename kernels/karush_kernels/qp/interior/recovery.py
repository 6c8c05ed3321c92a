"""The interior-point method's recovery stages that need no Python. `karush.jit` has only these."""

from karush_kernels.compiler import kernel
from karush_kernels.dense.vectors import fill, largest_size
from karush_kernels.qp.interior.state import InteriorState
from karush_kernels.qp.outcome import RUNNING, STARTING
from karush_kernels.qp.termination.certificate import holds_certificate
from karush_kernels.qp.termination.tolerances import find_row_tolerances

_NOISE = 0.0, 1e-13, 1e-9, 1e-5  # Shares of the largest multiplier, below which a try drops them.


@kernel
def _load_multipliers(state: InteriorState, last_move: bool, noise: float) -> None:
    test, label = state.test, state.system.label
    fill(test.certificate, 0.0)
    for i in range(state.nodes):
        if label[i] >= test.n:
            test.certificate[label[i]] = state.direction[i] if last_move else state.multiplier[i]
    least = noise * largest_size(test.certificate)
    for i in range(test.n, test.n + test.m):
        if not abs(test.certificate[i]) > least:
            test.certificate[i] = 0.0


@kernel(entry=True)
def read_certificate(state: InteriorState) -> bool:
    """Whether y is a Farkas certificate, or else its last move, in which the cost has less part."""
    test = state.test
    if test.best.feasible and test.best.primal_residual <= test.eps_abs:
        return False
    find_row_tolerances(test)
    for last_move in False, True:
        for noise in _NOISE:
            _load_multipliers(state, last_move, noise)
            if holds_certificate(test):
                return True
    return False


@kernel(entry=True)
def tolerate_divergence(state: InteriorState, factor: float) -> None:
    """Go on, until the iterate has grown by this factor more."""
    state.divergence_limit *= factor
    state.outcome = RUNNING


@kernel(entry=True)
def restart_cautiously(state: InteriorState) -> None:
    """Run again from the best x, with fresh multipliers and equal primal and dual steps."""
    state.attempt = 1
    state.outcome = STARTING
