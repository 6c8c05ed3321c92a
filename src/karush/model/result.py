"""What a solve, and each of its iterations, gives back."""

import numbers
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from karush.model import display
from karush.model.explanation import DEFAULT_TIME_LIMIT, Explanation
from karush.model.names import Names
from karush.model.status import MESSAGES, Status
from karush_kernels.compiler import Bytes, Floats
from karush_kernels.model.point import Point


class Ending(NamedTuple):
    """Why a solve stopped, with its certificate. `message` replaces the status's usual one."""

    status: Status
    certificate: tuple[Floats, Floats] | None = None
    ray: Floats | None = None
    message: str | None = None
    local: bool = False


class _Measured:
    """A point and its measures, read from one buffer that the object owns."""

    _point: Point
    _names: tuple[Names, Names]

    violation: Floats | None = None
    """With `soft=`, how far each constraint is above u (+) or below l (-), and 0 where it holds."""

    @cached_property
    def x(self) -> Floats:
        """The variables, always within their bounds."""
        return self._point.x

    @cached_property
    def y(self) -> Floats:
        """The constraints' multipliers: positive at an upper bound, negative at a lower one."""
        return self._point.multiplier[self._point.n :]

    @cached_property
    def z(self) -> Floats:
        """The bounds' multipliers, such that Px + q + A'y + z = 0."""
        return self._point.multiplier[: self._point.n]

    @property
    def objective(self) -> float:
        return self._point.objective

    @property
    def feasible(self) -> bool:
        """Whether x meets the hard constraints, within tolerance."""
        return bool(self._point.feasible)

    @property
    def primal_residual(self) -> float:
        """The largest violation of a hard constraint."""
        return self._point.primal_residual

    @property
    def dual_residual(self) -> float:
        """The largest entry of Px + q + A'y + z, in size."""
        return self._point.dual_residual

    @property
    def gap(self) -> float:
        """The difference between the primal and dual objectives, in size."""
        return self._point.gap

    def _summary(self) -> dict[str, Any]:
        names = "objective", "feasible", "primal_residual", "dual_residual", "gap"
        return {name: getattr(self, name) for name in names}

    def _violations(self) -> dict[str, Floats]:
        return {} if self.violation is None else {"violation": self.violation}

    def __repr__(self) -> str:
        vectors = {"x": self.x, "y": self.y, "z": self.z} | self._violations()
        return display.as_text(self._summary() | vectors)

    def _repr_html_(self) -> str:
        rows, columns = self._names
        tables = [
            display.fields_table(self._summary()),
            display.vectors_table("variable", columns, {"x": self.x, "z": self.z}),
            display.vectors_table("row", rows, {"y": self.y} | self._violations()),
        ]
        return "".join(tables)

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"_point": self._point}
        return {name: state[name] for name in state.keys() - {"x", "y", "z", "_packed"}}


class Result(_Measured):
    """The outcome of solving a QP or an NLP: the solution, or else the best point seen.

    The best point is the one of least violation, where a violation within tolerance counts as none,
    and among those the one of least objective. A result owns its arrays, pickles, prints readably,
    and shows as a table in Jupyter. Solvers make results, and an NLP's is of a private subclass.

    Attributes
    ----------
    status : Status
        How the solve ended. It compares equal to its string, such as "optimal".
    success : bool
        Whether the status is `optimal`.
    message : str
        What happened, and what to try.
    x : ndarray
        The variables, which are within their bounds unless those cross.
    objective : float
        The objective at x, with the penalty on any violated soft constraints.
    y, z : ndarray
        The multipliers of the constraints and of the bounds, which are positive at an upper bound
        and negative at a lower one. At a QP's solution `Px + q + A'y + z = 0`, and at an NLP's
        `grad f + J'y + z = 0`, where J is the constraints' Jacobian. In an NLP, a fixed variable's
        z is NaN if only a difference outside its bounds could give it.
    feasible : bool
        Whether x meets the hard constraints, within tolerance.
    violation : ndarray or None
        With `soft`, for each constraint, hard ones too: `Ax - u` above the upper bound, `Ax - l`
        (which is negative) below the lower one, and exactly 0 within tolerance. Otherwise None.
        `soft=np.inf` gives it for a problem whose constraints are all hard.
    primal_residual : float
        The largest violation of a hard constraint.
    dual_residual : float
        The largest magnitude in `Px + q + A'y + z`, or in `grad f + J'y + z`.
    gap : float
        For a QP, the duality gap, which includes any penalty. For an NLP, the largest product of a
        multiplier and the distance from its bound.
    working_set : tuple of two ndarray
        `(rows, bounds)`, as int8: -1 where the lower bound is active, +1 where the upper one is,
        and otherwise 0. An equality takes its multiplier's sign, or 0 if an active-set method finds
        that it depends on others. A violated soft constraint is marked at the bound that it has
        passed. The interior-point method only estimates the set, unless `crossover=True`.
    certificate : tuple of two ndarray, or None
        For an `infeasible` QP, a Farkas certificate `(y, z)`. It has `A'y + z = 0`, while its
        entries times their active bounds have a negative sum. It involves no soft constraint. It is
        None where two bounds cross, and for an NLP.
    ray : ndarray or None
        For an `unbounded` QP, a direction from x that no bound stops. Either `P ray = 0` and
        `q'ray < 0`, or `ray'P ray < 0`. It may violate soft constraints further, if the objective
        falls faster than their penalty rises. It is None for an NLP.
    local : bool
        True when the problem is not known to be convex, and so always for an NLP.
    method : str
        The method whose point this is.
    iterations : int
        Those of all the methods that ran, since the solver was made, updated or warm-started.
    setup_time, solve_time : float
        In seconds, since then too. After an update, the set-up time is the update's.
    constraints : ndarray
        Only for an NLP: the values of c(x), and then those of its `linear` constraints. `y` and the
        working set are in the same order.
    evaluations : dict
        Only for an NLP: the calls of "objective", "gradient", "constraints", "jacobian" and
        "hessian" since the last update. A derivative by differences counts once under its own name,
        and each of its calls under its function's.
    error : Exception or None
        In a batch, the exception that the solve raised.

    Examples
    --------
    >>> import karush
    >>> result = karush.solve_qp([[1, 0], [0, 1]], [-2, -1], A=[1, 1], u=2)
    >>> print(result.status, result.x.round(4), result.y.round(4))
    optimal [1.5 0.5] [0.5]
    >>> rows, bounds = result.working_set
    >>> rows
    array([1], dtype=int8)
    """

    error: BaseException | None = None  # What the solve raised, where the status is `error`.
    # The solver sets this, with what it must keep of the problem. An optimal result may have none.
    _explainer: "Callable[[Result, float], Explanation] | None" = None

    _packed: tuple[tuple[int, ...], bytes]

    def __init__(
        self,
        point: Point,
        ending: Ending,
        method: str,
        iterations: int,
        times: tuple[float, float],
        names: tuple[Names, Names],
    ) -> None:
        self._point, self._ending, self._names = point, ending, names
        self.status, self.method, self.iterations = ending.status, method, iterations
        self.setup_time, self.solve_time = times

    @cached_property
    def _point(self) -> Point:  # type: ignore[override]
        """The point, unpacked from the sizes and bytes that a quick solve leaves in `_packed`."""
        return Point.holding(*self._packed)

    @property
    def success(self) -> bool:
        """Whether the status is `optimal`."""
        return self.status is Status.OPTIMAL

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return self._ending.message or MESSAGES[self.status]

    @cached_property
    def certificate(self) -> tuple[Floats, Floats] | None:
        """For `infeasible`, Farkas's (y, z): A'y + z = 0, and entries times bounds sum to < 0."""
        certificate = self._ending.certificate
        return None if certificate is None else (certificate[0].copy(), certificate[1].copy())

    @cached_property
    def ray(self) -> Floats | None:
        """For `unbounded`, a direction from x that no bound stops.

        Either P ray = 0 and q'ray < 0, or ray'P ray < 0.
        """
        return None if self._ending.ray is None else self._ending.ray.copy()

    @property
    def local(self) -> bool:
        """True when the problem is not known to be convex."""
        return self._ending.local or self.status is Status.NONCONVEX

    @property
    def working_set(self) -> tuple[Bytes, Bytes]:
        """(rows, bounds) as int8: -1 at the lower bound, +1 at the upper, 0 free."""
        side, n = self._point.side, self._point.n
        return side[n:], side[:n]

    def explain(self, *, time_limit: float = DEFAULT_TIME_LIMIT) -> Explanation:
        """Say which few bounds conflict, which variables run away, or which data are badly scaled.

        It describes the problem as it was solved, whatever updates followed.

        Parameters
        ----------
        time_limit : float, default 10.0
            The seconds that it may spend on LPs of its own, which each call solves again. It then
            gives what it has shown so far. Its last test and listing may run a little past that.

        Returns
        -------
        Explanation
            It prints as text, with the first 25 entries of each list, in words that may change
            between releases. Of these attributes, those that do not apply are empty.

            status, summary
                The result's status, and the opening sentences.
            conflict
                Bounds that no point meets together. Each has a `kind` ("row" or "variable"), an
                `index`, a `name` or None, a `side` ("lower" or "upper") and a `value`.
            irreducible
                Whether it was shown that, without any one of them, the others can be met.
            undecided
                The members of `conflict` for which that was not shown.
            direction
                For `unbounded`, each moving variable's `index`, `name` and `rate`. The largest rate
                is ±1. For an NLP, these are the largest variables of x.
            missing
                The absent bounds, any one of which would close that direction.
            violated
                Up to 10 constraints that an infeasible x violates most, each with its bound as
                `limit`, and the `amount`.
            active
                For an infeasible NLP, which has no `conflict`, the other bounds that are active.
            scaling
                Nonzero data of at least 1e6 or at most 1e-6 in size, up to three of each kind. Each
                has a `kind`, an `index` (a tuple), a `value` and a `text`.
            curvature
                For `nonconvex`, up to three negative diagonal entries and indefinite 2×2 blocks of
                P, in the same form.
            local
                True for a failed NLP, unless bounds cross: nothing is proved beyond the
                neighbourhood of x.

        Notes
        -----
        An entry of `scaling` is of one of these kinds:

        - "row of A", "column of A" or "column of P", if all its entries are extreme. `value` is
          then the size nearest to 1.
        - "entry of A" or "entry of P", for an extreme entry outside those.
        - "cost", "limit" or "bound", for an entry of q, of l or u, and of lb or ub.
        - "row of R", "column of R", "entry of R" or "target", for the R and s of `solve_ls`.
        - "value", for a huge entry of an NLP's x.

        With operators, the certificate's bounds or the ray's variables are not reduced, and there
        is no `scaling`. After `update_hessian`, the ray is not reduced, and P is not examined.

        A QP's result shares the problem's data for this, and its pickle includes them, so the first
        `update` after a failure copies the data once. An optimal result of an updated solver, or
        of an NLP, keeps no data, and says only that there is nothing to explain.

        Examples
        --------
        >>> import karush
        >>> result = karush.solve_qp([[1]], [0], A=[1], l=2, ub=1, row_names=["demand"])
        >>> [str(bound) for bound in result.explain().conflict]
        ["row 'demand' >= 2", 'variable 0 <= 1']
        """
        is_number = isinstance(time_limit, numbers.Real) and not isinstance(time_limit, bool)
        if not (is_number and time_limit >= 0):
            raise ValueError(f"time_limit must be a number of at least 0, not {time_limit!r}")
        if self._explainer is None:
            plain = "The solve succeeded, so there is nothing to explain."
            return Explanation(self.status, plain if self.success else self.message)
        return self._explainer(self, float(time_limit))

    def _summary(self) -> dict[str, Any]:
        opening = {"status": str(self.status), "message": self.message, "method": self.method}
        times = {"setup_time": self.setup_time, "solve_time": self.solve_time}
        return opening | super()._summary() | {"iterations": self.iterations} | times


class Details(dict[str, Any]):
    """A method's own account of an iteration. Read `details["mu"]` or `details.mu`."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


class Iterate(_Measured):
    """The point after one iteration, as `step`, `iterate` and a callback give it.

    Like a `Result`, it owns its arrays, pickles, prints readably, and shows as a table in Jupyter.
    An NLP's iterate is of a private subclass.

    Attributes
    ----------
    iteration : int
        Its number, counted from 1.
    x : ndarray
        The variables. A point outside their bounds, as the dual method's can be, is projected onto
        them, and the other fields describe the projection.
    objective : float
        The objective at x, with the penalty on any violated soft constraints.
    y, z : ndarray
        The multipliers of the constraints and of the bounds, which are positive at an upper bound
        and negative at a lower one.
    feasible : bool
        Whether x meets the hard constraints, within tolerance.
    violation : ndarray or None
        With `soft`, how far each constraint is above its upper bound (positive) or below its lower
        one (negative). Otherwise None.
    primal_residual : float
        The largest violation of a hard constraint.
    dual_residual : float
        The largest magnitude in `Px + q + A'y + z`, or for an NLP in `grad f + J'y + z`.
    gap : float
        For a QP, the duality gap. For an NLP, the largest product of a multiplier and the distance
        from its bound.
    constraints : ndarray
        Only for an NLP: the values of c(x), and then those of its `linear` constraints.
    details : dict
        What the method did, as `details["mu"]` or `details.mu`. Each method's page in the manual
        lists the keys, which may change between releases. With `soft`, they describe a problem
        that has slack variables after yours.

    Examples
    --------
    The dual method starts at the unconstrained minimizer, and then adds the violated constraint.

    >>> import karush
    >>> qp = karush.QP([[1, 0], [0, 1]], [-2, -1], A=[1, 1], u=2)
    >>> for iterate in karush.QPSolver(qp, method="dual").iterate():
    ...     print(iterate.iteration, iterate.x.round(4), iterate.feasible, iterate.details.added)
    1 [2. 1.] False None
    2 [1.5 0.5] True ('row', 0)
    """

    def __init__(
        self, point: Point, iteration: int, details: Details, names: tuple[Names, Names]
    ) -> None:
        self._point, self._names = point, names
        self.iteration, self.details = iteration, details

    def _summary(self) -> dict[str, Any]:
        brief = {name: value for name, value in self.details.items() if display.is_brief(value)}
        return {"iteration": self.iteration} | super()._summary() | brief
