"""The second part of the crash: block principal pivoting, or primal-dual active-set rounds."""

import math

import numpy as np

from karush.qp.methods.active_set.kkt_workspace import KKTWorkspace
from karush_kernels.qp.active import exchange, parameters
from karush_kernels.qp.active.block_pivoting import change_sides, find_wrong_sides


class BlockPivoting:
    """Changes all wrong sides at once, while a factorization costs less than their iterations.

    Such rounds may cycle or diverge. So they only choose a start: the one that promises the
    fewest iterations.
    """

    def __init__(self, workspace: KKTWorkspace) -> None:
        state = workspace.state
        self._values = state.limits.value.copy()  # Where a repair is to leave what it holds.
        self._best_sides = state.prices.side.copy()
        self._violation = np.empty(state.count)
        self._fewest = math.inf
        self._deadline = math.inf  # In the factorizations' cycles.
        self._last_cycles = 0.0
        self._rounds = self._misses = 0

    def advance(self, workspace: KKTWorkspace) -> bool:
        """Take a round, or go on with its factorization. Returns whether there is more to do."""
        state, kkt = workspace.state, workspace.kkt
        if not workspace.catch_up():
            return kkt.committed_cycles <= self._deadline or self._finish(workspace, False)
        violated, wrong, linear = find_wrong_sides(state, self._violation)
        kkt.raise_error()
        is_best = self._record(workspace, violated, wrong)
        freedom = 2 * np.count_nonzero(kkt.updates.inside[: state.n]) - kkt.base.columns + wrong
        # Bounds that take up much of the freedom are mostly dependent, so the worse half go first.
        is_crowded = violated > parameters.CROWDED * freedom
        is_worthwhile = (
            self._fewest * kkt.step_cycles > parameters.ROUND_GAIN * kkt.factor_cycles
            and self._misses <= parameters.MOST_MISSES
            and kkt.committed_cycles <= self._deadline
            and violated <= 2 * freedom
            and 2 * linear <= violated + wrong  # A repair would only hold them again.
        )
        if not is_worthwhile:
            return self._finish(workspace, is_best)
        least = np.median(self._violation[self._violation > 0]) if is_crowded else 0.0
        change_sides(state, self._violation, float(least))
        state.limits.value[:] = self._values
        workspace.adopt_working_set()
        self._rounds += 1
        return True

    def _record(self, workspace: KKTWorkspace, violated: int, wrong: int) -> bool:
        """Keep the working set if it is the best so far, and say so."""
        kkt = workspace.kkt
        iterations = parameters.ITERATIONS_PER_VIOLATION * violated
        iterations += parameters.ITERATIONS_PER_WRONG_MULTIPLIER * wrong
        saved, now = (self._fewest - iterations) * kkt.step_cycles, kkt.committed_cycles
        if saved > now - self._last_cycles:
            self._misses = 0
            self._deadline = now + parameters.ROUND_STAKE * iterations * kkt.step_cycles
        else:
            self._misses += 1
        self._last_cycles = now
        if saved > 0:
            self._best_sides[:], self._fewest = workspace.state.prices.side, iterations
        return saved > 0

    def _finish(self, workspace: KKTWorkspace, is_at_best: bool) -> bool:
        state = workspace.state
        if not is_at_best:
            state.prices.side[:], state.limits.value[:] = self._best_sides, self._values
            workspace.adopt_working_set()
        if not is_at_best or self._rounds == 0:
            state.prices.multiplier[:] = 0.0
        exchange.begin(state)
        return False
