"""Sharpen a blurred signal with the elastic method, MINRES, and no matrix at all.

minimise |blur(x) - seen|²/2 + ridge |x|²/2   subject to   x >= 0,   each quarter's mean as known
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

import karush


def krylov_solver(system: karush.KKTSystem):
    size = len(system.variables) + len(system.rows)
    K = LinearOperator((size, size), system.__matmul__, dtype=float)
    return lambda right_side: minres(K, right_side, rtol=1e-13, maxiter=5 * size)[0]


def blurred_signal(n: int, ridge: float = 0.05) -> karush.QP:
    time = np.arange(n) / n
    signal = np.maximum(np.sin(6 * np.pi * time) + 0.95, 0.0) * (1 + time)
    gain = np.exp(-((np.fft.rfftfreq(n) * 12) ** 2))

    def filtered(x, response):
        return np.fft.irfft(response * np.fft.rfft(np.ravel(x)), n)

    seen = filtered(signal, gain) + 0.05 * np.random.default_rng(0).normal(size=n)
    P = LinearOperator((n, n), lambda x: filtered(x, gain**2 + ridge), dtype=float)
    A = LinearOperator(
        (4, n),
        matvec=lambda x: x.reshape(4, -1).mean(axis=1),
        rmatvec=lambda y: np.repeat(y, n // 4) * 4 / n,
        dtype=float,
    )
    return karush.QP(P, -filtered(seen, gain), A=A, l=A @ signal, u=A @ signal, lb=0.0)


def main(n: int = 400) -> karush.Result:
    options = {"method": "elastic", "mode": "aggressive", "kkt_solver": krylov_solver}
    solver = karush.QPSolver(blurred_signal(n), **options)
    solver.warm_start(x=np.ones(n))  # Every variable starts free.
    result = solver.solve()
    zeros = np.count_nonzero(result.working_set[1])
    print(f"{result.status} after {result.iterations} iterations, with {zeros} of {n} samples at 0")
    return result


if __name__ == "__main__":
    main()
