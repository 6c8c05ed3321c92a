"""The sparse LU, block-LU updates, the ratio test, and whole active-set solves."""

import tracemalloc
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import karush
from karush.demo import heated_plate
from karush.linalg.lu import SparseLU
from karush.linalg.symmetric import Rules, SymmetricFactorization
from karush_kernels.qp.active.block_lu import toggle
from karush_kernels.qp.active.column_appends import append_column
from karush_kernels.qp.active.ratio_test import ratio_test
from karush_kernels.qp.active.state import Direction, Limits
from karush_kernels.sparse.columns import Columns, SparseVector, clear
from karush_kernels.sparse.lu import LOWER, UPPER
from karush_kernels.sparse.lu_solves import solve_triangle

from .problems import convex_fit, grid_flow, portfolio, random_lp

NETLIB = Path(__file__).parents[2] / "shared" / "data" / "netlib"
PROBLEMS = {
    "dense": lambda: portfolio(100),
    "banded": lambda: convex_fit(2000),
    "grid": lambda: heated_plate(25),
    "lp": lambda: random_lp(300),
}


def solved(qp, **options):
    solver = karush.QPSolver(qp, method="block-lu", **options)
    assert solver.solve().success
    return solver


def fill_vector(vector, places):
    vector.count, vector.index[: len(places)], vector.value[places] = len(places), places, 1.0


class Factors:
    """The KKT matrix of each problem's last working set."""

    params = ("banded", "grid", "lp")
    param_names = ("problem",)

    def setup(self, name):
        karush.precompile("block-lu")
        self.kkt = kkt = solved(PROBLEMS[name](), max_updates=10**9)._method.workspace.kkt
        kkt.may_pause = False
        kkt.factorize()
        size = kkt.base.rows
        self.lu, self.vector, self.all = SparseLU(size, 0), SparseVector(size), np.arange(size)
        self.lu.factorize(kkt.base)
        self.triangles = self.lu.triangle(LOWER), self.lu.triangle(UPPER)
        self.nodes = np.flatnonzero(kkt.updates.inside)[:: size // 20][:20].tolist()
        self.time_solve_dense(name)
        clear(self.vector)

    def time_lu(self, name):
        self.lu.factorize(self.kkt.base)

    def _solve(self, places):
        fill_vector(self.vector, places)
        for triangle in self.triangles:
            solve_triangle(triangle, self.vector)
        clear(self.vector)

    def time_solve_dense(self, name):
        self._solve(self.all)

    def time_solve_unit(self, name):
        self._solve(self.all[-1:])

    def time_refactorization(self, name):
        self.kkt.factorize()

    def time_twenty_updates_and_their_reversals(self, name):
        updates = self.kkt.updates
        for node in self.nodes + self.nodes:
            toggle(updates, node)
        updates.Y.columns = updates.Z.columns = 0


class LargeGrid:
    """A KKT matrix on which the LDL' wins, and the solves that rest on it."""

    params = (40, 100)
    param_names = ("side",)

    def setup(self, side):
        karush.precompile()
        self.free, self.bounded = grid_flow(side), grid_flow(side, 1.0)
        self.kkt = solved(self.free)._method.workspace.kkt
        self.right_side = np.ones(self.kkt.base.rows)

    def time_first_factorization(self, side):
        base = self.kkt.base
        own = SymmetricFactorization(base.rows, base.room // 2)
        own.factorize(base, Rules(0.1, False, 1e-9), True, False)

    def time_solve(self, side):
        self.kkt.own.solve(self.right_side)

    def time_cold_with_bounds(self, side):
        solved(self.bounded)

    def time_crossover_with_bounds(self, side):
        solved(self.bounded, crossover=True)


class Appends:
    params = (10, 10_000)
    param_names = ("nonzeros",)

    def setup(self, nonzeros):
        self.store, self.vector = Columns(1, nonzeros), SparseVector(100_000)
        fill_vector(self.vector, np.random.default_rng(0).choice(100_000, nonzeros, False))
        self.time_append(nonzeros)

    def time_append(self, nonzeros):
        self.store.columns = 0
        append_column(self.store, self.vector)


class RatioTest:
    params = (100, 100_000)
    param_names = ("values",)

    def setup(self, count):
        rng = np.random.default_rng(0)
        self.limits, self.direction = Limits(count), Direction(count)
        self.limits.value[:], self.limits.ceiling[:] = rng.random(count), 1.0
        self.direction.move[:] = rng.normal(size=count)
        self.limits.tolerance, self.limits.growth = 1e-9, 1e-30
        self.time_ratio_test(count)

    def time_ratio_test(self, count):
        ratio_test(self.limits, self.direction, np.inf)


class Solves:
    params = tuple(PROBLEMS)
    param_names = ("problem",)

    def setup(self, name):
        karush.precompile()
        self.qp = PROBLEMS[name]()
        self.solver = solved(self.qp)
        self.iterations = self.solver.solve().iterations
        self.costs = self.qp.q * np.random.default_rng(0).uniform(0.99, 1.01, (2, self.qp.n))

    def time_cold(self, name):
        solved(self.qp)

    def time_crossover(self, name):
        solved(self.qp, crossover=True)

    def time_two_hot_solves(self, name):
        for q in self.costs:
            self.solver.update(q=q)
            self.solver.solve()

    def track_iterations(self, name):
        return self.iterations

    track_iterations.unit = "iterations"


def track_bytes_gained_over_100_000_iterations():
    rng, qp = np.random.default_rng(0), random_lp(100)
    solved(qp).update(q=qp.q)
    tracemalloc.start()
    solver, iterations, levels = solved(qp), 0, []
    for goal in (10_000, 110_000):
        while iterations < goal:
            solver.update(q=rng.lognormal(size=qp.n))
            iterations += solver.solve().iterations
        levels.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    return levels[1] - levels[0]


track_bytes_gained_over_100_000_iterations.unit = "bytes"


class SeparateSolves:
    """Huynh's §7.3, on Netlib's LPs with P a multiple of I. Skipped without those files."""

    params = (("scsd6", "stocfor2", "fit2d"), (True, False))
    param_names = ("problem", "separate")

    def setup(self, name, separate):
        if not NETLIB.is_dir():
            raise NotImplementedError
        lp = karush.read_qps(NETLIB / f"{name}.mps.gz")
        P = (100 if name == "fit2d" else 1) * sp.eye_array(lp.n)
        qp = karush.QP(P, lp.q, A=lp.A, l=lp.l, u=lp.u, lb=lp.lb, ub=lp.ub)
        limits = {"max_updates": 50, "max_nonzeros": 10**7, "max_iter": 2000}
        solver = karush.QPSolver(qp, method="block-lu", separate_solves=separate, **limits)
        counts = [(it.details.Y_nonzeros, it.details.Z_nonzeros) for it in solver.iterate()]
        self.means = np.mean(counts, axis=0).round().tolist()

    def track_mean_nonzeros_in_Y(self, name, separate):
        return self.means[0]

    def track_mean_nonzeros_in_Z(self, name, separate):
        return self.means[1]

    track_mean_nonzeros_in_Y.unit = track_mean_nonzeros_in_Z.unit = "nonzeros"
