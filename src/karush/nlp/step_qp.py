"""The elastic method as an SQP method wants it: with no proofs, and no shift of its own."""

import numpy as np

from karush.model.result import Ending
from karush.model.status import Status
from karush.qp.elastic import Elastic
from karush.qp.elastic_run import ElasticRun
from karush_kernels.active import state as codes
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem


class _NotConvex(Exception):
    pass


class _StepRun(ElasticRun):
    follows_curvature = False

    def _recover(self, attempt: int) -> None:
        if attempt > 0 or not self.follows_curvature:
            raise _NotConvex
        self._may_shift = False
        super()._recover(attempt)

    def _look_for_negative_curvature(self, may_step: bool) -> int:
        return codes.MINIMIZER


class StepElastic(Elastic):
    """Its verdicts only steer the SQP method, which judges the NLP itself.

    It ends as `nonconvex` where a factorization shows negative curvature, unless it
    `follows_curvature`. The caller sets that, and `local`.
    """

    follows_curvature = False

    def _confirm_convexity(self) -> bool:
        self._allowance = np.zeros(self._judge.n)
        return True

    def _new_run(self, problem: Problem, allowance: Floats) -> ElasticRun:
        return _StepRun(problem, self._options, allowance, self.local)

    def _start(self) -> Ending | None:
        ending = super()._start()
        if isinstance(self.run, _StepRun):
            self.run.follows_curvature = self.follows_curvature
        return ending

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        try:
            return super().advance(most_steps, tracing)
        except _NotConvex:
            return Ending(Status.NONCONVEX)

    def _at_ray(self, run: ElasticRun) -> Ending:
        return Ending(Status.UNBOUNDED)

    def _prove_infeasible(self, run: ElasticRun) -> Ending:
        return Ending(Status.INFEASIBLE)
