"""All that the elastic method does between new matrices and their factorization, in one call."""

from karush_kernels.compiler import kernel
from karush_kernels.model.point import Point
from karush_kernels.model.problem import Problem
from karush_kernels.qp.active import parameters
from karush_kernels.qp.active.exchange import begin, load_vectors, take_start
from karush_kernels.qp.active.scaling import choose_scales, load_matrix
from karush_kernels.qp.active.working_set import sides_to_inside
from karush_kernels.qp.elastic.slacks import open_slacks
from karush_kernels.qp.elastic.state import ElasticState


@kernel(entry=True)
def restart(e: ElasticState, problem: Problem, start: Point, feasibility: float) -> None:
    """For the ℓ2 relaxation, with no shift, and with every violated row held."""
    state, diagonal = e.active, e.saved
    choose_scales(state, problem)
    for j in range(state.n):
        diagonal[j] = 0.0 if j < problem.n else 1.0
    load_matrix(state.matrix, state, problem, diagonal)
    load_vectors(state, problem)
    take_start(state, start, problem)
    sides_to_inside(state)
    state.feasibility, state.optimality = feasibility, parameters.OPTIMALITY
    e.may_be_singular = 1
    begin(state)
    open_slacks(e, True)
