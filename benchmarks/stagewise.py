"""Our general sparse LDL' beside PIQP's stagewise one: python -m benchmarks.stagewise

Each is the time to factorize the KKT matrix of a control problem, and to solve with it twice.
"""

from timeit import repeat

import numpy as np
import scipy.sparse as sp

import karush
from karush.linalg.kkt import KKT, reduce
from karush_kernels.sparse.system import factorize, solve

from .qp_solvers import Piqp
from .qps import Data, Tolerance

SHAPES = (2, 1, 40), (4, 1, 40), (12, 4, 30), (12, 4, 200), (40, 15, 30)


def control(states: int, controls: int, stages: int) -> karush.QP:
    """Each stage has a full Hessian and full dynamics, as a nonlinear model's subproblem has."""
    rng, width = np.random.default_rng(0), states + controls
    root, turn = rng.normal(size=(width, width)), np.linalg.qr(rng.normal(size=(states, states)))[0]
    dynamics = np.c_[0.9 * turn, rng.normal(size=(states, controls))]
    A = sp.kron(sp.eye_array(stages), np.eye(states, width), "csc")
    A -= sp.kron(sp.eye_array(stages, k=-1), dynamics, "csc")
    A.eliminate_zeros()
    P = sp.kron(sp.eye_array(stages), root.T @ root + np.eye(width), "csc")
    start = np.r_[rng.normal(size=states), np.zeros((stages - 1) * states)]
    most = np.tile(np.repeat([100, 0.2], [states, controls]), stages)
    return karush.QP(P, 0 * most, A=A, l=start, u=start, lb=-most, ub=most)


def ours(qp: karush.QP) -> float:
    problem, sign = qp._problem, np.repeat([1.0, -1.0], [qp.n, qp.m])
    kkt, vector = KKT(problem, reduce(problem)), np.zeros(len(sign))
    kkt.factorize(problem, np.abs(sign), np.r_[problem.P_diagonal, np.zeros(qp.m)], 1e-9 * sign)

    def iteration() -> None:
        factorize(kkt.system)
        solve(kkt.system, vector)
        solve(kkt.system, vector)

    return min(repeat(iteration, number=1, repeat=50))


def theirs(qp: karush.QP) -> float:
    times = []
    for _ in range(10):
        peer = Piqp(Data.of(qp), Tolerance(1e-6, True), "multistage")
        peer.solver.settings.compute_timings = True
        peer.set_up()
        peer.solve()
        info = peer.solver.result.info
        times.append((info.kkt_factor_time + info.kkt_solve_time) / (info.iter + 1))
    return min(times)


def main() -> None:
    print(f"{'states':>7}{'controls':>10}{'stages':>8}{'karush, µs':>12}{'over PIQP':>11}")
    for shape in SHAPES:
        own = ours(qp := control(*shape))
        print("{:7}{:10}{:8}".format(*shape), f"{1e6 * own:11.0f}{own / theirs(qp):11.2f}")


if __name__ == "__main__":
    main()
