"""A small problem's one solve, in a few kernel calls and with no solver made."""

from karush.model.qp import QP
from karush.model.result import Result
from karush.qp.explain.explainers import StoredExplainer
from karush.qp.methods.dual.method import Dual, new_state
from karush.qp.strategies import costs
from karush.solving import endings
from karush.solving.options import Tolerances
from karush_kernels.compiler.clock import perf_counter
from karush_kernels.qp.dual.iteration import advance
from karush_kernels.qp.outcome import OPTIMAL

_SMALL = (
    30_000  # Entries of the factor and the data. Beyond, a solver's set-up is lost in the rest.
)


def solve_if_easy(qp: QP, tolerances: Tolerances) -> Result | None:
    """What `auto` would give, if it would choose the dual method and need nothing more."""
    begun, problem = perf_counter(), qp._problem
    n, m, entries = problem.sizes
    if n * n + m + entries > _SMALL or not costs.suits_dual(problem):
        return None
    state, best = new_state(problem, tolerances)
    set_up = perf_counter()
    if advance(state, costs.first_turn(n, m)) != OPTIMAL:
        return None
    times = set_up - begun, perf_counter() - set_up
    result = Result(best, endings.OPTIMAL, Dual.name, state.iterations, times, qp._names)
    result._explainer = StoredExplainer(problem)
    return result
