"""A model as an NLP, by multiple shooting."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from karush.model.nlp import Function
from karush.model.pattern import Keys
from karush.multistage.calls import Argument, quadrature_term, term_of
from karush.multistage.curves import Curve, cubics, lines, split
from karush.multistage.layout import Layout
from karush.multistage.model import Model
from karush.multistage.phases import Phases
from karush.multistage.rules import RungeKutta
from karush.multistage.stage import StageFunction
from karush.multistage.terms import Summand
from karush.multistage.transcription import Transcription
from karush.solving.options import whole_number
from karush_kernels.compiler import Floats


class MultipleShooting(Transcription):
    """The states at the nodes are unknowns, and each stage's integration must reach the next.

    Controls are constant over a stage. Each node has its own copy of the parameters and of a free
    final time, so that no row or column is dense.

    Parameters
    ----------
    model
        The problem: a `Model`, or `Phases`.
    substeps
        Runge–Kutta steps in each stage.
    integrator
        In place of Runge–Kutta: takes a `Stage`, and returns the state at its end. It serves
        all phases.
    differences
        For first derivatives: "central"; "complex-step" if the functions take complex numbers; or
        "casadi", which makes all derivatives exact, if they take CasADi's symbols.
    hessian
        Whether the NLP gets second derivatives. Otherwise the solver keeps a BFGS matrix for each
        stage. "gauss-newton" leaves out the curvature of constraints and of `Residuals`.

    Attributes
    ----------
    nlp : karush.NLP

    Raises
    ------
    ValueError
        For a bad option, or a function that returns the wrong shape, naming it.
    """

    def __init__(
        self,
        model: Model | Phases,
        *,
        substeps: int = 1,
        integrator: Function | None = None,
        differences: str = "central",
        hessian: bool | str = True,
    ) -> None:
        self._substeps = whole_number(substeps, "substeps", least=1)
        self._integrator = integrator
        self._options = {"substeps": substeps, "differences": differences, "hessian": hessian}
        super().__init__(model, differences, hessian, scales_rows=False)

    def _continuity(self, layout: Layout) -> Summand:
        model = layout.model
        if self._integrator is not None:
            if self._substeps != 1:
                raise ValueError("substeps is for Runge–Kutta, and cannot go with an integrator")
            if model._running_cost is not None:
                raise ValueError("an integrator cannot take running_cost; make the cost a state")
            own = StageFunction(self._integrator, "integrator", model._vectorized, model._nx)
            term = term_of(own, [Argument(layout, layout.stages)], layout.continuity.T)
            return term._replace(adaptive=True)
        if model._dynamics is None:
            raise ValueError("the model has no dynamics, so it needs an integrator")
        rule = RungeKutta(model._dynamics, model._running_cost, self._substeps)
        return quadrature_term(layout, rule)

    def _state_curve(self, layout: Layout, x: Floats, data: Floats) -> Curve:
        """Cubics through the substeps. What an integrator does between nodes is unknown."""
        dynamics, grid, count = layout.model._dynamics, layout.model._grid, self._substeps
        if dynamics is None or self._integrator is not None:
            return lines(grid, x[layout.states])
        start = layout.all_stages(x, data)
        h, duration = start.dt / count, start.dt[0] / grid[1]
        points = [start]
        for i in range(1, count + 1):
            last = points[-1].replace(dt=h)
            state = last.x + RungeKutta(dynamics, None, 1)(last)
            points.append(start.replace(x=state, t=start.t + i * h))
        # As (stage, substep, state), whose first two axes run through the pieces in order.
        states = np.transpose([point.x for point in points[:-1]], (2, 0, 1))
        slopes = duration * np.transpose([dynamics(point) for point in points], (2, 0, 1))
        values = np.vstack([*states, x[layout.states[-1]]])
        return cubics(
            split(grid, count), values, np.vstack(slopes[:, :-1]), np.vstack(slopes[:, 1:])
        )

    def _check_divisible(self) -> None:
        if self._integrator is not None:
            raise ValueError("an integrator spans whole stages, so they cannot be divided")
        super()._check_divisible()

    def _blocks(self, terms: list[Summand], n: int) -> Keys:
        """A block for each node, but the nodes that a boundary or a link couples share one."""
        groups = [term.columns for term in terms]
        groups += [layout.columns_at(layout.stages[-1:] + 1) for layout in self._layouts]
        edges = np.hstack([np.reshape(np.broadcast_arrays(g[0], g), (2, -1)) for g in groups])
        graph = coo_array((np.ones(edges.shape[1]), tuple(edges)), (n, n))
        return connected_components(graph, directed=False)[1]
