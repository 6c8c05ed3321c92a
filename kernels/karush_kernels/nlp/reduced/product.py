"""The product with a Hessian that is known only on a subspace (Eldersveld, §3.6)."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.vectors import fill
from karush_kernels.nlp.reduced.quasi_newton import multiply_by_square
from karush_kernels.nlp.reduced.splitting import load_live, project, split
from karush_kernels.qp.null_space.reduced_model import IDENTITY, INVERSE, ORTHOGONAL, ReducedHessian
from karush_kernels.qp.null_space.state import NullSpaceState
from karush_kernels.sparse.columns import add_entry, clear
from karush_kernels.sparse.lu_replacement import solve_basis


@kernel
def _measure_by_rows(h: ReducedHessian, result: Floats) -> None:
    """(3.6.34): add σG'Gp, and leave in p only the variables that are not live."""
    rows = h.rows
    for k in range(h.R.order, rows.columns):
        total = 0.0
        for p in range(rows.start[k], rows.start[k + 1]):
            total += rows.value[p] * h.p[rows.index[p]] if h.place[rows.index[p]] >= 0 else 0.0
        for p in range(rows.start[k], rows.start[k + 1] if total != 0 else 0):
            if h.place[rows.index[p]] >= 0:
                result[rows.index[p]] += h.sigma * total * rows.value[p]
    for j in range(h.n):
        h.p[j] = h.p[j] if h.place[j] < 0 else 0.0


@kernel
def _multiply_on_subspace(h: ReducedHessian) -> None:
    """Leave in p and v two vectors for which Hp is σp + v."""
    rows = h.rows
    split(h, h.choice != INVERSE)
    multiply_by_square(h.R, h.u, h.image)
    if h.choice == IDENTITY:
        load_live(h, h.p, h.sigma)
        solve_basis(h.system, h.work, False)
        for k in range(h.R.order):
            h.u[k] -= h.work.value[h.slot[k]]
        clear(h.work)
    fill(h.v, 0.0)
    for k in range(h.R.order):
        for p in range(rows.start[k], rows.start[k + 1]):
            h.v[rows.index[p]] += rows.value[p] * h.u[k]
    if h.choice == ORTHOGONAL:
        project(h, h.v, h.v[:0])
    elif h.choice == INVERSE:
        _measure_by_rows(h, h.v)


@kernel(entry=True, addressable=True)
def multiply_by_model(s: NullSpaceState) -> int:
    """The null-space method's `product`. With nothing tracked, H is σI."""
    h = s.model
    if h.R.order == 0:
        for k in range(s.moves):
            if s.moving[k] < s.n:
                add_entry(s.force, s.moving[k], h.sigma * s.speed[k])
        return 0
    if s.moves == 0:
        return 0
    fill(h.p, 0.0)
    for k in range(s.moves):
        if s.moving[k] < s.n:
            h.p[s.moving[k]] = s.speed[k]
    _multiply_on_subspace(h)
    for j in range(h.n):
        if h.p[j] != 0 or h.v[j] != 0:
            add_entry(s.force, j, h.sigma * h.p[j] + h.v[j])
    return 0
