"""cyipopt's `Problem`."""

from __future__ import annotations

from typing import Any

import numpy as np

from karush.interfaces.cyipopt.callbacks import Callbacks
from karush.interfaces.ipopt_options import Options, factor, warn_ignored
from karush.model.arguments import as_finite_vector
from karush.model.capacity import check_size
from karush.model.nlp import NLP, stated_limits
from karush.model.status import Status
from karush.model.types import VectorLike
from karush.nlp import registry
from karush.nlp.result import NLPResult
from karush.nlp.solver import NLPSolver
from karush.solving.options import nonnegative, one_of, optional, whole_number
from karush_kernels.compiler import Floats

_CODES = {
    Status.OPTIMAL: 0,
    Status.INFEASIBLE: 2,
    Status.INACCURATE: 3,  # Not 1, "acceptable", which callers count as a success.
    Status.UNBOUNDED: 4,
    Status.INTERRUPTED: 5,
    Status.ITERATION_LIMIT: -1,
    Status.TIME_LIMIT: -4,
    Status.EVALUATION_ERROR: -13,
}
_WALL_TIME, _INTERNAL_ERROR = -5, -199
_IPOPT_ITERATIONS = 3000


def _positive(value: Any, name: str, length: int) -> Floats:
    vector = as_finite_vector(value, name, length)
    for i in np.flatnonzero(vector <= 0)[:1]:
        raise ValueError(f"{name}[{i}] is {vector[i]}, but must be positive")
    return vector


def _guess(value: Any, name: str, length: int) -> Floats:
    missing = value is None or np.size(value) == 0
    return np.zeros(length) if missing else as_finite_vector(value, name, length)


def _values(point: Any, sign: float) -> dict[str, Any]:
    """The point in Ipopt's terms, where grad f + J' mult_g - mult_x_L + mult_x_U = 0."""
    return {
        "x": point.x.copy(),
        "g": point.constraints.copy(),
        "mult_g": sign * point.y,
        "mult_x_L": sign * np.maximum(-point.z, 0.0),
        "mult_x_U": sign * np.maximum(point.z, 0.0),
    }


class Problem:
    """A stand-in for `cyipopt.Problem`, which needs neither cyipopt nor Ipopt.

    The problem is::

        minimise f(x)   subject to   cl <= g(x) <= cu,   lb <= x <= ub

    Parameters
    ----------
    n, m : int
        The numbers of variables and of constraints.
    problem_obj : object, optional
        The object whose methods are the callbacks. By default it is this one, for a subclass.
    lb, ub : array_like, optional
        The variables' bounds. One that is missing, or 1e19 or more in size, is infinite.
    cl, cu : array_like, optional
        The constraints' bounds, likewise. If there are constraints, at least one is needed.

    Notes
    -----
    The callbacks are:

    `objective(x)`, `gradient(x)`
        They are required.
    `constraints(x)`, `jacobian(x)`
        They are required if `m > 0`. `jacobian` returns the entries in its structure's order.
    `jacobianstructure()`
        It returns the entries' rows and columns. Without it, the Jacobian is dense, row by row.
    `hessian(x, lagrange, obj_factor)`
        It returns the entries of the Lagrangian's Hessian. Without it, quasi-Newton updates
        stand in.
    `hessianstructure()`
        Without it, the Hessian's entries are the dense lower triangle, row by row.
    `intermediate(...)`
        It gets Ipopt's eleven arguments at the start and after each iteration, with 0 for what
        the method lacks, such as `mu` in filter SQP. Returning False ends the solve.

    A callback that raises `CyIpoptEvaluationError` shortens the step. If the model has no value
    at a start on a bound, as `log(x)` has none at 0, the solve starts just inside the bounds, as
    Ipopt does.

    Examples
    --------
    Find the shortest x whose entries have a product of at least 1:

    >>> from karush.interfaces import cyipopt
    >>> class Hyperbola:
    ...     def objective(self, x):
    ...         return x @ x
    ...
    ...     def gradient(self, x):
    ...         return 2 * x
    ...
    ...     def constraints(self, x):
    ...         return x[0] * x[1]
    ...
    ...     def jacobian(self, x):
    ...         return x[::-1]
    >>> problem = cyipopt.Problem(n=2, m=1, problem_obj=Hyperbola(), lb=[0, 0], cl=[1])
    >>> x, info = problem.solve([2.0, 3.0])
    >>> info["status"], x.round(4), info["mult_g"].round(4)
    (0, array([1., 1.]), array([-2.]))
    """

    # Attributes are mangled, as subclasses written for cyipopt may use any name.
    def __init__(
        self,
        n: int,
        m: int,
        problem_obj: object = None,
        lb: VectorLike | None = None,
        ub: VectorLike | None = None,
        cl: VectorLike | None = None,
        cu: VectorLike | None = None,
    ) -> None:
        self.__n, self.__m = n, m = whole_number(n, "n", least=1), whole_number(m, "m")
        check_size(f"a problem with n={n} and m={m}", n + m)
        if m and cl is None and cu is None:
            raise ValueError(f"m is {m}, so cl, cu or both are needed")
        self.__limits: dict[str, Any] = {
            "lb": stated_limits(lb, "lb", n, -np.inf),
            "ub": stated_limits(ub, "ub", n, np.inf),
            "l": stated_limits(cl, "cl", m, -np.inf),
            "u": stated_limits(cu, "cu", m, np.inf),
        }
        owner = self if problem_obj is None else problem_obj
        self.__callbacks: Callbacks | None = Callbacks(owner, n, m)
        self.__options = Options(max_iter=_IPOPT_ITERATIONS)
        self.__scaling: tuple[float, Floats | None] = 1.0, None
        self.__current: tuple[Any, float, dict[str, Any]] | None = None

    def __open(self) -> Callbacks:
        if self.__callbacks is None:
            raise RuntimeError("this Problem is closed")
        return self.__callbacks

    def add_option(self, keyword: str | bytes, val: str | bytes | float) -> None:
        """Set one of Ipopt's common options, or karush's `method`, `eps_abs` or `eps_rel`.

        Parameters
        ----------
        keyword : str or bytes
            The option's name. As in Ipopt, `max_iter` is 3,000 until it is set.
        val : str, bytes, int or float
            Its value.

        Warns
        -----
        UserWarning
            If the option has no translation. It is then ignored.
        """
        self.__open()
        for name, value in self.__options.add(keyword, val).items():
            if name == "method":
                self.__options.own[name] = one_of(value, name, registry.NAMES)
            elif name in ("eps_abs", "eps_rel"):
                self.__options.own[name] = nonnegative(value, name)
            else:
                warn_ignored(name, stacklevel=2)

    def set_problem_scaling(
        self,
        obj_scaling: float = 1.0,
        x_scaling: VectorLike | None = None,
        g_scaling: VectorLike | None = None,
    ) -> None:
        """Give scaling factors, which count once the option `nlp_scaling_method` is "user-scaling".

        Parameters
        ----------
        obj_scaling : float, default 1.0
            A negative factor maximises. Its size has no effect, as karush scales the functions
            itself.
        x_scaling : array_like, optional
            Positive factors, whose inverses become the variables' typical sizes.
        g_scaling : array_like, optional
            Positive factors for the constraints. They are checked, but have no effect.
        """
        self.__open()
        optional(_positive)(g_scaling, "g_scaling", length=self.__m)
        objective = factor(obj_scaling, "obj_scaling")
        self.__scaling = objective, optional(_positive)(x_scaling, "x_scaling", length=self.__n)

    def close(self) -> None:
        """Let go of the callbacks. The problem cannot be solved afterwards."""
        self.__callbacks = None

    def solve(
        self, x: VectorLike, lagrange: VectorLike = (), zl: VectorLike = (), zu: VectorLike = ()
    ) -> tuple[Floats, dict[str, Any]]:
        """Solve the problem from a starting point.

        Parameters
        ----------
        x : array_like
            The start.
        lagrange, zl, zu : array_like, optional
            Guesses at the multipliers of the constraints, the lower bounds and the upper bounds.
            They count only if the option `warm_start_init_point` is "yes".

        Returns
        -------
        x : ndarray
            The solution, or else the best point found.
        info : dict
            "x", "g", "obj_val", "mult_g", "mult_x_L", "mult_x_U", "status", "status_msg" (bytes)
            and "result", which is the `karush.Result`. The signs are Ipopt's:
            `grad f + J' mult_g - mult_x_L + mult_x_U = 0`.

        Notes
        -----
        `info["status"]` is Ipopt's code for karush's status. Its 1, "acceptable", is never given.

        ====  ====================================
        Code  Status
        ====  ====================================
        0     `optimal`
        2     `infeasible`
        3     `inaccurate`
        4     `unbounded`
        5     `interrupted`
        -1    `iteration_limit`
        -4    `time_limit`, from `max_cpu_time`
        -5    `time_limit`, from `max_wall_time`
        -13   `evaluation_error`
        ====  ====================================
        """
        callbacks, options, n = self.__open(), self.__options, self.__n
        x = as_finite_vector(x, "x", n)
        y, z = _guess(lagrange, "lagrange", self.__m), _guess(zu, "zu", n) - _guess(zl, "zl", n)
        scaled = options.get("nlp_scaling_method") == "user-scaling"
        objective, variables = self.__scaling if scaled else (1.0, None)
        sign = float(np.sign(objective)) * options.sign
        parts = callbacks.for_nlp(sign, options)
        x_scale = None if variables is None else 1 / variables
        nlp = NLP(x0=x, x_scale=x_scale, **parts, **self.__limits)
        settings = options.for_solver()
        if "intermediate" in callbacks.given:
            settings["callback"] = self.__reporter(callbacks.given["intermediate"], sign, parts)

        def run(**changes: Any) -> NLPResult:
            solver = NLPSolver(nlp, **settings | changes)
            if options.get("warm_start_init_point") == "yes":
                solver.warm_start(x=x, y=sign * y, z=sign * z)
            return solver.solve()

        stopped = False
        if "callback" in settings:  # Ipopt reports the start too, as iteration 0.
            result = run(max_iter=0, verbose=False, callback=None)
            stopped = bool(np.isfinite(result.objective)) and settings["callback"](result)
        if stopped:
            status, message = Status.INTERRUPTED, "intermediate ended the solve at its start."
        else:
            result = run()
            status, message = result.status, result.message
        code = _CODES.get(status, _INTERNAL_ERROR)
        if status is Status.TIME_LIMIT and options.get("max_wall_time") == settings["time_limit"]:
            code = _WALL_TIME
        info = _values(result, sign)
        info.update(obj_val=sign * result.objective, status=code)
        return info["x"], info | {"status_msg": f"{status}: {message}".encode(), "result": result}

    def __reporter(self, intermediate: Any, sign: float, parts: dict[str, Any]) -> Any:
        previous: Floats | None = None

        def report(point: Any) -> bool:
            nonlocal previous
            details = getattr(point, "details", {})
            moved = 0.0 if previous is None else float(np.abs(point.x - previous).max())
            previous = point.x.copy()
            step = details.get("step", 0.0)
            self.__current = point, sign, parts
            try:
                answer = intermediate(
                    int(details.get("phase") == "restoration"),
                    getattr(point, "iteration", 0),
                    sign * point.objective,
                    point.primal_residual,
                    point.dual_residual,
                    details.get("mu", 0.0),
                    moved / step if step else moved,
                    details.get("shift", 0.0),
                    details.get("dual_step", step),
                    step,
                    len(details.get("trials", ())),
                )
            finally:
                self.__current = None
            return answer is not None and not answer

        return report

    def __reported(self, scaled: bool) -> tuple[Any, float, dict[str, Any]]:
        if self.__current is None:
            raise RuntimeError("the current iterate exists only while intermediate runs")
        if scaled:
            raise ValueError("scaled must be false: karush reports in the problem's own units")
        return self.__current

    def get_current_iterate(self, scaled: bool = False) -> dict[str, Any]:
        """Give the present iterate. Only `intermediate` may call this.

        Parameters
        ----------
        scaled : bool, default False
            It must be false, as karush reports in the problem's own units.

        Returns
        -------
        dict of ndarray
            "x", "g", "mult_g", "mult_x_L" and "mult_x_U".
        """
        return _values(*self.__reported(scaled)[:2])

    def get_current_violations(self, scaled: bool = False) -> dict[str, Any]:
        """Give the present iterate's residuals. Only `intermediate` may call this.

        Parameters
        ----------
        scaled : bool, default False
            It must be false, as karush reports in the problem's own units.

        Returns
        -------
        dict of ndarray
            The violations "x_L_violation", "x_U_violation" and "g_violation"; the complementarity
            products "compl_x_L", "compl_x_U" and "compl_g"; and the Lagrangian's gradient,
            "grad_lag_x".
        """
        point, sign, parts = self.__reported(scaled)
        limits = self.__limits
        x, g, y, z = point.x, point.constraints, point.y, point.z
        given = self.__open().for_nlp(sign, Options(hessian_approximation="limited-memory"))
        slope = given["gradient"](x.copy()) + z
        if self.__m:
            rows, columns = parts["jacobian_structure"]
            slope += np.bincount(columns, given["jacobian"](x.copy()) * y[rows], self.__n)

        def product(multiplier: Floats, distance: Floats) -> Floats:
            return multiplier * np.where(multiplier > 0, distance, 0.0)

        return {
            "x_L_violation": np.maximum(limits["lb"] - x, 0.0),
            "x_U_violation": np.maximum(x - limits["ub"], 0.0),
            "compl_x_L": product(-z, x - limits["lb"]),
            "compl_x_U": product(z, limits["ub"] - x),
            "grad_lag_x": sign * slope,
            "g_violation": np.maximum(np.maximum(limits["l"] - g, g - limits["u"]), 0.0),
            "compl_g": product(-y, g - limits["l"]) + product(y, limits["u"] - g),
        }
