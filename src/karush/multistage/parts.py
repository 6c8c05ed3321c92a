"""The unknowns and constraints that a model is given. The model checks them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

from karush.model.nlp import Function
from karush.model.types import VectorLike

Gapped: TypeAlias = VectorLike | Sequence["Gapped"] | None  # None stands for a free entry.


@dataclass(frozen=True)
class Free:
    """A final time, or a vector of parameters, for the solver to choose.

    Parameters
    ----------
    guess : float or array_like
        The value at the start of the solve.
    lower, upper : float or array_like, optional
        Its bounds, with None for an entry that has none.
    scale : float or array_like, optional
        Its typical size. Left out, the size of the guess stands in, or 1 where the guess is 0.

    Examples
    --------
    >>> import karush
    >>> from karush.multistage import Free, Model, MultipleShooting
    >>> model = Model(  # Move a unit mass by 1 m in the least time.
    ...     states=2,
    ...     controls=1,
    ...     stages=10,
    ...     final_time=Free(3.0, lower=0.1),
    ...     dynamics=lambda s: [s.x[1], s.u[0]],
    ...     terminal_cost=lambda s: s.T,
    ...     initial_state=[0, 0],
    ...     final_state=[1, 0],
    ...     control_bounds=(-1, 1),
    ... )
    >>> shooting = MultipleShooting(model)
    >>> round(shooting.trajectory(karush.solve_nlp(shooting.nlp)).final_time, 4)
    2.0
    """

    guess: VectorLike
    _: KW_ONLY
    lower: Gapped = None
    upper: Gapped = None
    scale: VectorLike | None = None


@dataclass(frozen=True)
class Residuals:
    """A least-squares cost, `sum(weights * function(stage)**2) / 2`.

    It can stand for any of a model's costs. With `hessian="gauss-newton"`, its Hessian is
    `J' diag(weights) J`, where J is the residuals' Jacobian.

    Parameters
    ----------
    function : callable
        Takes a `Stage`, and returns the residuals.
    weights : float or array_like, default 1.0
        One weight for all residuals, or one for each.

    Notes
    -----
    With `hessian="gauss-newton"`, the dynamics and the constraints add no curvature. A cost that is
    a plain function keeps its own second derivatives, and so does any `running_cost`. That Hessian
    only steers the steps: the termination test still looks for a way down from a stationary point,
    and sensitivities take differences of the gradients.

    Examples
    --------
    >>> import karush
    >>> from karush.multistage import Model, MultipleShooting, Residuals
    >>> model = Model(  # Steer a unit mass toward the position 1.
    ...     states=2,
    ...     controls=1,
    ...     stages=10,
    ...     final_time=5.0,
    ...     dynamics=lambda s: [s.x[1], s.u[0]],
    ...     stage_cost=Residuals(lambda s: [s.x[0] - 1, s.u[0]], weights=[10, 1]),
    ...     initial_state=[0, 0],
    ... )
    >>> shooting = MultipleShooting(model, hessian="gauss-newton")
    >>> shooting.trajectory(karush.solve_nlp(shooting.nlp)).states[-1, 0].round(1).item()
    1.0
    """

    function: Function
    weights: VectorLike = 1.0


@dataclass(frozen=True)
class Path:
    """The constraint `lower <= function(stage) <= upper`, at the start of every stage.

    Where the controls of a `Collocation` vary within a stage, a hard one also holds in the stages'
    middles and at the last node.

    Parameters
    ----------
    function : callable
        Takes a `Stage`, and returns one value or a list of them.
    lower, upper : float or array_like, optional
        A number, a vector, or an array with a row for each stage. At least one of them is needed,
        and None stands for an entry with no bound.
    soft, soft_quadratic : float or array_like, optional
        Weights, shaped like a bound. With either, a violation v is allowed, at a cost of
        `soft * v + soft_quadratic * v**2 / 2` at each node. A weight of inf keeps its value hard.

    Notes
    -----
    `soft` is an exact penalty: where it exceeds the hard constraint's multiplier, the solution is
    that of the hard constraint. Each soft bound has a slack variable in the NLP, and the objective
    includes the penalty. The transcription's `violations` gives the slacks.

    Examples
    --------
    >>> import karush
    >>> from karush.multistage import Model, MultipleShooting, Path
    >>> model = Model(  # Move a unit mass by 1 m in 1 s, at no more than 1.3 m/s.
    ...     states=2,
    ...     controls=1,
    ...     stages=10,
    ...     final_time=1.0,
    ...     dynamics=lambda s: [s.x[1], s.u[0]],
    ...     running_cost=lambda s: s.u[0] ** 2,
    ...     initial_state=[0, 0],
    ...     final_state=[1, 0],
    ...     constraints=[Path(lambda s: s.x[1], upper=1.3)],
    ... )
    >>> shooting = MultipleShooting(model)
    >>> path = shooting.trajectory(karush.solve_nlp(shooting.nlp))
    >>> path.states[:, 1].max().round(4).item()
    1.3
    """

    function: Function
    _: KW_ONLY
    lower: Gapped = None
    upper: Gapped = None
    soft: VectorLike | None = None
    soft_quadratic: VectorLike | None = None


@dataclass(frozen=True)
class Boundary:
    """The constraint `lower <= function(*stages) <= upper`, on one node or between several.

    Parameters
    ----------
    function : callable
        Takes a `Stage` for each node in `at`, and returns one value or a list of them.
    at : int or sequence of int
        The nodes. They count from 0, and -1 is the last.
    lower, upper : float or array_like, optional
        A number or a vector. At least one of them is needed.
    soft, soft_quadratic : float or array_like, optional
        Weights that make the constraint soft, as for a `Path`.

    Examples
    --------
    >>> import karush
    >>> from karush.multistage import Boundary, Model, MultipleShooting
    >>> model = Model(  # Move a unit mass by 1 m in 1 s, but only by 0.25 m in the first half.
    ...     states=2,
    ...     controls=1,
    ...     stages=10,
    ...     final_time=1.0,
    ...     dynamics=lambda s: [s.x[1], s.u[0]],
    ...     running_cost=lambda s: s.u[0] ** 2,
    ...     initial_state=[0, 0],
    ...     final_state=[1, 0],
    ...     constraints=[Boundary(lambda s: s.x[0], at=5, upper=0.25)],
    ... )
    >>> shooting = MultipleShooting(model)
    >>> shooting.trajectory(karush.solve_nlp(shooting.nlp)).states[5, 0].round(4).item()
    0.25
    """

    function: Function
    _: KW_ONLY
    at: int | Sequence[int]
    lower: Gapped = None
    upper: Gapped = None
    soft: VectorLike | None = None
    soft_quadratic: VectorLike | None = None


@dataclass(frozen=True)
class Link:
    """What joins two models in `Phases`: `lower <= function(before, after) <= upper`.

    Parameters
    ----------
    function : callable, optional
        Takes the `Stage` of the last node before the event, and that of the first node after it.
    lower, upper : float or array_like, optional
        The function's bounds: numbers or vectors.
    continuous : sequence of int, optional
        The indices of the states that carry on unchanged. Left out, all do, and both phases must
        have the same number of states.

    Notes
    -----
    A state that jumps must be left out of `continuous`, or the problem is infeasible. A continuous
    state may be fixed by the `final_state` before the event or by the `initial_state` after it, but
    not by both. Without a `state_guess`, its guess begins where that of the phase before ends.

    Examples
    --------
    A ball falls for 1 s, and bounces back with 80% of its speed.

    >>> import karush
    >>> from karush.multistage import Link, Model, MultipleShooting, Phases
    >>> ball = dict(states=2, stages=5, dynamics=lambda s: [s.x[1], -10])
    >>> fall = Model(**ball, final_time=1.0, initial_state=[5, 0])
    >>> bounce = Link(lambda a, b: b.x[1] + 0.8 * a.x[1], lower=0, upper=0, continuous=[0])
    >>> rise = Model(**ball, final_time=1.8)
    >>> shooting = MultipleShooting(Phases([fall, bounce, rise]))
    >>> _, second = shooting.trajectories(karush.solve_nlp(shooting.nlp))
    >>> second.states[-1, 0].round(4).item()
    3.2
    """

    function: Function | None = None
    _: KW_ONLY
    lower: Gapped = None
    upper: Gapped = None
    continuous: Sequence[int] | None = None
