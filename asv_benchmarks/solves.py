"""Whole solves: their time, their iterations and their memory."""

import tracemalloc

import karush

from .problems import PROBLEMS, convex_fit


class Solves:
    params = tuple(PROBLEMS)
    param_names = ("problem",)

    def setup(self, name):
        karush.precompile()
        self.qp = qp = PROBLEMS[name]()
        self.data = {key: getattr(qp, key) for key in ("P", "q", "A", "l", "u", "lb", "ub")}
        self.solver = karush.QPSolver(qp, method="interior-point")
        self.result = self.solver.solve()
        assert self.result.success

    def time_cold(self, name):
        karush.solve_qp(**self.data, method="interior-point")

    def time_after_update(self, name):
        self.solver.update(q=self.data["q"])
        self.solver.solve()

    def track_iterations(self, name):
        return self.result.iterations

    track_iterations.unit = "iterations"


class Growth:
    """A banded problem at two sizes, ten times apart."""

    params = (50_000, 500_000)
    param_names = ("variables",)

    def setup_cache(self):
        karush.precompile()  # In a process of its own, so that it counts in no peak.

    def setup(self, points):
        karush.precompile()
        self.qp = convex_fit(points)

    def time_solve(self, points):
        karush.QPSolver(self.qp).solve()

    def peakmem_solve(self, points):
        karush.QPSolver(self.qp).solve()

    def track_allocated_bytes_per_row_and_column(self, points):
        tracemalloc.start()
        karush.QPSolver(self.qp).solve()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / (self.qp.n + self.qp.m)

    track_allocated_bytes_per_row_and_column.unit = "bytes"
