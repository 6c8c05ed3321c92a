"""Cold, warm and hot solves by the elastic method."""

import numpy as np

import karush

from .block_lu import PROBLEMS


class Solves:
    params = tuple(PROBLEMS)
    param_names = ("problem",)

    def setup(self, name):
        karush.precompile("elastic")
        self.qp = qp = PROBLEMS[name]()
        self.solver = karush.QPSolver(qp, method="elastic")
        self.result = self.solver.solve()
        assert self.result.success
        self.rng, self.q, self.A = np.random.default_rng(0), qp.q, qp.A

    def time_cold(self, name):
        karush.QPSolver(self.qp, method="elastic").solve()

    def time_from_the_right_working_set(self, name):
        self.solver.warm_start(x=np.zeros(self.qp.n), working_set=self.result.working_set)
        self.solver.solve()

    def time_new_cost(self, name):
        self.solver.update(q=self.q * (1 + 0.01 * self.rng.normal(size=self.qp.n)))
        self.solver.solve()

    def time_new_rows(self, name):
        self.solver.update(A=self.A * (1 + 0.01 * self.rng.normal()))
        self.solver.solve()

    def track_iterations(self, name):
        return self.result.iterations


class Indefinite:
    params = ("sparse", "dense")
    param_names = ("kkt_solver",)

    def setup(self, kkt_solver):
        karush.precompile("elastic")
        B = np.random.default_rng(0).normal(size=(120, 100))
        self.qp = karush.QP(B[:100] + B[:100].T, B[100], A=B[101:], l=-1.0, u=1.0, lb=-1.0, ub=1.0)

    def time_local_solution(self, kkt_solver):
        assert karush.QPSolver(self.qp, method="elastic", kkt_solver=kkt_solver).solve().success
