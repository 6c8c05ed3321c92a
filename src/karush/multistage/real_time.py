"""The real-time iteration: predictive control by one Gauss–Newton QP a step."""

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
    control
        The first stage's, which is finite and within its bounds, whatever the status.
    status, iterations
        The QP's. `optimal` says nothing of the NLP, which is never solved to the end.
    applied
        Whether the QP's point was feasible, and moved the plan. Otherwise the control is the one
        that the last plan had for this stage, which takes no account of the new state.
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

    The QP has the Gauss–Newton Hessian, whatever the transcription's `hessian` is, and takes its
    derivatives as the transcription does.

    Parameters
    ----------
    shooting
        The transcription of one `Model`, which fixes some of its initial state.
    start
        The first plan: a result, an iterate or a vector of the NLP's variables. Left out, it is
        the model's guess. A result or an iterate brings the data that it was solved for.
    damping
        Adds damping (move / size)² / 2 to the QP's cost for each variable, which shortens steps.
    max_iter
        The most iterations of the QP method in a step.
    method, **options
        As for `karush.QPSolver`.

    Raises
    ------
    ValueError
        For a bad argument, naming it.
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
        """Take a new plan, as the constructor does, for the next step's horizon."""
        self._take_plan(start)

    def prepare(self, **data: Gapped) -> None:
        """Do the work that needs no state: shift the plan after a feedback, and linearize.

        It takes `final_state`, and the names in the model's `data` and `stage_data`. What is left
        out stays as it was.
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
        """Solve the QP for the measured state. It calls `prepare` if you have not."""
        return self._feed_back(self._fixed_entries(state))

    def step(self, state: Gapped, /, **data: Gapped) -> Feedback:
        """`prepare(**data)`, and then `feedback(state)`."""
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
