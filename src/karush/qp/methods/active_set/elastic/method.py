"""The elastic active-set method, after Rose's Clean::ASM."""

import numpy as np

from karush.model.operators import columns_under, operators_of
from karush.qp.methods.active_set.base import ActiveSetMethod
from karush.qp.methods.active_set.elastic import recovery
from karush.qp.methods.active_set.elastic.workspace import ElasticOptions, ElasticWorkspace
from karush.qp.termination import optimality
from karush.qp.termination.certificates import Certifier, without_noise
from karush.solving.options import Tolerances
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem
from karush_kernels.qp.elastic.curvature import bend_ray
from karush_kernels.qp.termination.optimality import is_optimal


def _check_options(problem: Problem, options: ElasticOptions) -> None:
    if options.penalty is not None and len(options.penalty) not in (1, problem.m):
        count = len(options.penalty)
        raise ValueError(f"penalty has length {count}, but needs length {problem.m}")
    if operators_of(problem) is None:
        return
    if not callable(options.kkt_solver):
        raise ValueError("a LinearOperator needs a kkt_solver of your own, as it has no entries")
    if options.relaxation != "l2" or options.least_violation:
        raise ValueError("a LinearOperator needs relaxation='l2' and least_violation=False")


class Elastic(ActiveSetMethod[ElasticWorkspace]):
    """Starts from any point and working set, and takes an indefinite P."""

    name = "elastic"
    Options = ElasticOptions
    default_options = ElasticOptions()
    kernel_packages = "qp.active", "qp.elastic"
    stages = recovery.STAGES
    saw_flat_ray = False

    def __init__(self, problem: Problem, tolerances: Tolerances, options: ElasticOptions) -> None:
        _check_options(problem, options)
        super().__init__(problem, tolerances, options)
        self.test.reduction.admits_indefinite = False  # A local solution needs no convexity.
        self.test.given_product = self.test.has_operators = operators_of(problem) is not None
        if self.test.has_operators:
            self.test.looseness = np.inf  # Own tolerances need the entries.
            self.iteration_cost = np.inf  # The user's solver may take any time.

    def _forget(self) -> None:
        super()._forget()
        self.saw_flat_ray = False

    def _find_allowance(self) -> Floats:
        allowance = None if self.test.has_operators else super()._find_allowance()
        if self.local != (allowance is None):
            self._discard_workspace()
        self.local = allowance is None
        return np.zeros(self.test.n) if allowance is None else allowance

    def _new_workspace(self, problem: Problem, allowance: Floats) -> ElasticWorkspace:
        return ElasticWorkspace(problem, self._options, allowance, self.local)

    def test_candidate(self) -> bool:
        test = self.test
        if (operators := operators_of(test.problem)) is not None:
            x, y = optimality.clipped_x(test), np.nan_to_num(test.point.multiplier[test.n :])
            with np.errstate(all="ignore"):
                test.Px[:], test.Ax[:] = operators.times_P(x), operators.times_A(x)
                test.stationarity[:] = operators.times_A_transposed(y)
        return is_optimal(test)

    def _is_optimal(self) -> bool:
        """With a shift, the inertia does not show that a stationary point is a local minimum."""
        if self.local and self.workspace.shift == 0:  # A level line may have a slope by now.
            self.workspace.state.prices.weight[:] = 1.0
        return self.evaluate() and not (self.local and self.workspace.shift > 0)

    def find_ray(self, certifier: Certifier) -> Floats | None:
        ray, problem = self._ray_near_direction(certifier), self.test.problem
        fixed = (problem.lower == problem.upper)[: problem.n]
        if ray is None and (self.local or np.diff(problem.P_start)[fixed].any()):
            self.saw_flat_ray = True
        if ray is None and self.local and bend_ray(self.workspace.state):
            return self._ray_near_direction(certifier)
        return ray

    def _ray_near_direction(self, certifier: Certifier) -> Floats | None:
        direction = self.workspace.rough_ray()
        if (operators := operators_of(self.test.problem)) is not None:
            certifier.P = columns_under(operators.times_P, direction, operators.n)
            certifier.A = columns_under(operators.times_A, direction, operators.m)
        ray = certifier.find_ray(direction, concave=True) if self.local else None
        return certifier.find_ray(direction) if ray is None else ray

    def find_certificate(self, certifier: Certifier) -> tuple[Floats, Floats] | None:
        y = self.workspace.rough_certificate()
        if (operators := operators_of(self.test.problem)) is not None:
            y = without_noise(y)
            certifier.A = columns_under(operators.times_A_transposed, y, operators.n).T
        return certifier.find_certificate(y)
