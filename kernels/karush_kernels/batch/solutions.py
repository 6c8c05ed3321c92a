"""Solve a stack's QPs by the dual method."""

from karush_kernels.batch.stack import Stack, load_entry
from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.vectors import copy
from karush_kernels.qp.dual.iteration import advance
from karush_kernels.qp.dual.state import DualState
from karush_kernels.qp.outcome import OPTIMAL, RUNNING


@kernel
def _solve(s: DualState, most_steps: int) -> int:
    s.iterations, outcome = 0, RUNNING
    while outcome == RUNNING and s.iterations < most_steps:
        outcome = advance(s, most_steps - s.iterations)
    return outcome


@kernel
def _keep_solution(stack: Stack, k: int, s: DualState) -> None:
    best, problem, n, nodes = s.test.best, s.test.problem, stack.n, stack.n + stack.m
    copy(stack.x[k * n : (k + 1) * n], best.x)
    copy(stack.multiplier[k * nodes : (k + 1) * nodes], best.multiplier)
    for node in range(nodes):
        side = best.side[node]
        if problem.lower[node] == problem.upper[node]:
            side = 1 if best.multiplier[node] > 0 else -1
        stack.side[k * nodes + node] = side
    stack.solved[k] = 1


@kernel(entry=True)
def solve_stack(
    stack: Stack, first: int, stop: int, s: DualState, work: Floats, most_steps: int
) -> None:
    """Solve these QPs, each from cold. Any outcome but `optimal` is left to a solver's recovery."""
    for k in range(first, stop):
        if load_entry(stack, k, s, work) and _solve(s, most_steps) == OPTIMAL:
            _keep_solution(stack, k, s)
