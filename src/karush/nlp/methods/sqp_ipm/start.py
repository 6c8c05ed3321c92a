"""The slacks, duals and multipliers of a point that no step of the SQP-IPM method has led to."""

import math

import numpy as np

from karush.nlp.evaluation.sample import Sample
from karush.nlp.methods.sqp_ipm.newton import NewtonSystem
from karush.nlp.methods.sqp_ipm.options import PARAMETERS, Manner
from karush_kernels.model.reduction import EQUALITY
from karush_kernels.nlp.barrier import model as kernels
from karush_kernels.nlp.barrier import outer, steps
from karush_kernels.nlp.barrier.state import BarrierIterate, BarrierModel
from karush_kernels.nlp.common.vectors import push_inside


def start_sides(model: BarrierModel, at: BarrierIterate, sample: Sample, manner: Manner) -> float:
    """Returns the first μ. Its unit lies between the objective's mean change and its largest."""
    n = model.n
    limits, sizes = (model.lower[n:], model.upper[n:]), 1 / model.metric[n:]
    push_inside(at.level[n:], *limits, np.zeros(model.m), sizes, manner.push)
    peak = np.abs(sample.gradient * model.size[:n]).max()
    unit = model.unit * math.sqrt(max(peak / model.unit, 1.0))
    outer.start_sides(model, at, manner.mu * unit, manner.dual * unit)
    return manner.mu * unit


def fit_multipliers(system: NewtonSystem, at: BarrierIterate, sample: Sample, mu: float) -> None:
    """Give the equalities least-squares multipliers, unless those are implausibly large.

    They are those of a Newton step with a multiple of the identity for the Hessian.
    """
    model, state = system.model, system.state
    if not (is_equality := state.role == EQUALITY).any():
        return
    system.begin_flat(at, sample, sample.gradient, at.level[model.n :], model.unit)
    model.shift, model.regularization = model.unit, 0.0
    kernels.find_residuals(model)
    system.factorize(True)
    kernels.prepare_solves(model, PARAMETERS.fit_accuracy)
    steps.aim_at(model, mu)
    y, nodes = state.direction[: model.nodes][is_equality], state.system.label[is_equality]
    if np.abs(y * model.size[nodes]).max() < PARAMETERS.largest_fit * model.unit * model.n:
        at.multiplier[nodes] += y
