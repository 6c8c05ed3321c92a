"""A small, strictly convex QP, by solving the KKT equations of a few working sets in turn.

It gives up unless every pivot is safe, so whatever it returns is the QP's one solution.
"""

import math

from karush_kernels.compiler import (
    Block,
    ByteArray,
    Bytes,
    FloatArray,
    Floats,
    IntArray,
    Integer,
    Size,
    kernel,
)

_LEAST_PIVOT = 1e-7  # Of the sizes of its terms.
_SPARE_TRIES = 10  # Beyond one for each variable. These revisions can cycle.
_ROUNDING = 1e-14  # Of a sum, likewise.


class DenseQP(Block):
    """Nodes are the variables and then the constraints. The unknowns are the free variables' steps
    and the active constraints' multipliers.
    """

    n = Size()
    m = Size()
    H_entries = Size()
    J_entries = Size()
    L_entries = Size()  # For 2n unknowns.

    free = Integer()
    unknowns = Integer()

    H = FloatArray(H_entries)  # By columns, like J.
    J = FloatArray(J_entries)
    shift = FloatArray(n)  # On H's diagonal.
    gradient = FloatArray(n)
    lower = FloatArray(n + m)
    upper = FloatArray(n + m)

    p = FloatArray(n)
    multiplier = FloatArray(n + m)
    side = ByteArray(n + m)

    node = IntArray(n + m)  # Each unknown's.
    L = FloatArray(L_entries)  # By rows, with D on the diagonal.
    work = FloatArray(n + m)
    residual = FloatArray(n + m)  # Hp + g + J'y, and then Jp.
    terms = FloatArray(n + m)


@kernel
def _list_unknowns(qp: DenseQP) -> None:
    """Also put the active variables on their bounds, and all else at 0."""
    count = 0
    for i in range(qp.n + qp.m):
        qp.multiplier[i] = 0.0
        if (qp.side[i] == 0) == (i < qp.n):
            qp.node[count], count = i, count + 1
        if i < qp.n:
            qp.p[i] = 0.0 if qp.side[i] == 0 else qp.upper[i] if qp.side[i] > 0 else qp.lower[i]
            qp.free = count
    qp.unknowns = count


@kernel
def _factorize(qp: DenseQP) -> bool:
    """LDL' with no pivoting. Returns whether H is plainly positive, and J of full rank."""
    n, size, L, scaled = qp.n, qp.unknowns, qp.L, qp.work
    for a in range(size):
        i, terms = qp.node[a], 0.0
        pivot = qp.H[i * n + i] + qp.shift[i] if i < n else 0.0
        for b in range(a):
            j = qp.node[b]
            entry = qp.H[i * n + j] if i < n else qp.J[j * qp.m + i - n] if j < n else 0.0
            for k in range(b):
                entry -= scaled[k] * L[b * size + k]
            scaled[b], L[a * size + b] = entry, entry / L[b * size + b]
            pivot -= entry * L[a * size + b]
            terms += abs(entry * L[a * size + b])
        if not (pivot if i < n else -pivot) > _LEAST_PIVOT * terms:
            return False
        L[a * size + a] = pivot
    return True


@kernel
def _is_definite(qp: DenseQP) -> bool:
    for i in range(qp.n + qp.m):
        qp.side[i] = 0
    _list_unknowns(qp)
    return _factorize(qp)


@kernel
def _find_residuals(qp: DenseQP) -> None:
    n, m, residual, terms = qp.n, qp.m, qp.residual, qp.terms
    for i in range(n, n + m):
        residual[i] = terms[i] = 0.0
    for j in range(n):
        total = qp.gradient[j] + qp.shift[j] * qp.p[j]
        size = abs(qp.gradient[j]) + abs(qp.shift[j] * qp.p[j])
        for k in range(n):
            term = qp.H[j * n + k] * qp.p[k]
            total, size = total + term, size + abs(term)
        for i in range(m):
            term, move = qp.J[j * m + i] * qp.multiplier[n + i], qp.J[j * m + i] * qp.p[j]
            total, size = total + term, size + abs(term)
            residual[n + i] += move
            terms[n + i] += abs(move)
        residual[j], terms[j] = total, size


@kernel
def _miss(qp: DenseQP, i: int) -> float:
    """Of the equation that belongs to this node's unknown."""
    return (0.0 if i < qp.n else qp.upper[i] if qp.side[i] > 0 else qp.lower[i]) - qp.residual[i]


@kernel
def _correct(qp: DenseQP) -> None:
    size, L, change = qp.unknowns, qp.L, qp.work
    for a in range(size):
        total = _miss(qp, qp.node[a])
        for b in range(a):
            total -= L[a * size + b] * change[b]
        change[a] = total
    for a in range(size - 1, -1, -1):
        total = change[a] / L[a * size + a]
        for b in range(a + 1, size):
            total -= L[b * size + a] * change[b]
        change[a] = total
        if a < qp.free:
            qp.p[qp.node[a]] += total
        else:
            qp.multiplier[qp.node[a]] += total


@kernel
def _solve_working_set(qp: DenseQP) -> bool:
    """Returns whether refinement has brought every equation to its rounding."""
    _list_unknowns(qp)
    if qp.unknowns > 2 * qp.free or not _factorize(qp):
        return False
    for _ in range(4):
        _find_residuals(qp)
        solved = True
        for a in range(qp.unknowns):
            solved &= abs(_miss(qp, qp.node[a])) <= _ROUNDING * qp.terms[qp.node[a]] < math.inf
        if solved:
            return True
        _correct(qp)
    return False


@kernel
def _revise_working_set(qp: DenseQP) -> bool:
    """Drop the bounds whose multipliers have the wrong sign, or else add the most violated.

    Returns whether there was any.
    """
    released, worst, most, worst_side = False, -1, 0.0, 0
    for i in range(qp.n + qp.m):
        value, size = (qp.p[i], abs(qp.p[i])) if i < qp.n else (qp.residual[i], qp.terms[i])
        if i < qp.n and qp.side[i] != 0:
            qp.multiplier[i] = -qp.residual[i]
        if qp.side[i] == 0:
            excess = max(qp.lower[i] - value, value - qp.upper[i])
            if excess > _ROUNDING * size and excess > most * (size + excess):
                worst, most = i, excess / (size + excess)
                worst_side = 1 if value > qp.upper[i] else -1
        elif qp.lower[i] == qp.upper[i]:
            qp.side[i] = 1 if qp.multiplier[i] > 0 else -1
        elif qp.side[i] * qp.multiplier[i] < 0:
            qp.side[i], released = 0, True
    if worst >= 0 and not released:
        qp.side[worst] = worst_side
    return released or worst >= 0


@kernel(entry=True)
def pose(qp: DenseQP, gradient: Floats, x: Floats, c: Floats, lower: Floats, upper: Floats) -> None:
    for j in range(qp.n):
        qp.gradient[j] = gradient[j]
    for i in range(qp.n + qp.m):
        value = x[i] if i < qp.n else c[i - qp.n]
        qp.lower[i], qp.upper[i] = lower[i] - value, upper[i] - value


@kernel(entry=True)
def solve_dense_qp(qp: DenseQP, side: Bytes, convex: bool) -> tuple[int, float, float]:
    """From a guessed working set, which a solution replaces. H is tested unless `convex`.

    Returns how many working sets it took, or 0 if it gave up; and then g'p and p'Hp.
    """
    if not (convex or _is_definite(qp)):
        return 0, 0.0, 0.0
    for i in range(qp.n + qp.m):
        limit = qp.upper[i] if side[i] > 0 else qp.lower[i]
        qp.side[i] = -1 if qp.lower[i] == qp.upper[i] else side[i] if abs(limit) < math.inf else 0
    for tries in range(1, qp.n + _SPARE_TRIES + 1):
        if not _solve_working_set(qp):
            break
        if not _revise_working_set(qp):
            slope = curvature = 0.0
            for j in range(qp.n):
                image = qp.shift[j] * qp.p[j]
                for k in range(qp.n):
                    image += qp.H[j * qp.n + k] * qp.p[k]
                slope, curvature = slope + qp.gradient[j] * qp.p[j], curvature + image * qp.p[j]
            if not abs(slope) + abs(curvature) < math.inf:
                break
            for i in range(qp.n + qp.m):
                side[i] = qp.side[i]
            return tries, slope, curvature
    return 0, 0.0, 0.0
