"""AC optimal power flow, as PGLib-OPF's MODEL.tex states it, with voltages in polar form."""

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from .matpower import REFERENCE, Grid
from .problem import Statement


def _at(values: Any, buses: np.ndarray) -> Any:
    return values[buses.astype(int).tolist(), 0]


def _totals(values: Any, buses: np.ndarray, count: int) -> Any:
    """The sum of the values at each bus."""
    places = buses.astype(int), np.arange(len(buses))
    return ca.DM(sp.csc_matrix((np.ones(len(buses)), places), (count, len(buses)))) @ values


def polar(grid: Grid) -> Statement:
    """The cheapest dispatch, per unit and from a flat start. Each end of a branch has its flow."""
    base, buses, generators, branches, costs = grid
    problem, count = Statement(), len(buses)
    free = np.where(buses.kind == REFERENCE, 0, np.inf)
    angle = problem.variables(np.zeros(count), -free, free)
    voltage = problem.variables(np.ones(count), buses.vmin, buses.vmax)
    idle = np.zeros(len(generators))
    active = problem.variables(idle, generators.pmin / base, generators.pmax / base)
    reactive = problem.variables(idle, generators.qmin / base, generators.qmax / base)
    cost = ca.SX.zeros(len(generators))
    for coefficients in costs.T:
        cost = cost * (base * active) + coefficients
    problem.objective = ca.sum1(cost)

    # In these files, a ratio of 0 is a plain line, and a rate of 0 or two angles of 0 no limit.
    tap = np.where(branches.ratio == 0, 1, branches.ratio) * np.exp(1j * np.radians(branches.shift))
    rate = np.where(branches.rate > 0, branches.rate / base, np.inf)
    unset = (branches.angmin == 0) & (branches.angmax == 0)
    least = np.where(unset | (branches.angmin <= -360), -np.inf, np.radians(branches.angmin))
    most = np.where(unset | (branches.angmax >= 360), np.inf, np.radians(branches.angmax))
    rated = np.flatnonzero(rate < np.inf)
    limited = np.flatnonzero(np.isfinite(least) | np.isfinite(most))
    across = _at(angle, branches.source) - _at(angle, branches.target)
    problem.require(_at(across, limited), least[limited], most[limited])

    series = np.conj(1 / (branches.r + 1j * branches.x))
    charged = series - 0.5j * branches.b
    product = _at(voltage, branches.source) * _at(voltage, branches.target)
    real, imaginary = product * ca.cos(across), product * ca.sin(across)
    surplus_p = _totals(active, generators.bus, count) - (voltage**2 * buses.gs + buses.pd) / base
    surplus_q = _totals(reactive, generators.bus, count) + (voltage**2 * buses.bs - buses.qd) / base
    # The power into an end is own |V|² - mutual V W*, where W is the other end's voltage.
    for end, own, mutual, turned in (
        (branches.source, charged / abs(tap) ** 2, series / tap, imaginary),
        (branches.target, charged, series / np.conj(tap), -imaginary),
    ):
        p, q = (problem.variables(np.zeros(len(branches)), -rate, rate) for _ in range(2))
        square = _at(voltage, end) ** 2
        problem.require(p - square * own.real + real * mutual.real - turned * mutual.imag)
        problem.require(q - square * own.imag + real * mutual.imag + turned * mutual.real)
        problem.require(_at(p**2 + q**2, rated), -np.inf, rate[rated] ** 2)
        surplus_p -= _totals(p, end, count)
        surplus_q -= _totals(q, end, count)
    problem.require(surplus_p)
    problem.require(surplus_q)
    return problem
