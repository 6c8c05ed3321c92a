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
    """Transcribe a model into a sparse NLP by multiple shooting.

    The states at the nodes are unknowns, and each stage's integration must reach the next node.
    Controls are constant over a stage.

    Parameters
    ----------
    model : Model or Phases
        The problem.
    substeps : int, default 1
        The steps of the classical Runge–Kutta method in each stage, in all phases.
    integrator : callable, optional
        Takes a `Stage`, and returns the state at its end. It replaces Runge–Kutta in all phases,
        and also serves for discrete time. It cannot go with `substeps` or a `running_cost`.
    differences : str, default "central"
        How derivatives are taken. "central" differences are of the fourth order. "complex-step"
        gives exact first derivatives if the functions are analytic and take complex numbers.
        "casadi" makes all derivatives exact, if the functions take CasADi's symbols.
    hessian : bool or str, default True
        Whether the NLP gets second derivatives. With False, the solver keeps a BFGS matrix for each
        node. "gauss-newton" leaves out the curvature of the constraints and of `Residuals`.

    Attributes
    ----------
    nlp : karush.NLP
        The problem to solve. Its `parameters` are the vector that the model's `pack` makes.

    Raises
    ------
    ValueError
        For a bad option, or a function that returns the wrong shape or mixes its points, naming it.

    Notes
    -----
    Each node has its own copy of the parameters and of a free final time, and constraints make
    neighbouring copies equal. So the Jacobian is banded and the Hessian is block diagonal, but for
    the nodes that a `Boundary` couples, which share a block.

    With w unknowns a node, first derivatives take `4w + 1` integrations of all stages, and second
    derivatives `w² - w` more, whatever the number of stages. For a small model, one call of each
    function gives an iterate's values and all those.

    Differences follow each variable's typical size. They stay within the solver's present bounds,
    except for a variable that those fix. Central ones have an error of about 1e-12 of the
    function's value, which the solver measures before it says `optimal`. A cost whose slopes are
    lost in the rounding of a huge constant gives a warning, and may end as `inaccurate`. Second
    differences are coarser, so `check_derivatives` may list small entries of the Hessian. They only
    steer the steps.

    Examples
    --------
    >>> import karush
    >>> from karush.multistage import Model, MultipleShooting
    >>> model = Model(  # Move a unit mass by 1 m in 1 s, with the least effort.
    ...     states=2,
    ...     controls=1,
    ...     stages=10,
    ...     final_time=1.0,
    ...     dynamics=lambda s: [s.x[1], s.u[0]],
    ...     running_cost=lambda s: s.u[0] ** 2,
    ...     initial_state=[0, 0],
    ...     final_state=[1, 0],
    ... )
    >>> shooting = MultipleShooting(model, substeps=2)
    >>> result = karush.solve_nlp(shooting.nlp)
    >>> shooting.trajectory(result).controls[:3, 0].round(2)
    array([5.45, 4.24, 3.03])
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
