"""Draw a performance profile of block-LU's linear solvers, on MPS files with P = I added.

python examples/compare_linear_solvers.py profile.png FILE...
"""

import sys

import scipy.sparse as sp

import karush

TIME_LIMIT = 5.0


def seconds(qp, linear_solver):
    options = {"linear_solver": linear_solver, "eps_abs": 1e-6, "eps_rel": 1e-6}
    result = karush.QPSolver(qp, method="block-lu", time_limit=TIME_LIMIT, **options).solve()
    return result.setup_time + result.solve_time if result.success else None


def main(picture, *paths):
    karush.precompile("block-lu")
    times = {name: [] for name in ("lu", "superlu", "umfpack", "ldl")}
    for name in times:
        seconds(karush.QP([[1.0]], [1.0]), name)  # Imports the library.
    for path in paths:
        lp = karush.read_qps(path)
        qp = karush.QP(sp.eye_array(lp.n), lp.q, A=lp.A, l=lp.l, u=lp.u, lb=lp.lb, ub=lp.ub)
        for name, own in times.items():
            own.append(seconds(qp, name))
    for name, own in times.items():
        print(f"{name}: {len(own) - own.count(None)} of {len(own)} solved")
    ax = karush.plot.performance_profile(times)
    ax.set_xlabel("τ: time over the fastest linear solver's")
    ax.figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
