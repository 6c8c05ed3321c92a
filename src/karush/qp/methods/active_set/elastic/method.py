"""The elastic active-set method, after Rose's Clean::ASM."""

import numpy as np

from karush.model.names import Names
from karush.model.operators import columns_under, operators_of
from karush.model.result import Ending
from karush.model.status import Status
from karush.qp.methods.active_set.base import PROXIMAL_STEPS, ActiveSetMethod
from karush.qp.methods.active_set.elastic.workspace import ElasticOptions, ElasticWorkspace
from karush.qp.termination import optimality
from karush.qp.termination.certificates import without_noise
from karush.solving import endings
from karush.solving.options import Tolerances
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import Problem
from karush_kernels.qp.elastic.curvature import bend_ray
from karush_kernels.qp.termination.optimality import is_optimal

_MOST_RAYS = 30  # Met at infeasible points, each of which raises the convexification.
_FLAT_RAY = Ending(
    Status.INACCURATE,
    message="The objective seems to fall without limit along a direction with no curvature, on "
    "which P is not zero, and no ray was found to prove it. Look for a missing bound.",
)


def check_options(problem: Problem, options: ElasticOptions) -> None:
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
    """Starts from any point and working set, and takes an indefinite P. See `Method`."""

    name = "elastic"
    Options = ElasticOptions
    default_options = ElasticOptions()
    kernel_packages = "qp.active", "qp.elastic"

    def __init__(
        self,
        problem: Problem,
        tolerances: Tolerances,
        options: ElasticOptions,
        names: tuple[Names, Names],
    ) -> None:
        check_options(problem, options)
        super().__init__(problem, tolerances, options, names)
        self._reduction.admits_doubt = False  # It needs no convexity for a local solution.
        self._test.given_product = self._test.has_operators = operators_of(problem) is not None
        if self._test.has_operators:
            self._test.looseness = np.inf  # Own tolerances need the entries.
            self.iteration_cost = np.inf  # The user's solver may take any time.

    def _forget(self) -> None:
        super()._forget()
        self._shifted_solutions = self._rays = 0
        self._saw_flat_ray = False

    def advance(self, most_steps: int, tracing: bool) -> Ending | None:
        ending = super().advance(most_steps, tracing)
        gave_up = ending is not None and ending.status is Status.INACCURATE
        return _FLAT_RAY if gave_up and self._saw_flat_ray else ending

    def _confirm_convexity(self) -> bool:
        problem, was_local = self._test.problem, self.local
        self.local = operators_of(problem) is not None or not super()._confirm_convexity()
        if self.local:
            self._allowance = np.zeros(problem.n)
        if self.local != was_local and self.run is not None:
            self._guess, self.run = self._present_guess(), None
        return True

    def _new_run(self, problem: Problem, allowance: Floats) -> ElasticWorkspace:
        return ElasticWorkspace(problem, self._options, allowance, self.local)

    def _test_candidate(self) -> bool:
        test = self._test
        if (operators := operators_of(test.problem)) is not None:
            x, y = optimality.clipped_x(test), np.nan_to_num(test.point.multiplier[test.n :])
            test.Px[:], test.Ax[:] = operators.times_P(x), operators.times_A(x)
            test.stationarity[:] = operators.times_A_transposed(y)
        return is_optimal(test)

    def _at_minimizer(self, run: ElasticWorkspace) -> Ending | None:
        """A convexified problem's solution is only the centre of the next proximal step."""
        if run.shift == 0:
            if self.local:  # A line that was flat and level may have a slope by now.
                run.state.prices.weight[:] = 1.0
            return super()._at_minimizer(run)
        if self._evaluate(run) and not self.local:
            return endings.OPTIMAL
        self._test.optimal = False
        self._shifted_solutions += 1
        if self._shifted_solutions > PROXIMAL_STEPS:
            return Ending(Status.INACCURATE)
        run.drop_shift()
        return None

    def _at_ray(self, run: ElasticWorkspace) -> Ending | None:
        """A ray proves nothing without a feasible point, so a shift holds x back until then."""
        if run.elastic.count == 0 and not (self.local and run.state.infeasibilities > 0):
            return super()._at_ray(run)
        test = self._test
        if test.has_best and test.best.feasible and (ray := self._proved_ray(run)) is not None:
            return Ending(Status.UNBOUNDED, ray=ray)
        self._rays += 1
        if self._rays > _MOST_RAYS:
            return Ending(Status.INACCURATE)
        run.convexify()
        return None

    def _proved_ray(self, run: ElasticWorkspace) -> Floats | None:
        ray = self._ray_near(self._ray_from(run))
        self._saw_flat_ray |= ray is None and self._may_have_flat_rays()
        if ray is not None or not self.local:
            return ray
        return self._ray_near(self._ray_from(run)) if bend_ray(run.state) else None

    def _may_have_flat_rays(self) -> bool:
        problem = self._test.problem
        fixed = (problem.lower == problem.upper)[: problem.n]
        return self.local or bool(np.diff(problem.P_start)[fixed].any())

    def _ray_near(self, direction: Floats) -> Floats | None:
        prover = self._prover()
        if (operators := operators_of(self._test.problem)) is not None:
            prover.P = columns_under(operators.times_P, direction, operators.n)
            prover.A = columns_under(operators.times_A, direction, operators.m)
        ray = prover.find_ray(direction, concave=True) if self.local else None
        return prover.find_ray(direction) if ray is None else ray

    def _certificate_near(self, y: Floats) -> tuple[Floats, Floats] | None:
        prover = self._prover()
        if (operators := operators_of(self._test.problem)) is not None:
            y = without_noise(y)
            prover.A = columns_under(operators.times_A_transposed, y, operators.n).T
        return prover.find_certificate(y)

    def _when_stuck(self, run: ElasticWorkspace) -> Ending | None:
        return self._prove_infeasible(run) if run.elastic.count else super()._when_stuck(run)
