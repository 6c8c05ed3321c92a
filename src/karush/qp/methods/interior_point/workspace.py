"""The compiled interior-point iteration on one problem, with no recovery of its own."""

import math
from dataclasses import dataclass

import numpy as np

from karush.linalg import pause
from karush.linalg.kkt import KKT, analyse, reduce
from karush.model.result import Details
from karush.qp.termination.optimality import is_optimal_at, new_test
from karush.solving.options import Tolerances, flag, one_of, optional, store_checked, whole_number
from karush_kernels.compiler import Floats
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.model.reduction import VARIABLE
from karush_kernels.qp.interior import state as codes
from karush_kernels.qp.interior.iteration import advance
from karush_kernels.qp.interior.state import CURVE_POINTS, MOST_CORRECTORS, InteriorState, Trace
from karush_kernels.qp.outcome import OUTGROWN, STARTING
from karush_kernels.qp.termination.working_set import guess_working_set


@dataclass(frozen=True)
class InteriorPointOptions:
    """The options of `method="interior-point"`, which are given as keywords.

    Attributes
    ----------
    mehrotra
        Add Mehrotra's second-order term. Without it, the first corrector only centres.
    correctors
        The most centrality correctors in an iteration, from 0 to 10. None follows the predicted
        cost of a factorization over that of a solve.
    weighted
        Search for each corrector's weight ω. Without this, ω is 1.
    polish
        For the last digits, and after a stall, solve the equations of the guessed active set.
    ordering
        "amd" for minimum degree, or "metis" for nested dissection, which needs pymetis. "auto"
        takes the least predicted work among those at hand and the dense path.
    crossover
        Go on from the answer to an exact working set, by the block-LU method.
    """

    mehrotra: bool = True
    correctors: int | None = None
    weighted: bool = True
    polish: bool = True
    ordering: str = "auto"
    crossover: bool = False

    def __post_init__(self) -> None:
        store_checked(self, flag, "mehrotra", "weighted", "polish", "crossover")
        store_checked(self, optional(whole_number), "correctors", most=MOST_CORRECTORS)
        one_of(self.ordering, "ordering", ("auto", "amd", "metis"))


class InteriorWorkspace:
    """Owns the workspace: the test, the reduction, the KKT matrix and the iteration's state."""

    def __init__(
        self, problem: Problem, tolerances: Tolerances, options: InteriorPointOptions
    ) -> None:
        advance.expect()
        self.options = options
        self.reduction = reduce(problem)
        self.test = new_test(problem, self.reduction, tolerances)
        self._allocate(analyse(problem, self.reduction, options.ordering))

    def _allocate(self, kkt: KKT) -> None:
        nodes, entries = kkt.system.sizes
        state = InteriorState(nodes, self.reduction.sides)
        state.test, state.reduction = self.test, self.reduction
        state.system, state.refiner = kkt.system, kkt.refiner
        state.outdated = codes.VALUES_AND_CONVEXITY
        state.outcome = STARTING
        # The cycles of what an iteration does once, and of what it does for each direction.
        once, each = kkt.factor_cost + 60 * nodes + 6 * entries, kkt.solve_cost + 15 * nodes + 1
        options, correctors = self.options, self.options.correctors
        if correctors is None:
            correctors = min(int(math.log2(0.7 * once / each)), 6) if once > 2 * each else 0
        state.second_order, state.weighted = options.mehrotra, options.weighted
        state.most_correctors = correctors
        state.polishes = options.polish
        self.kkt, self.state = kkt, state
        self.iteration_cost = once + (2 + correctors) * each
        self._is_costly = self.iteration_cost > pause.SLICE_CYCLES

    def advance(self, most_steps: int, tracing: bool = False) -> int:
        """Iterate up to `most_steps` times. Returns the outcome."""
        state = self.state
        if tracing and "trace" not in state.references:
            state.trace = Trace(self.test.n, (state.most_correctors + 2) * state.nodes)
        state.tracing = tracing
        if self._is_costly and not tracing and state.outcome == STARTING:
            most_steps = 0  # The start has a factorization of its own.
        if (outcome := advance(state, most_steps)) != OUTGROWN:
            return outcome
        if self.reduction.members > state.nodes:
            self._allocate(KKT(self.test.problem, self.reduction, self.options.ordering))
        else:
            self._allocate(self.kkt)
        self.state.has_guess = state.has_guess
        return self.advance(most_steps, tracing)

    def guess(self, x: Floats | float, multiplier: Floats | float) -> None:
        """Have the next start take this point, whose multipliers are z and then y."""
        best = self.test.best
        best.x[:], best.multiplier[:] = x, multiplier
        self.state.has_guess = True
        self.state.polished = False

    def with_working_set(self, point: Point) -> Point:
        """A copy of the point, with an estimate of its working set."""
        guessed = point.copy()
        is_optimal_at(self.test, guessed.x, guessed.multiplier)
        guess_working_set(guessed, self.test, self.reduction.scale, self.state.balance)
        return guessed

    def on_variables(self, move: Floats) -> Floats:
        """The part of a direction that moves x, in the user's order."""
        state, dx = self.state, np.zeros(self.test.n)
        variables = state.role == VARIABLE
        dx[state.system.label[variables]] = move[: state.nodes][variables]
        return dx

    def details(self, phase: str, n: int) -> Details:
        """An account of the last iteration, which must have been traced, for n variables."""
        state, trace = self.state, self.state.trace
        stages = [self._stage(k, n) for k in range(trace.stages)]
        return Details(
            phase=phase,
            warm=bool(state.warm),
            leap=bool(state.extrapolating),
            mu=state.mu,
            sigma=state.sigma,
            primal_step=state.primal_step,
            dual_step=state.dual_step,
            correctors=state.correctors,
            weights=tuple(stage.weight for stage in stages[1:] if stage.weight > 0),
            solves=state.solves,
            primal_regularization=state.primal_regularization,
            dual_regularization=state.dual_regularization,
            origin=trace.origin[:n].copy(),
            stages=stages,
        )

    def _stage(self, k: int, n: int) -> Details:
        trace, nodes = self.state.trace, self.state.nodes
        primal, dual = trace.steps[2 * k : 2 * k + 2].tolist()
        stage = Details(
            kind="predictor" if k == 0 else "mehrotra" if k == 1 else "centrality",
            weight=float(trace.weight[k]),
            dx=self.on_variables(trace.moves[k * nodes :])[:n],
            primal_step=primal,
            dual_step=dual,
        )
        if k > 0:
            steps = trace.curves.reshape(-1, CURVE_POINTS, 2)[k]
            stage["least_weight"] = float(trace.least_weight[k])
            stage["curve"] = np.c_[np.linspace(0, 1, CURVE_POINTS), steps]
        return stage
