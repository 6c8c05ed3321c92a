"""Trial points and differences for one small function at many stages.

Arrays are flat, with the stage as their last axis. For w variables, trial 0 is the point. Trial
1 + 4i + k moves variable i by 1, 2, -1 and -2 steps, or near a bound by 1, 2, 3 and 4. Then come
two trials for each pair i > j, which move both by 1 step, and by -1 or, near a bound, by 2.
"""

import math

from karush_kernels.compiler import Floats, Ints, kernel

# The rows of a stencil, which is an array (row, variable, stage). CENTRAL and FIXED are 0 or 1.
POINT, STEP, LOWER, UPPER, CENTRAL, FIXED, ROWS = range(7)

STEP_SHARE = 2e-4  # Of a variable's size. Fourth order then leaves about 1e-12.
_ROUNDING = 16 * 2.0**-52  # In a central second difference, as a share of the values.
_INWARD_ROUNDING = 3 * _ROUNDING  # A one-sided one has larger weights.


@kernel(inline=True)
def _row(array: Floats, i: int, length: int) -> Floats:
    return array[i * length : (i + 1) * length]


@kernel(entry=True)
def choose_steps(
    stencil: Floats, columns: Ints, x: Floats, lb: Floats, ub: Floats, sizes: Floats
) -> None:
    """Steps are powers of two, which add exactly. Four fit on the side that a step points to.

    Bounds that fix a variable, or that the point lies outside, are ignored.
    """
    n = len(columns)
    for k in range(n):
        j = columns[k]
        holds = lb[j] < ub[j] and lb[j] <= x[j] <= ub[j]
        lower, upper = lb[j] if holds else -math.inf, ub[j] if holds else math.inf
        step = min(STEP_SHARE * sizes[j], (upper - lower) / 8)
        if 0 < step < math.inf:
            step = math.ldexp(0.5, math.frexp(step)[1])
        above, below = upper - x[j], x[j] - lower
        stencil[POINT * n + k] = x[j]
        stencil[STEP * n + k] = step if above >= below else -step
        stencil[LOWER * n + k], stencil[UPPER * n + k] = lower, upper
        stencil[CENTRAL * n + k] = 1.0 if min(above, below) >= 2 * step else 0.0
        stencil[FIXED * n + k] = 1.0 if lb[j] == ub[j] else 0.0


@kernel(elementwise=True)
def _move(
    out: Floats, stencil: Floats, width: int, i: int, j: int, central: float, inward: float
) -> None:
    """Move variable i by `central` steps where both it and j have room, and else by `inward`."""
    count = len(out)
    point, step = _row(stencil, POINT * width + i, count), _row(stencil, STEP * width + i, count)
    lower, upper = _row(stencil, LOWER * width + i, count), _row(stencil, UPPER * width + i, count)
    own = _row(stencil, CENTRAL * width + i, count)
    other = _row(stencil, CENTRAL * width + j, count)
    for s in range(count):
        moved = point[s] + (central if own[s] * other[s] > 0 else inward) * step[s]
        out[s] = min(max(moved, lower[s]), upper[s])


@kernel(entry=True, elementwise=True)
def lay_trials(out: Floats, stencil: Floats, width: int, first: int, stop: int) -> None:
    """Write the trials from `first` to `stop`, as an array (variable, trial, stage)."""
    count, trials = len(stencil) // (ROWS * width), stop - first
    for i in range(width):
        point = _row(stencil, POINT * width + i, count)
        for t in range(trials):
            row = _row(out, i * trials + t, count)
            for s in range(count):
                row[s] = point[s]
        for k in range(4):
            t = 1 + 4 * i + k - first
            if 0 <= t < trials:
                central = k + 1.0 if k < 2 else 1.0 - k
                _move(_row(out, i * trials + t, count), stencil, width, i, i, central, k + 1.0)
        for j in range(width):
            high, low = max(i, j), min(i, j)
            for k in range(2):
                t = 1 + 4 * width + high * (high - 1) + 2 * low + k - first
                if i != j and 0 <= t < trials:
                    row = _row(out, i * trials + t, count)
                    _move(row, stencil, width, i, j, 1.0 - 2 * k, k + 1.0)


@kernel(entry=True, elementwise=True)
def first_differences(out: Floats, values: Floats, stencil: Floats, width: int) -> None:
    """The slopes (value, variable, stage), of fourth order, from values (value, trial, stage)."""
    count = len(stencil) // (ROWS * width)
    size = len(out) // (width * count)
    for v in range(size):
        f = _row(values, v, len(values) // size)
        for i in range(width):
            slope, step = _row(out, v * width + i, count), _row(stencil, STEP * width + i, count)
            central = _row(stencil, CENTRAL * width + i, count)
            fixed = _row(stencil, FIXED * width + i, count)
            along = f[(1 + 4 * i) * count :]
            for s in range(count):
                a, b = along[s] - f[s], along[count + s] - f[s]
                c, d = along[2 * count + s] - f[s], along[3 * count + s] - f[s]
                both_ways, inward = 8 * (a - c) - (b - d), 48 * a - 36 * b + 16 * c - 3 * d
                found = (both_ways if central[s] > 0 else inward) / (12 * step[s])
                slope[s] = _usable(found, fixed[s])


@kernel(inline=True)
def _usable(difference: float, fixed: float) -> float:
    """A function need not be defined beside a fixed variable's value."""
    return 0.0 if (fixed > 0) & (not abs(difference) < math.inf) else difference


@kernel(inline=True)
def _beyond_rounding(second: float, is_central: bool, size: float) -> float:
    """Rounding must not pass for curvature, or a linear function would seem indefinite."""
    rounding = (_ROUNDING if is_central else _INWARD_ROUNDING) * size
    return 0.0 if abs(second) <= rounding else second


@kernel(elementwise=True)
def _add_diagonal(
    out: Floats, f: Floats, weight: Floats, size: Floats, stencil: Floats, width: int, i: int
) -> None:
    count = len(out)
    step = _row(stencil, STEP * width + i, count)
    central = _row(stencil, CENTRAL * width + i, count)
    fixed, along = _row(stencil, FIXED * width + i, count), f[(1 + 4 * i) * count :]
    for s in range(count):
        a, b, c = along[s] - f[s], along[count + s] - f[s], along[2 * count + s] - f[s]
        second = a + c if central[s] > 0 else 4 * b - 5 * a - c
        second = _usable(_beyond_rounding(second, central[s] > 0, size[s]), fixed[s])
        out[s] += weight[s] * second / (step[s] * step[s])


@kernel(elementwise=True)
def _add_mixed(
    out: Floats,
    f: Floats,
    weight: Floats,
    size: Floats,
    stencil: Floats,
    width: int,
    i: int,
    j: int,
) -> None:
    """D(a) = f(a, a) - f(a, 0) - f(0, a) + f(0, 0) is a² H + O(a³). Two such cancel the cube."""
    count = len(out)
    central, fixed = stencil[CENTRAL * width * count :], stencil[FIXED * width * count :]
    central_i, central_j = _row(central, i, count), _row(central, j, count)
    fixed_i, fixed_j = _row(fixed, i, count), _row(fixed, j, count)
    step_i, step_j = _row(stencil, STEP * width + i, count), _row(stencil, STEP * width + j, count)
    of_i, of_j = f[(1 + 4 * i) * count :], f[(1 + 4 * j) * count :]
    of_both = f[(1 + 4 * width + i * (i - 1) + 2 * j) * count :]
    for s in range(count):
        is_central = central_i[s] * central_j[s] > 0
        near = (of_both[s] - of_i[s]) - (of_j[s] - f[s])
        far = (of_both[count + s] - of_i[count + s]) - (of_j[count + s] - f[s])
        back = (of_both[count + s] - of_i[2 * count + s]) - (of_j[2 * count + s] - f[s])
        second = (near + back) / 2 if is_central else 2 * near - far / 4
        second = _beyond_rounding(second, is_central, size[s])
        out[s] += weight[s] * _usable(second, fixed_i[s] + fixed_j[s]) / (step_i[s] * step_j[s])


@kernel(entry=True, elementwise=True)
def add_second_differences(
    out: Floats, values: Floats, weights: Floats, stencil: Floats, width: int, size: Floats
) -> None:
    """Add the Hessian of the weighted values, of second order, from all the trials.

    `out` is the lower triangle by rows, as (entry, stage). `weights` is
    (value, stage), and `size` is room for a number for each stage.
    """
    count = len(size)
    rows = len(weights) // count
    for v in range(rows):
        f, weight = _row(values, v, len(values) // rows), _row(weights, v, count)
        for s in range(count):
            size[s] = 0.0
        for t in range(1 + 4 * width):
            trial = _row(f, t, count)
            for s in range(count):
                size[s] = abs(trial[s]) if size[s] < abs(trial[s]) < math.inf else size[s]
        for i in range(width):
            first = i * (i + 1) // 2
            for j in range(i):
                _add_mixed(_row(out, first + j, count), f, weight, size, stencil, width, i, j)
            _add_diagonal(_row(out, first + i, count), f, weight, size, stencil, width, i)


@kernel(entry=True, elementwise=True)
def add_products(out: Floats, slopes: Floats, factor: float, width: int, count: int) -> None:
    """Add factor J'J to the lower triangle (entry, stage), for J as (value, variable, stage)."""
    for v in range(len(slopes) // (width * count)):
        for i in range(width):
            for j in range(i + 1):
                entry = _row(out, i * (i + 1) // 2 + j, count)
                a, b = _row(slopes, v * width + i, count), _row(slopes, v * width + j, count)
                for s in range(count):
                    entry[s] += factor * a[s] * b[s]
