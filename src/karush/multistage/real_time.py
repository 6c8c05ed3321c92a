"""The real-time iteration: predictive control by one Gauss–Newton QP a step."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from karush.model.arguments import finite_array
from karush.model.qp import QP
from karush.model.result import Iterate, Result
from karush.model.status import Status
from karush.model.types import VectorLike
from karush.multistage.parts import Gapped
from karush.multistage.qp_matrices import ConvexHessian, FixedPattern
from karush.multistage.shooting import MultipleShooting
from karush.multistage.sizing import fitted_scale
from karush.multistage.sums import QuadraticModel, TermSum, is_curved
from karush.qp.solver import QPSolver
from karush_kernels.compiler import Floats
from karush_kernels.model.problem import INFINITE_LIMIT


@dataclass(frozen=True, eq=False)
class Feedback:
    """What one step of a `RealTimeIteration` gives.

    Attributes
    ----------
    control : ndarray
        The first stage's control. It is finite and within its bounds, whatever the status.
    status : karush.Status
        The QP's status, or `evaluation_error` if the model is not finite along the plan. `optimal`
        says nothing of the NLP, which is never solved to the end.
    success : bool
        Whether the status is `optimal`.
    iterations : int
        The QP's iterations.
    applied : bool
        Whether the QP's point was feasible, and moved the plan. Otherwise the control is the one
        that the last plan had for this stage, which takes no account of the new state.

    Examples
    --------
    >>> from karush.multistage import Model, MultipleShooting, RealTimeIteration, Residuals
    >>> model = Model(  # Steer a unit mass toward the position 1.
    ...     states=2,
    ...     controls=1,
    ...     stages=10,
    ...     final_time=5.0,
    ...     dynamics=lambda s: [s.x[1], s.u[0]],
    ...     stage_cost=Residuals(lambda s: [s.x[0] - 1, s.x[1], s.u[0]], weights=[10, 1, 1]),
    ...     initial_state=[0, 0],
    ...     control_bounds=(-1, 1),
    ... )
    >>> feedback = RealTimeIteration(MultipleShooting(model)).step([-2.0, 0.0])
    >>> print(feedback.status, feedback.applied, feedback.control.round(4))
    optimal True [1.]
    """

    control: Floats
    status: Status
    iterations: int
    applied: bool

    @property
    def success(self) -> bool:
        return self.status is Status.OPTIMAL


class RealTimeIteration:
    """A controller that shifts its plan, linearizes the model once and solves one QP a step.

    Parameters
    ----------
    shooting : MultipleShooting
        The transcription of one `Model` that has an `initial_state`. Its `differences` apply, but
        central ones are of the second order here. The QP has the Gauss–Newton Hessian, whatever the
        transcription's `hessian` is.
    start : Result, Iterate or array_like, optional
        The first plan, as a solution of the NLP or a vector of its variables. Left out, it is the
        model's guess. A result or an iterate brings the data that it was solved for.
    damping : float, default 0.0
        Adds `damping * (move / size)**2 / 2` to the QP's cost for each variable, which shortens the
        steps. The sizes are the model's `state_scale` and `control_scale`, or 1.
    max_iter : int, default 50
        The most QP iterations in a step. Raise it for an active-set method.
    method : str, default "interior-point"
        The QP method. This one's iterations vary least from step to step.
    **options
        Further options of `karush.QPSolver`.

    Attributes
    ----------
    x : ndarray
        The plan, as a copy of the NLP's variables, which `shooting.trajectory` reads.

    Raises
    ------
    ValueError
        For a bad argument, naming it.

    Notes
    -----
    A cost that is a plain function keeps its own Hessian. Where a stage's is indefinite, its
    negative eigenvalues change sign.

    Without `state_scale` and `control_scale`, the steps of differences are fitted to the first
    plan, so give scales if that plan is at rest.

    The constructor loads the QP's kernels. A controller pickles if the model's functions do.

    Examples
    --------
    >>> from karush.multistage import Model, MultipleShooting, RealTimeIteration, Residuals
    >>> model = Model(  # Steer a unit mass toward the position 1.
    ...     states=2,
    ...     controls=1,
    ...     stages=10,
    ...     final_time=5.0,
    ...     dynamics=lambda s: [s.x[1], s.u[0]],
    ...     stage_cost=Residuals(lambda s: [s.x[0] - 1, s.x[1], s.u[0]], weights=[10, 1, 1]),
    ...     initial_state=[0, 0],
    ...     control_bounds=(-1, 1),
    ... )
    >>> controller = RealTimeIteration(MultipleShooting(model))
    >>> position, speed = 0.0, 0.0
    >>> for _ in range(20):
    ...     (force,) = controller.step([position, speed]).control
    ...     position, speed = position + speed / 2 + force / 8, speed + force / 2
    >>> print(round(position, 3))
    1.0
    """

    _x: Floats  # The plan.
    _is_due: bool  # Whether its first control was given out, so that it is to be shifted.
    _is_prepared: bool  # Whether the QP is posed at it.
    _levels: Floats | None  # The constraints' values there, or None if the model is not finite.

    def __init__(
        self,
        shooting: MultipleShooting,
        start: Result | Iterate | VectorLike | None = None,
        *,
        damping: float = 0.0,
        max_iter: int = 50,
        method: str = "interior-point",
        **options: Any,
    ) -> None:
        _check_controllable(shooting)
        if (weight := finite_array(damping, "damping")).ndim > 0 or weight < 0:
            raise ValueError(f"damping must be a number that is not negative, not {damping!r}")
        self._shooting, self._layout, nlp = shooting, shooting._layouts[0], shooting.nlp
        self._assembly = assembly = self._layout.assembly
        self._damping = weight / assembly.variables.scale**2
        scheme = "coarse" if shooting._scheme == "central" else shooting._scheme
        self._functions = functions = shooting._functions("gauss-newton", scheme)
        self._may_be_indefinite = any(is_curved(t, "gauss-newton") for t in shooting._summands)
        self._hessian = ConvexHessian(functions.hessian_structure, nlp.n)
        self._jacobian = FixedPattern(*functions.jacobian_structure, (len(assembly.l), nlp.n))
        self._data = assembly.data
        model = self._take_plan(start)
        qp = QP(**self._qp_data(model, self._x), l=assembly.l, u=assembly.u)
        self._solver = QPSolver(qp, method=method, max_iter=max_iter, **options)
        self._solver.prepare()

    @property
    def x(self) -> Floats:
        """The plan, as the NLP's variables, which `shooting.trajectory` reads."""
        return self._x.copy()

    def restart(self, start: Result | Iterate | VectorLike | None = None) -> None:
        """Take a new plan for the next step's horizon.

        Parameters
        ----------
        start : Result, Iterate or array_like, optional
            The plan, as for the constructor.
        """
        self._take_plan(start)

    def prepare(self, **data: Gapped) -> None:
        """Do the work that needs no state: shift the plan after a feedback, and linearize.

        Parameters
        ----------
        **data : array_like
            `final_state`, or any name in the model's `data` or `stage_data`. What is left out stays
            as it last was.
        """
        if "initial_state" in data:
            raise ValueError("initial_state is not data here: give it to feedback or step")
        vector = self._layout.model._data.pack(data, self._data) if data else self._data
        x = self._inside(self._x[self._shooting._shift.from_column]) if self._is_due else self._x
        model = self._functions.quadratic_model(x, vector)
        self._levels = model.constraints if _is_finite(model) else None
        if self._levels is not None:
            self._solver.update(**self._qp_data(model, x))
        self._x, self._data, self._is_due, self._is_prepared = x, vector, False, True

    def feedback(self, state: Gapped) -> Feedback:
        """Solve the QP for the measured state. This calls `prepare` if you have not.

        Parameters
        ----------
        state : array_like
            The measured state, with None where the model's `initial_state` has None.

        Returns
        -------
        Feedback
        """
        return self._feed_back(self._fixed_entries(state))

    def step(self, state: Gapped, /, **data: Gapped) -> Feedback:
        """Take a whole step: `prepare(**data)`, and then `feedback(state)`.

        Parameters
        ----------
        state : array_like
            The measured state, with None where the model's `initial_state` has None.
        **data : array_like
            `final_state`, or any name in the model's `data` or `stage_data`. What is left out stays
            as it last was.

        Returns
        -------
        Feedback
        """
        entries = self._fixed_entries(state)
        self.prepare(**data)
        return self._feed_back(entries)

    def _feed_back(self, entries: Floats) -> Feedback:
        if not self._is_prepared:
            self.prepare()
        layout, assembly = self._layout, self._assembly
        status, iterations, applied = Status.EVALUATION_ERROR, 0, False
        if (levels := self._levels) is not None:
            levels[layout.initial_rows] = (
                self._x[layout.states[0, layout.initial_entries]] - entries
            )
            self._solver.update(l=assembly.l - levels, u=assembly.u - levels)
            result = self._solver.solve()
            status, iterations = result.status, result.iterations
            if applied := bool(result.feasible) and status is not Status.UNBOUNDED:
                self._x = self._inside(self._x + result.x)
        self._is_due, self._is_prepared = True, False
        return Feedback(self._x[layout.controls[0]], status, iterations, applied)

    def _fixed_entries(self, state: Gapped) -> Floats:
        data = self._layout.model._data
        return data.checked_end("initial_state", state, "state")[self._layout.initial_entries]

    def _inside(self, x: Floats) -> Floats:
        variables = self._assembly.variables
        return np.minimum(np.maximum(x, variables.lower), variables.upper)

    def _take_plan(self, start: Any) -> QuadraticModel:
        guess = self._assembly.variables.guess
        given = start.x if isinstance(start, Result | Iterate) else start
        x = guess if given is None else finite_array(given, "start")
        if x.shape != guess.shape:
            raise ValueError(f"start has the shape {x.shape}, but the NLP's x has {guess.shape}")
        x, functions = self._inside(x), copy.copy(self._functions)
        if (data := getattr(start, "_parameters", None)) is None:
            data = self._data
        if isinstance(functions, TermSum):
            scale = fitted_scale(functions, self._layout, x, data)
            functions.box = functions.box._replace(scale=scale)
        if not _is_finite(model := functions.quadratic_model(x, data)):
            raise ValueError("start: the model's functions or their slopes are not finite there")
        self._functions, self._x, self._data = functions, x, data
        self._is_due = self._is_prepared = False
        return model

    def _qp_data(self, model: QuadraticModel, x: Floats) -> dict[str, Any]:
        """The QP in the move from x, but for its constraints' bounds."""
        self._hessian.fill(model.hessian, self._damping, self._may_be_indefinite)
        self._jacobian.fill(model.jacobian)
        variables = self._assembly.variables
        return {
            "P": self._hessian.matrix,
            "q": model.gradient,
            "A": self._jacobian.matrix,
            "lb": variables.lower - x,
            "ub": variables.upper - x,
        }


def _is_finite(model: QuadraticModel) -> bool:
    """Whether a QP can hold the model, without taking any number for infinite."""
    return bool(np.abs(np.concatenate(model)).max() < INFINITE_LIMIT)


def _check_controllable(shooting: Any) -> None:
    if not isinstance(shooting, MultipleShooting):
        raise ValueError(f"shooting must be a MultipleShooting, not a {type(shooting).__name__}")
    if len(shooting._layouts) > 1:
        raise ValueError(f"shooting must have one phase, but has {len(shooting._layouts)}")
    if len(shooting._layouts[0].initial_entries) == 0:
        raise ValueError("shooting: its model needs an initial_state, which each step replaces")
