"""Pictures of a solve. They need matplotlib, which the `plot` extra installs.

Each function draws on the axes that it is given, or on a new figure, and returns the axes.
"""

from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from karush.linalg.kkt import KKT, reduce
from karush.model.extras import import_extra
from karush.model.operators import refuse_operators
from karush.model.qp import QP, check_is_qp
from karush.model.result import Iterate
from karush.multistage.curves import samples
from karush.multistage.trajectory import ErrorEstimate, Trajectory
from karush.qp.methods.active_set.block_lu.method import BlockLU
from karush.qp.methods.active_set.elastic.method import Elastic
from karush.qp.methods.interior_point.workspace import InteriorPointOptions
from karush.qp.solver import QPSolver
from karush.qp.strategies.crossover import Crossover
from karush_kernels.compiler import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "block_factors",
    "contours",
    "convergence",
    "performance_profile",
    "sparsity",
    "trajectory",
]

_Span = tuple[float, float]
_ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0), "frameon": False}


def _figure(size: tuple[float, float]) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot", "karush.plot")
    return pyplot.figure(figsize=size, layout="constrained")


def _new_axes(count: int, size: tuple[float, float]) -> Any:
    return _figure(size).subplots(1, count)


def _listed(iterates: Iterable[Iterate]) -> list[Iterate]:
    listed = list(iterates) if isinstance(iterates, Iterable) else [iterates]
    if not all(isinstance(iterate, Iterate) for iterate in listed):
        raise TypeError("iterates must be karush iterates, as in list(solver.iterate())")
    return listed


def convergence(iterates: Iterable[Iterate], *, ax: "Axes | None" = None) -> "Axes":
    """Draw the residuals and the gap against the iteration, on a log scale.

    Exact zeros are left out.

    Parameters
    ----------
    iterates : iterable of Iterate
        The iterates of a QP or an NLP, as from `solver.iterate()`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Left out, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import karush
    >>> qp = karush.QP([[4, 1], [1, 2]], [-4, -3], A=[1, 1], u=1, lb=0)
    >>> ax = karush.plot.convergence(karush.QPSolver(qp, method="interior-point").iterate())
    >>> ax.figure.savefig("convergence.png")
    >>> plt.close(ax.figure)
    """
    iterates = _listed(iterates)
    ax = _new_axes(1, (6.4, 3.8)) if ax is None else ax
    numbers = [iterate.iteration for iterate in iterates]
    for name, marker in (("primal_residual", "o"), ("dual_residual", "s"), ("gap", "^")):
        values = [getattr(iterate, name) or np.nan for iterate in iterates]
        label = name.replace("_", " ") + (" (0)" if np.isnan(values).all() else "")
        ax.plot(numbers, values, marker=marker, markersize=4, label=label)
    ax.set(xlabel="iteration", ylabel="size", yscale="log")
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    ax.legend(ncols=3, **_ABOVE)
    return ax


def _span(values: Floats, lower: float, upper: float) -> _Span:
    """An interval about the values, which takes in the bounds unless they are far off."""
    values = values if len(values) else np.clip([0.0], lower, upper)
    reach = 10 * max(np.ptp(values), np.abs(values).max(), 1.0)
    near = [bound for bound in (lower, upper) if abs(bound - values[-1]) <= reach]
    low, high = min([*values, *near]), max([*values, *near])
    margin = 0.15 * (high - low) if len(near) == 2 and high > low else max(0.5 * (high - low), 1.0)
    return low - margin, high + margin


def _clip_polygon(corners: list[Floats], normal: Floats, limit: float) -> list[Floats]:
    """The part of a convex polygon where normal'x <= limit."""
    kept = []
    for here, there in zip(corners, corners[1:] + corners[:1], strict=True):
        excess, next_excess = normal @ here - limit, normal @ there - limit
        if excess <= 0:
            kept.append(here)
        if excess * next_excess < 0:
            kept.append(here + (there - here) * excess / (excess - next_excess))
    return kept


def _draw_feasible_set(ax: Any, qp: QP, xlim: _Span, ylim: _Span) -> None:
    corners = [np.array([xlim[i], ylim[j]]) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))]
    lower, upper = np.r_[qp.l, qp.lb], np.r_[qp.u, qp.ub]
    for normal, low, high in zip(np.r_[qp.A.toarray(), np.eye(2)], lower, upper, strict=True):
        # A sliver of width keeps an equality's segment from rounding away.
        slack = 1e-9 * (np.abs(normal) @ np.abs([xlim, ylim]).max(axis=1))
        for sign, limit in ((1, high), (-1, low)):
            if np.isfinite(limit):
                corners = _clip_polygon(corners, sign * normal, sign * limit + slack)
    if corners:
        colours = {"facecolor": (0.17, 0.63, 0.17, 0.15), "edgecolor": "tab:green"}
        ax.fill(*np.transpose(corners), linewidth=1.5, label="feasible set", **colours)


def contours(
    qp: QP,
    iterates: Iterable[Iterate] = (),
    *,
    ax: "Axes | None" = None,
    xlim: _Span | None = None,
    ylim: _Span | None = None,
) -> "Axes":
    """Draw the contours and the feasible set of a QP in two variables, with any iterates.

    Parameters
    ----------
    qp : QP
        The problem. Its `column_names` label the axes.
    iterates : iterable of Iterate, optional
        The path to draw, as from `solver.iterate()`.
    xlim, ylim : tuple of float, optional
        The range of each variable. Left out, it takes in the iterates and the nearby bounds.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Left out, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If the problem does not have two variables.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import karush
    >>> qp = karush.QP([[4, 1], [1, 2]], [-4, -3], A=[1, 1], u=1, lb=0)
    >>> ax = karush.plot.contours(qp, karush.QPSolver(qp, method="interior-point").iterate())
    >>> ax.figure.savefig("contours.png")
    >>> plt.close(ax.figure)
    """
    check_is_qp(qp)
    refuse_operators(qp._problem, "a plot")
    if qp.n != 2:
        raise ValueError(f"qp must have 2 variables to be drawn, but has {qp.n}")
    path = np.array([iterate.x for iterate in _listed(iterates)]).reshape(-1, 2)
    ax = _new_axes(1, (5.6, 5.0)) if ax is None else ax
    xlim = _span(path[:, 0], qp.lb[0], qp.ub[0]) if xlim is None else xlim
    ylim = _span(path[:, 1], qp.lb[1], qp.ub[1]) if ylim is None else ylim
    xs, ys = np.linspace(*xlim, 150), np.linspace(*ylim, 150)
    grid = np.stack(np.meshgrid(xs, ys), axis=-1)
    objective = ((grid @ qp.P.toarray() / 2 + qp.q) * grid).sum(axis=-1) + qp.constant
    if np.ptp(objective) > 0:
        ax.contour(xs, ys, objective, 16, colors="0.7", linewidths=0.7, linestyles="solid")
    _draw_feasible_set(ax, qp, xlim, ylim)
    if len(path):
        ax.plot(*path.T, "o-", markersize=4, color="tab:blue", label="iterates")
        ax.plot(*path[-1], "*", markersize=12, color="tab:red", label="last iterate")
    names = qp.column_names or ("x[0]", "x[1]")
    ax.set(xlim=xlim, ylim=ylim)
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(ncols=3, **_ABOVE)
    return ax


def _draw_entries(
    ax: Any, pattern: Any, size: int, corner: tuple[int, int] = (0, 0), label: str | None = None
) -> None:
    entries = sp.coo_array(pattern)
    dot = {"markersize": max(170 / size, 0.4), "markeredgewidth": 0, "rasterized": True}
    ax.plot(entries.col + corner[1], entries.row + corner[0], "s", label=label, **dot)
    ax.set(xlim=(-0.5, size - 0.5), ylim=(size - 0.5, -0.5), aspect="equal")
    ax.set(xlabel="column", ylabel="row")
    ax.locator_params(integer=True, nbins=4)


def sparsity(
    qp: QP, *, ordering: str = "auto", axes: "Sequence[Axes] | None" = None
) -> "Sequence[Axes]":
    """Draw the pattern of a QP's KKT matrix as posed, as reordered, and as factorized.

    Fixed variables and constraints with no bounds are left out.

    Parameters
    ----------
    qp : QP
        The problem.
    ordering : str, default "auto"
        The fill-reducing ordering, as for the interior-point method's option of that name.
    axes : sequence of matplotlib.axes.Axes, optional
        Three axes to draw on. Left out, a new figure is made.

    Returns
    -------
    sequence of matplotlib.axes.Axes
        Those of the KKT matrix, of the same in the order of elimination, and of its factor L.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import karush
    >>> import numpy as np
    >>> differences = np.diff(np.eye(30), axis=0)
    >>> qp = karush.QP(np.eye(30), np.sin(np.arange(30)), A=differences, l=0)
    >>> axes = karush.plot.sparsity(qp)
    >>> axes[0].figure.savefig("sparsity.png")
    >>> plt.close(axes[0].figure)
    """
    check_is_qp(qp)
    refuse_operators(qp._problem, "a plot")
    kkt = KKT(qp._problem, reduce(qp._problem), InteriorPointOptions(ordering=ordering).ordering)
    axes = _new_axes(3, (11, 4.1)) if axes is None else axes
    if len(axes) != 3:
        raise ValueError(f"axes must hold 3 axes, but holds {len(axes)}")
    ordered, posed = kkt.pattern(), np.argsort(kkt.system.label)
    pictures = {
        "KKT matrix": ordered[posed][:, posed],
        f"reordered ({kkt.ordering})": ordered,
        "factor L": kkt.factor_pattern(),
    }
    size = max(kkt.system.n, 1)
    for ax, (title, pattern) in zip(axes, pictures.items(), strict=True):
        _draw_entries(ax, pattern, size)
        ax.set_title(f"{title}\n{pattern.nnz:,} entries")
    return axes


def block_factors(solver: QPSolver, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the pattern of a block-LU solver's present K₀, bordered by Y, Z' and C.

    K₀ is the KKT matrix that was last factorized. The block factors Y and Z and the Schur
    complement C account for the changes of the working set since then.

    Parameters
    ----------
    solver : QPSolver
        A solver that has begun to run the method "block-lu" or "elastic", or a crossover.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Left out, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        For any other solver.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import karush
    >>> import numpy as np
    >>> differences = np.diff(np.eye(30), axis=0)
    >>> qp = karush.QP(np.eye(30), np.sin(np.arange(30)), A=differences, l=0)
    >>> solver = karush.QPSolver(qp, method="block-lu")
    >>> result = solver.solve(max_iter=8)
    >>> ax = karush.plot.block_factors(solver)
    >>> ax.figure.savefig("block_factors.png")
    >>> plt.close(ax.figure)
    """
    method = solver._method if isinstance(solver, QPSolver) else None
    method = method.active if isinstance(method, Crossover) else method
    if not (isinstance(method, BlockLU | Elastic) and method.has_working_set):
        raise ValueError("solver must be a QPSolver that has begun to run the method 'block-lu'")
    ax = _new_axes(1, (5.2, 5.4)) if ax is None else ax
    K, Y, Z, C = method.workspace.kkt.patterns()
    base, size = K.shape[0], max(K.shape[0] + C.shape[0], 1)
    blocks = {"K₀": (K, 0, 0), "Y": (Y, 0, base), "Z'": (Z.T, base, 0), "C": (C, base, base)}
    for name, (pattern, top, left) in blocks.items():
        _draw_entries(ax, pattern, size, (top, left), label=name)
    for draw in (ax.axhline, ax.axvline):
        draw(base - 0.5, color="0.6", linewidth=0.6)
    legend = ax.legend(ncols=4, columnspacing=0.6, handletextpad=0.1, **_ABOVE)
    for line in legend.get_lines():
        line.set_markersize(7)
    return ax


def performance_profile(
    costs: Mapping[str, Sequence[float | None]], *, ax: "Axes | None" = None
) -> "Axes":
    """Draw Dolan and Moré's performance profile of several solvers.

    A solver's curve is the share of problems on which its cost is within a factor τ of the least.

    Parameters
    ----------
    costs : dict
        Each solver's name, and its positive costs on the same problems in the same order. None, NaN
        or an infinity is a failure.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Left out, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If the lists differ in length, or a cost is not positive.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import karush
    >>> seconds = {"first": [0.1, 2.0, 0.4], "second": [0.3, 0.5, None]}
    >>> ax = karush.plot.performance_profile(seconds)
    >>> ax.figure.savefig("profile.png")
    >>> plt.close(ax.figure)
    """
    columns = {name: np.array(values, dtype=float) for name, values in dict(costs).items()}
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or shape[0] == 0:
        raise ValueError("costs must give each solver one cost for each of the same problems")
    for name, column in columns.items():
        for k in np.flatnonzero(column <= 0)[:1]:
            raise ValueError(f"costs[{name!r}][{k}] is {column[k]}, but must be positive")
    table = np.nan_to_num(np.array(list(columns.values())), nan=np.inf, posinf=np.inf)
    best = table.min(axis=0)
    ratios = table / np.where(np.isfinite(best), best, 1.0)
    end = 1.2 * ratios[np.isfinite(ratios)].max(initial=2.0)
    ax = _new_axes(1, (6.4, 3.8)) if ax is None else ax
    for name, own in zip(columns, ratios, strict=True):
        taus = np.unique(np.r_[1.0, own[np.isfinite(own)], end])
        ax.step(taus, (own <= taus[:, None]).mean(axis=1), where="post", label=str(name))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="τ: cost over the best solver's", xlim=(1, end))
    ax.set(ylabel="share of problems", ylim=(0, 1.02))
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    return ax


def _one_or_more(given: Any, kind: type, name: str) -> list[Any]:
    listed = list(given) if isinstance(given, Iterable) else [given]
    if not listed or not all(isinstance(entry, kind) for entry in listed):
        raise ValueError(f"{name} must be one {kind.__name__}, or a list with one for each phase")
    return listed


def _labels(names: Sequence[str] | None, argument: str, letter: str, count: int) -> list[str]:
    if names is None:
        return [f"{letter}[{i}]" for i in range(count)]
    if isinstance(names, str) or not isinstance(names, Sized) or len(names) != count:
        raise ValueError(f"{argument} must list {count} names, but is {names!r}")
    return [str(name) for name in names]


def _time_axes(count: int) -> list[Any]:
    """Axes that share their time, in columns of up to five."""
    columns = -(-count // 5)
    rows = -(-count // columns)
    figure = _figure((2.4 + 4.4 * columns, 0.9 + 1.4 * rows))
    axes: list[Any] = []
    for i in range(count):
        place = i % rows * columns + i // rows + 1
        axes.append(figure.add_subplot(rows, columns, place, sharex=axes[0] if axes else None))
        if i % rows == rows - 1 or i == count - 1:
            axes[-1].set_xlabel("time")
        else:
            axes[-1].tick_params(labelbottom=False)
    return axes


def _draw_phase(path: Trajectory, axes: tuple[Any, Any], colour: str) -> None:
    """Each stage is drawn to both its ends, so that a control's jumps are upright."""
    stages = len(path.times) - 1
    shares = samples(path._curves[1].knots, max(400 // stages, 5))
    times = np.interp(shares, path._curves[1].knots, path.times).ravel()
    states = path._curves[0](shares.ravel())
    controls = path._curves[1](shares.ravel(), np.arange(stages).repeat(shares.shape[1]))
    for own, values in zip(axes, (states, controls), strict=True):
        for ax, column in zip(own, values.T, strict=False):
            ax.plot(times, column, color=colour, linewidth=1.3)
    for ax, column in zip(axes[0], path.states.T, strict=False):
        ax.plot(path.times, column, "o", color=colour, markersize=3 if stages <= 60 else 1.5)


def _draw_errors(
    ax: Any, paths: list[Trajectory], errors: list[ErrorEstimate], names: list[str]
) -> None:
    for i, name in enumerate(names):
        own = [(p, e) for p, e in zip(paths, errors, strict=True) if i < p.states.shape[1]]
        size = max(np.abs(path.states[:, i]).max() for path, _ in own) or 1.0
        times = np.concatenate([estimate.times.repeat(2)[1:-1] for _, estimate in own])
        shares = np.concatenate([estimate.states[:, i].repeat(2) for _, estimate in own]) / size
        ax.plot(times, np.maximum(shares, np.finfo(float).eps), linewidth=1.0, label=name)
    ax.set(yscale="log", ylabel="relative error")
    ax.legend(ncols=min(len(names), 4), fontsize="small", borderpad=0, **_ABOVE)


def trajectory(
    trajectories: Trajectory | Sequence[Trajectory],
    *,
    errors: ErrorEstimate | Sequence[ErrorEstimate] | None = None,
    state_names: Sequence[str] | None = None,
    control_names: Sequence[str] | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> "Sequence[Axes]":
    """Draw each state and each control of a multistage solution against time.

    Dots mark the nodes, and dashed lines divide the phases.

    Parameters
    ----------
    trajectories : Trajectory or list of Trajectory
        A `karush.multistage.Trajectory`, or one for each phase.
    errors : ErrorEstimate or list of ErrorEstimate, optional
        Their estimates. One more axes then shows each state's error, over its largest size.
    state_names, control_names : list of str, optional
        The labels. Left out, they are x[0], x[1], ... and u[0], u[1], ...
    axes : sequence of matplotlib.axes.Axes, optional
        One for each state, then for each control, and then for any errors. Left out, a new figure
        is made. A second trajectory on the same axes takes the next colour.

    Returns
    -------
    list of matplotlib.axes.Axes

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import karush
    >>> from karush.multistage import Collocation, Model
    >>> model = Model(  # Move a unit mass by 1 m in 1 s, with the least effort.
    ...     states=2,
    ...     controls=1,
    ...     stages=4,
    ...     final_time=1.0,
    ...     dynamics=lambda s: [s.x[1], s.u[0]],
    ...     running_cost=lambda s: s.u[0] ** 2,
    ...     initial_state=[0, 0],
    ...     final_state=[1, 0],
    ... )
    >>> collocation = Collocation(model)
    >>> path = collocation.trajectory(karush.solve_nlp(collocation.nlp))
    >>> axes = karush.plot.trajectory(path, state_names=["position", "speed"])
    >>> axes[0].figure.savefig("trajectory.png")
    >>> plt.close(axes[0].figure)
    """
    paths = _one_or_more(trajectories, Trajectory, "trajectories")
    estimates = [] if errors is None else _one_or_more(errors, ErrorEstimate, "errors")
    if estimates and [e.states.shape for e in estimates] != [p.states[1:].shape for p in paths]:
        raise ValueError("errors must be the estimates of these trajectories, one for each")
    states = _labels(state_names, "state_names", "x", max(p.states.shape[1] for p in paths))
    controls = _labels(control_names, "control_names", "u", max(p.controls.shape[1] for p in paths))
    count = len(states) + len(controls) + (errors is not None)
    panels: list[Any] = _time_axes(count) if axes is None else list(np.ravel(np.array(axes)))
    if len(panels) != count:
        raise ValueError(f"axes must hold {count} axes, but holds {len(panels)}")
    colour = panels[0].plot([], [])[0].get_color()
    for path in paths:
        _draw_phase(path, (panels[: len(states)], panels[len(states) :]), colour)
    for ax, name in zip(panels, states + controls, strict=False):
        ax.set_ylabel(name)
    if estimates:
        _draw_errors(panels[-1], paths, estimates, states)
    for ax in panels:
        ax.grid(True, alpha=0.3)
        for path in paths[1:]:
            ax.axvline(path.times[0], color="0.5", linewidth=0.8, linestyle="--")
    return panels
