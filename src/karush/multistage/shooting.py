"""A model as an NLP, by multiple shooting."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from karush.model.nlp import NLP, Function
from karush.model.pattern import Keys
from karush.model.result import Iterate, Result
from karush.multistage.arguments import finite, limits, positive_count
from karush.multistage.differences import SCHEMES, Box
from karush.multistage.layout import Layout
from karush.multistage.model import Constraint, Model, Trajectory
from karush.multistage.probe import probe
from karush.multistage.runge_kutta import RungeKutta
from karush.multistage.shift import Shift
from karush.multistage.stage import StageFunction
from karush.multistage.terms import OBJECTIVE, Term, TermSum
from karush.qp.options import flag, one_of
from karush_kernels.compiler import Floats


class MultipleShooting:
    """The states at the nodes are unknowns, and each stage's integration must reach the next.

    Controls are constant over a stage. Each node has its own copy of the parameters and of a free
    final time, so that no row or column is dense.

    Parameters
    ----------
    model
        The problem.
    substeps
        Runge–Kutta steps in each stage.
    integrator
        In place of Runge–Kutta: takes a `Stage`, and returns the state at its end.
    differences
        For first derivatives: "central", or "complex-step" if the functions take complex numbers.
    hessian
        Whether the NLP gets second derivatives, by differences. Otherwise the solver keeps a BFGS
        matrix for each stage.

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
        model: Model,
        *,
        substeps: int = 1,
        integrator: Function | None = None,
        differences: str = "central",
        hessian: bool = True,
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a multistage.Model, not a {type(model).__name__}")
        one_of(differences, "differences", SCHEMES)
        hessian, data = flag(hessian, "hessian"), model._data.vector
        self._model, self._layout = model, (layout := Layout(model))
        self._stages = np.arange(model._stages)
        terms = [self._continuity(positive_count(substeps, "substeps"), integrator)]
        terms += [*map(self._constraint, model._constraints), *self._costs()]
        box = Box(layout.lb, layout.ub, layout.scale)
        for term in terms:
            probe(term, layout.guess, box, data, differences)
        functions = TermSum(terms, layout.links(), len(layout.l), box, differences)
        self._shift = Shift(layout)
        self.nlp = NLP(
            functions.objective,
            layout.guess,
            gradient=functions.gradient,
            constraints=functions.constraints,
            jacobian=functions.jacobian,
            jacobian_structure=functions.jacobian_structure,
            hessian=functions.hessian if hessian else None,
            hessian_structure=functions.hessian_structure if hessian else None,
            hessian_blocks=self._blocks(),
            l=layout.l,
            u=layout.u,
            lb=layout.lb,
            ub=layout.ub,
            x_scale=layout.scale,
            parameters=data,
        )

    def _term(self, function: Any, nodes: list[Keys], rows: Keys) -> Term:
        """`nodes` has, for each of the function's arguments, the nodes at which it is called."""
        columns = [self._layout.columns_at(argument) for argument in nodes]
        ends = np.cumsum([len(part) for part in columns]).tolist()
        spans = list(map(slice, [0, *ends], ends))
        call = partial(_call_at_nodes, self._model, function, list(zip(spans, nodes, strict=True)))
        return Term(function.name, call, np.concatenate(columns), rows)

    def _continuity(self, substeps: int, integrator: Function | None) -> Term:
        model, layout, rows = self._model, self._layout, self._layout.continuity.T
        if integrator is not None:
            if substeps != 1:
                raise ValueError("substeps is for Runge–Kutta, and cannot go with an integrator")
            if model._running_cost is not None:
                raise ValueError("an integrator cannot take running_cost; make the cost a state")
            own = StageFunction(integrator, "integrator", model._vectorized, model._nx)
            return self._term(own, [self._stages], rows)._replace(adaptive=True)
        if model._dynamics is None:
            raise ValueError("the model has no dynamics, so it needs an integrator")
        layout.link(layout.continuity, layout.states[:-1], 1.0)
        if model._running_cost is not None:
            rows = np.vstack([rows, np.full(model._stages, OBJECTIVE)])
        runge_kutta = RungeKutta(model._dynamics, model._running_cost, substeps)
        return self._term(runge_kutta, [self._stages], rows)

    def _constraint(self, constraint: Constraint) -> Term:
        function, at, lower, upper = constraint
        nodes = [self._stages] if at is None else [np.array([node]) for node in at]
        term = self._term(function, nodes, self._stages[:0])
        with np.errstate(all="ignore"):
            guess = self._layout.guess[term.columns][:, None]
            size = len(term.function(self._model._data.vector, guess))
        shape = (len(self._stages), size) if at is None else (size,)
        rows = self._layout.add_rows(*limits(lower, upper, function.name, shape))
        return term._replace(rows=np.atleast_2d(rows).T)

    def _costs(self) -> list[Term]:
        model, stages = self._model, self._stages
        costs = (
            (model._stage_cost, stages),
            (model._initial_cost, stages[:1]),
            (model._terminal_cost, stages[-1:] + 1),
        )
        return [
            self._term(cost, [nodes], np.full((1, len(nodes)), OBJECTIVE))
            for cost, nodes in costs
            if cost is not None
        ]

    def _blocks(self) -> Keys:
        """A block for each node, but the nodes that a boundary constraint couples share one."""
        coupled = [c.nodes for c in self._model._constraints if c.nodes is not None]
        edges = np.array([(0, 0)] + [(nodes[0], node) for nodes in coupled for node in nodes]).T
        graph = coo_array((np.ones(edges.shape[1]), tuple(edges)), (len(self._stages) + 1,) * 2)
        return connected_components(graph, directed=False)[1][self._layout.node_of]

    def _check_length(self, x: Floats) -> Floats:
        if x.shape != (n := self.nlp.n,):
            raise ValueError(f"the solution's x has the shape {x.shape}, but this NLP's has ({n},)")
        return x

    def trajectory(self, solution: Result | Iterate | Floats) -> Trajectory:
        """Read a result, an iterate, or a vector of the NLP's variables."""
        model, layout = self._model, self._layout
        x = solution.x if isinstance(solution, Result | Iterate) else finite(solution, "solution")
        constants = self._check_length(x)[layout.constants[0]]
        times = model._grid * (constants[-1] if model._final_time is None else model._final_time)
        return Trajectory(times, x[layout.states], x[layout.controls], constants[: model._np])

    def shift(self, solution: Result | Iterate) -> dict[str, Any]:
        """The keywords of `NLPSolver.warm_start` for a horizon that begins one stage later.

        The last stage is repeated. Parameters and a free final time stay as they are.
        """
        if not isinstance(solution, Result | Iterate):
            raise TypeError(f"shift takes a result or an iterate, not a {type(solution).__name__}")
        self._check_length(solution.x)
        return self._shift(solution)


def _call_at_nodes(
    model: Model,
    function: Callable[..., Any],
    arguments: list[tuple[slice, Keys]],
    data: Floats,
    trials: Any,
    chosen: slice = slice(None),
) -> Any:
    width, repeats, count = trials.shape
    points = trials.reshape(width, -1)
    stages = [
        model._stage(points[span], np.tile(at[chosen], repeats), data) for span, at in arguments
    ]
    return function(*stages).reshape(-1, repeats, count)
