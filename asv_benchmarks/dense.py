"""The dense kernels, and loops whose dense matrices change."""

import numba
import numpy as np

import karush
from karush.jit import Code, Solver
from karush.linalg.kkt import KKT, reduce
from karush_kernels.model.kkt_product import multiply_kkt
from karush_kernels.sparse.system import factorize

STEPS = 20


def drifting(n):
    """Data for each step, with a quarter of the rows as equalities."""
    rng, room = np.random.default_rng(0), np.repeat([0.0, 1.0], [n // 4, n - n // 4])
    root, A, q = rng.normal(size=(n, n)), rng.normal(size=(n, n)), rng.normal(size=n)
    for _ in range(STEPS):
        root, A = root + 0.01 * rng.normal(size=(n, n)), A + 0.01 * rng.normal(size=(n, n))
        yield {"P": root.T @ root / n + np.eye(n), "q": q, "A": A, "l": -room, "u": room}


class DenseKernels:
    params = (50, 500)
    param_names = ("variables",)

    def setup(self, n):
        self.data = next(drifting(n))
        self.problem = problem = karush.QP(**self.data)._problem
        self.vector, self.product = np.ones(2 * n), np.empty(2 * n)
        self.kkt, sign = KKT(problem, reduce(problem)), np.repeat([1.0, -1.0], n)
        self.kkt.factorize(problem, self.vector, np.r_[problem.P_diagonal, np.zeros(n)], sign)
        self.time_product(n)
        self.time_interior_point(n)

    def time_check_and_copy(self, n):
        karush.QP(**self.data)

    def time_layout(self, n):
        KKT(self.problem, reduce(self.problem))

    def time_product(self, n):
        multiply_kkt(self.problem, self.vector, self.product)

    def time_condense_and_factorize(self, n):
        factorize(self.kkt.system)

    def time_interior_point(self, n):
        assert karush.solve_qp(**self.data, method="interior-point").success


@numba.njit
def follow(solver, hessians, rows):
    solved = 0
    for k in range(len(rows)):
        solver.update(P=hessians[k], A=rows[k])
        solved += solver.solve() == Code.OPTIMAL
    return solved


class ChangingMatrices:
    params = (20, 80)
    param_names = ("variables",)

    def setup(self, n):
        self.steps = list(drifting(n))
        self.stacks = [np.array([step[name] for step in self.steps]) for name in "PA"]
        qp = karush.QP(**self.steps[0])
        self.solver, self.handle = karush.QPSolver(qp), Solver(qp)
        for run in self.time_kept_solver, self.time_one_off, self.time_compiled:
            run(n)

    def time_kept_solver(self, n):
        for step in self.steps:
            self.solver.update(**step)
            assert self.solver.solve().success

    def time_one_off(self, n):
        for step in self.steps:
            assert karush.solve_qp(**step).success

    def time_compiled(self, n):
        assert follow(self.handle, *self.stacks) == STEPS


class TallFit:
    params = (1.0, 1e7)
    param_names = ("condition",)

    def setup(self, condition):
        rng = np.random.default_rng(0)
        turn = np.linalg.qr(rng.normal(size=(50, 50)))[0]
        self.R = rng.normal(size=(5000, 50)) * np.geomspace(1, condition, 50) @ turn
        self.s = self.R @ rng.normal(size=50) + rng.normal(size=5000)
        self.time_nonnegative(condition)

    def time_nonnegative(self, condition):
        assert karush.solve_ls(self.R, self.s, lb=0).success
