"""Ordering, symbolic analysis, numeric factorization and solves."""

import numpy as np

from karush.linalg.analysis import minimum_degree
from karush.linalg.kkt import KKT, reduce
from karush_kernels.model.kkt import build_graph
from karush_kernels.sparse.graph import Graph
from karush_kernels.sparse.system import factorize, solve

from .problems import PROBLEMS


class Ordering:
    params = ("banded", "grid", "front")
    param_names = ("problem",)

    def setup(self, name):
        self.problem = problem = PROBLEMS[name]()._problem
        self.reduction = reduction = reduce(problem)
        self.graph = Graph(reduction.members, reduction.nodes, 2 * problem.entries + 1)
        build_graph(self.graph, problem, reduction)
        self.kkt = KKT(problem, reduction, "amd")

    def time_minimum_degree(self, name):
        minimum_degree(self.graph, self.graph.edges, True)

    def time_whole_analysis(self, name):
        KKT(self.problem, self.reduction, "amd")

    def track_factor_entries(self, name):
        return self.kkt.factor.values

    track_factor_entries.unit = "entries"


class Factorization:
    params = ("dense", "banded", "grid", "front")
    param_names = ("problem",)

    def setup(self, name):
        problem = PROBLEMS[name]()._problem
        kkt = KKT(problem, reduce(problem), "auto" if name == "dense" else "amd")
        sign = np.r_[np.ones(problem.n), -np.ones(problem.m)]
        kkt.factorize(problem, np.abs(sign), np.r_[problem.P_diagonal, np.zeros(problem.m)], sign)
        self.system, self.vector = kkt.system, np.ones(kkt.system.n)
        self.time_solve(name)

    def time_factorize(self, name):
        factorize(self.system)

    def time_solve(self, name):
        self.vector.fill(1.0)
        solve(self.system, self.vector)
