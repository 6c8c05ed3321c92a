"""Plane rotations, column replacement, and whole solves by the null-space method."""

import numpy as np
import scipy.sparse as sp

import karush
from karush.linalg.cholesky import _square, new_factor
from karush.linalg.lu import SparseLU, as_columns
from karush_kernels.dense.plane_rotations import append_column, delete_column, mix_column
from karush_kernels.sparse.columns import SparseVector, clear
from karush_kernels.sparse.lu_replacement import (
    load_upper,
    replace_column,
    solve_basis,
    solve_basis_transposed,
)

from .block_lu import PROBLEMS, fill_vector


def solved(qp, method="null-space", **options):
    solver = karush.QPSolver(qp, method=method, **options)
    assert solver.solve().success
    return solver


def covering(curvature, rows=300, columns=5000):
    """Cover each row at least cost. More curvature spreads the cover over more columns."""
    rng = np.random.default_rng(0)
    places = rng.integers(rows, size=3 * columns), np.repeat(np.arange(columns), 3)
    A = sp.csc_array((np.ones(3 * columns), places), shape=(rows, columns))
    return karush.QP(curvature * sp.eye_array(columns), 1 + rng.random(columns), A=A, l=1, lb=0)


class Rotations:
    params = (10, 100, 1000)
    param_names = ("order",)

    def setup(self, order):
        rng = np.random.default_rng(0)
        self.R = as_factor(np.triu(rng.normal(size=(order, order))) / order + np.eye(order))
        self.column, self.scratch = rng.normal(size=order) / order, np.zeros(order)
        self.v = np.r_[self.column[1:], 0.0]
        self.time_delete_and_append(order)
        self.time_exchange_and_back(order)

    def time_delete_and_append(self, order):
        delete_column(self.R, 0)
        append_column(self.R, self.column, 1.0)

    def time_exchange_and_back(self, order):
        mix_column(self.R, order - 1, self.v, self.scratch)
        mix_column(self.R, order - 1, -self.v, self.scratch)


class Replacement:
    """Twenty replacements in a sparse matrix, each with its two solves, beside one LU."""

    params = (200, 2000)
    param_names = ("order",)

    def setup(self, order):
        rng = np.random.default_rng(0)
        places = rng.integers(order, size=(2, 2 * order))
        B = sp.csc_array((rng.normal(size=2 * order), places), shape=(order, order))
        self.B, self.lu = as_columns(B + 4 * sp.eye_array(order)), SparseLU(order, 3 * order)
        self.time_factorization(order)
        self.factors = self.lu.updatable(20)
        self.vector = SparseVector(self.factors.slots)
        self.columns = [rng.choice(order, 3, replace=False) for _ in range(20)]
        self.time_twenty_replacements(order)

    def time_factorization(self, order):
        self.lu.factorize(self.B)

    def time_twenty_replacements(self, order):
        factors, vector = self.factors, self.vector
        load_upper(factors, self.lu.elimination)
        for rows in self.columns:
            fill_vector(vector, rows)
            solve_basis(factors, vector, True)
            slot = int(np.abs(vector.value).argmax())
            pivot = vector.value[slot]
            clear(vector)
            fill_vector(vector, [slot])
            solve_basis_transposed(factors, vector, True)
            clear(vector)
            assert replace_column(factors, slot, pivot)


class Solves:
    params = tuple(PROBLEMS)
    param_names = ("problem",)

    def setup(self, name):
        self.qp = PROBLEMS[name]()
        self.solver = solved(self.qp)
        self.iterations = self.solver.solve().iterations
        self.costs = self.qp.q * np.random.default_rng(0).uniform(0.99, 1.01, (2, self.qp.n))

    def time_cold(self, name):
        solved(self.qp)

    def time_two_hot_solves(self, name):
        for q in self.costs:
            self.solver.update(q=q)
            self.solver.solve()

    def track_iterations(self, name):
        return self.iterations


class DegreesOfFreedom:
    """Where block-LU overtakes the null-space method, as in Table 7.1 of Huynh's thesis."""

    params = ((1, 3, 7, 10), ("null-space", "block-lu"))
    param_names = ("curvature", "method")

    def setup(self, curvature, method):
        karush.precompile(method)
        self.qp = covering(curvature)

    def time_cold(self, curvature, method):
        solved(self.qp, method)

    time_cold.number = time_cold.repeat = 1

    def track_degrees_of_freedom(self, curvature, method):
        held = solved(self.qp, "interior-point").solve().working_set
        return self.qp.n - int(np.count_nonzero(np.concatenate(held)))


def as_factor(triangle):
    R = new_factor(len(triangle))
    R.order = len(triangle)
    _square(R)[:] = triangle
    return R
