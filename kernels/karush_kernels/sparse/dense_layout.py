"""The dense path's factor is laid out anew for each factorization, without the omitted rows."""

from karush_kernels.compiler import Floats, kernel
from karush_kernels.dense.vectors import fill
from karush_kernels.sparse.factor import Factor, accept_pivot
from karush_kernels.sparse.system import System

_BAND = 16  # Rows that are copied together, so that each column gets whole cache lines.


@kernel
def _choose_rows(factor: Factor, system: System) -> None:
    count = border = reach = 0
    for i in range(system.n):
        if system.omitted[i]:
            factor.kept[system.n - 1 - (i - count)] = i
            system.omitted[i] = 0
        else:
            factor.kept[count] = i
            count += 1
            border += int(i < factor.whole_border)  # Branch-free.
            reach += int(i < factor.whole_border + factor.whole_reach)
    factor.border, factor.rest, factor.reach = border, count - border, reach - border


@kernel
def _lay_out_panels(factor: Factor) -> None:
    """With the widths of the plan, until the columns run out. Any further panels are empty."""
    border, stop = factor.border, factor.border + factor.rest
    for j in range(border):
        factor.diagonal_slot[j] = border * factor.rest + j
    first, rows, values = border, 0, border * (factor.rest + 1)
    unplanned = factor.n - factor.whole_border
    for p in range(factor.panels):
        planned = unplanned // (factor.panels - p)
        width, height = min(planned, stop - first), stop - first
        factor.first[p], factor.row_start[p], factor.value_start[p] = first, rows, values
        for k in range(height):
            factor.row[rows + k] = first + k
        for k in range(width):
            factor.panel_of[first + k] = p
            factor.diagonal_slot[first + k] = values + k * (height + 1)
            fill(factor.value[values + k * height : values + k * (height + 1)], 0.0)
        unplanned -= planned
        first, rows, values = first + width, rows + height, values + width * height
    factor.first[factor.panels], factor.row_start[factor.panels] = first, rows


@kernel
def load_dense(factor: Factor, system: System) -> Floats:
    """Copy the system's rows into the factor's columns. Returns the shifts in that order."""
    _choose_rows(factor, system)
    _lay_out_panels(factor)
    border, count = factor.border, factor.border + factor.rest
    kept, value, starts = factor.kept, factor.value, factor.position
    for i in range(count):
        starts[i] = system.start[kept[i]]
    for top in range(border, count, _BAND):
        stop = min(top + _BAND, count)
        for j in range(stop - 1):
            row_zero = j * factor.rest - border if j < border else factor.diagonal_slot[j] - j
            column = system.value[kept[j] :]
            for i in range(max(top, j + 1), stop):
                value[row_zero + i] = column[starts[i]]
    for j in range(factor.n):
        shift = factor.compact[j] = system.shift[kept[j]]
        shifted = system.diagonal[kept[j]] + shift
        if j < count:
            value[factor.diagonal_slot[j]], factor.magnitude[j] = shifted, abs(shifted)
        else:
            accept_pivot(factor, j, shifted, shift, 0.0)
    return factor.compact


@kernel
def gather(factor: Factor, x: Floats) -> Floats:
    """x in the factor's order, with the omitted rows solved."""
    for j in range(factor.n):
        is_omitted = j >= factor.border + factor.rest
        factor.compact[j] = x[factor.kept[j]] * (factor.inverse[j] if is_omitted else 1.0)
    return factor.compact


@kernel
def scatter(factor: Factor, x: Floats) -> None:
    for j in range(factor.n):
        x[factor.kept[j]] = factor.compact[j]
