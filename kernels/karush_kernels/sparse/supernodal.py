"""The supernodal part of LDL': each panel takes its descendants' updates, and is then finished."""

from karush_kernels.compiler import Floats, Ints, kernel
from karush_kernels.compiler.numba_bridge import LANES
from karush_kernels.dense.lanes import load, load_first, minus_product, spread, store_first, times
from karush_kernels.dense.products import subtract_columns, subtract_dots, subtract_product
from karush_kernels.dense.vectors import add_multiple, copy, dot, fill, fill_ints
from karush_kernels.sparse.factor import Factor, accept_pivot

_STRIP = 4  # Columns finished between two products, or solved between two passes over the rows.
_SPARSE_COST = 7  # Of a scattered multiplication, over one in a dense product.
_BLOCK = 32  # Columns whose strips update one another while they are in the nearest cache.


@kernel(inline=True)
def panel_parts(factor: Factor, p: int) -> tuple[Floats, Ints, int]:
    """A panel's entries, its rows and its width."""
    rows = factor.row[factor.row_start[p] : factor.row_start[p + 1]]
    return factor.value[factor.value_start[p] :], rows, factor.first[p + 1] - factor.first[p]


@kernel(inline=True)
def _is_run(rows: Ints) -> bool:
    """Whether the rows are consecutive, as a data matrix's are, and so need no indirection."""
    return len(rows) > LANES and rows[len(rows) - 1] - rows[0] == len(rows) - 1


@kernel
def _take_update(factor: Factor, p: int, source: int, begin: int) -> int:
    """Subtract from panel p the update that `source` makes with its rows from `begin` on.

    Returns the first of the source's rows that lies past p's columns.
    """
    target, target_rows, _ = panel_parts(factor, p)
    L, rows, depth = panel_parts(factor, source)
    stride, height, relative = len(target_rows), len(rows), factor.relative
    L, pivots, m = L[begin:], factor.pivot[factor.first[source] :], height - begin
    n, stop = 0, factor.first[p + 1]
    for i in range(m):
        relative[i] = factor.position[rows[begin + i]]
        n += int(rows[begin + i] < stop)  # Branch-free.
    if relative[m - 1] - relative[0] == m - 1:  # No gaps, so the product goes straight in.
        corner, shape = target[relative[0] * (stride + 1) :], (m, n, depth)
        subtract_product(corner, stride, L, height, pivots, shape, factor.scratch, factor.dgemm)
    elif depth == 1:
        for j in range(n):
            column, multiple = target[relative[j] * stride :], L[j] * pivots[0]
            for i in range(j, m):
                column[relative[i]] -= multiple * L[i]
    else:
        update = factor.update
        for i in range(0, m * n, LANES):
            store_first(update, i, m * n - i, spread(0.0))
        subtract_product(update, m, L, height, pivots, (m, n, depth), factor.scratch, factor.dgemm)
        for j in range(n):
            column, change = target[relative[j] * stride :], update[j * m :]
            for i in range(j, m):
                column[relative[i]] += change[i]
    return begin + n


@kernel(inline=True)
def _is_single(factor: Factor, source: int) -> bool:
    return source >= 0 and factor.first[source + 1] - factor.first[source] == 1


@kernel
def _bundle(factor: Factor, p: int, source: int, begin: int, place: int) -> int:
    """Copy a single column into `update`, spread over p's rows, if a dense product will be quicker.

    Returns as `_take_update` does, or `begin` if the column was not taken.
    """
    _, target_rows, width = panel_parts(factor, p)
    L, rows, _ = panel_parts(factor, source)
    height, end, is_run = len(target_rows), begin, _is_run(rows[begin:])
    if is_run:
        end = min(begin + factor.first[p + 1] - rows[begin], len(rows))
    else:
        for i in range(begin, len(rows)):
            end += int(rows[i] < factor.first[p + 1])  # Branch-free.
    scattered = (end - begin) * (2 * len(rows) - begin - end + 16)
    if width * (2 * height - width) > _SPARSE_COST * scattered:
        return begin
    column = factor.update[place * height : (place + 1) * height]
    if len(rows) - begin < height:
        fill(column, 0.0)
    if is_run:
        top = factor.position[rows[begin]]
        copy(column[top : top + len(rows) - begin], L[begin:])
    else:
        for i in range(begin, len(rows)):
            column[factor.position[rows[i]]] = L[i]
    factor.gathered[place] = factor.pivot[factor.first[source]]
    return end


@kernel
def _take_bundle(factor: Factor, p: int, count: int) -> None:
    L, rows, width = panel_parts(factor, p)
    height, shape = len(rows), (len(rows), width, count)
    subtract_product(
        L, height, factor.update, height, factor.gathered, shape, factor.scratch, factor.dgemm
    )


@kernel
def _finish_column(factor: Factor, p: int, strip: int, j: int, shift: float) -> None:
    """Update column j of a panel by the earlier ones of its strip, and divide it by its pivot."""
    L, rows, _ = panel_parts(factor, p)
    height, first = len(rows), factor.first[p]
    magnitude, multiples, column = factor.gathered, factor.scratch, L[j * height :]
    pivot = column[j]
    for k in range(strip, j):
        multiples[k - strip] = L[j + k * height] * factor.pivot[first + k]
        pivot -= multiples[k - strip] * L[j + k * height]
    inverse = accept_pivot(factor, first + j, pivot, shift, magnitude[j])
    for i in range(j + 1, height, LANES):
        entries = load(column, i)
        for k in range(strip, j):
            entries = minus_product(entries, load(L, i + k * height), spread(multiples[k - strip]))
        store_first(column, i, height - i, times(entries, inverse))
        sizes = load_first(magnitude, i, height - i)
        sizes = minus_product(sizes, entries, times(entries, -abs(inverse)))
        store_first(magnitude, i, height - i, sizes)


@kernel
def _finish_panel(factor: Factor, p: int, shift: Floats) -> None:
    """Dense LDL' of a panel that has all its updates, left-looking by blocks and by strips."""
    L, rows, width = panel_parts(factor, p)
    height, first = len(rows), factor.first[p]
    is_run = _is_run(rows[width:])
    for i in range(width if is_run else height):
        factor.gathered[i] = factor.magnitude[rows[i]]
    if is_run:
        copy(factor.gathered[width:height], factor.magnitude[rows[width] :])
    for strip in range(0, width, _STRIP):
        opens_block = strip % _BLOCK == 0
        source = 0 if opens_block else strip - strip % _BLOCK
        if strip > 0:
            columns = min(_BLOCK if opens_block else _STRIP, width - strip)
            corner, earlier = L[strip * (height + 1) :], L[strip + source * height :]
            pivots = factor.pivot[first + source :]
            shape = (height - strip, columns, strip - source)
            subtract_product(
                corner, height, earlier, height, pivots, shape, factor.scratch, factor.dgemm
            )
        for j in range(strip, min(strip + _STRIP, width)):
            _finish_column(factor, p, strip, j, shift[first + j])
    if is_run:
        copy(factor.magnitude[rows[width] : rows[height - 1] + 1], factor.gathered[width:])
    else:
        for i in range(width, height):
            factor.magnitude[rows[i]] = factor.gathered[i]


@kernel(inline=True)
def _pass_on(factor: Factor, source: int, done: int) -> None:
    """Queue a supernode at the panel that holds the first of its rows not yet dealt with."""
    simple, at = factor.panels - factor.supernodes, factor.row_start[source] + done
    if at < factor.row_start[source + 1]:
        target = factor.panel_of[factor.row[at]] - simple
        factor.cursor[source - simple] = done
        factor.next_waiting[source - simple] = factor.waiting[target]
        factor.waiting[target] = source


@kernel
def _take_updates(factor: Factor, p: int, source: int) -> None:
    """Subtract the updates in p's queue. Runs of single columns make one product."""
    _, rows, width = panel_parts(factor, p)
    simple, bundled = factor.panels - factor.supernodes, 0
    for i in range(len(rows)):
        factor.position[rows[i]] = i
    while source >= 0:
        following = factor.next_waiting[source - simple]
        begin = end = factor.cursor[source - simple]
        continues = _is_single(factor, following)
        if width > 1 and _is_single(factor, source) and (bundled > 0 or continues):
            end = _bundle(factor, p, source, begin, bundled)
            bundled += 1 if end > begin else 0
        if bundled > 0 and (bundled == width or not continues):
            _take_bundle(factor, p, bundled)
            bundled = 0
        _pass_on(factor, source, end if end > begin else _take_update(factor, p, source, begin))
        source = following


@kernel
def eliminate_supernodes(factor: Factor, shift: Floats) -> None:
    simple = factor.panels - factor.supernodes
    fill_ints(factor.waiting, -1)
    for p in range(simple, factor.panels):
        if factor.waiting[p - simple] >= 0:
            _take_updates(factor, p, factor.waiting[p - simple])
        _finish_panel(factor, p, shift)
        _pass_on(factor, p, factor.first[p + 1] - factor.first[p])


@kernel
def forward_supernodes(factor: Factor, x: Floats) -> None:
    """Apply the supernodes' part of L⁻¹."""
    local = factor.gathered
    for p in range(factor.panels - factor.supernodes, factor.panels):
        L, rows, width = panel_parts(factor, p)
        height = len(rows)
        if width == 1:
            own = x[rows[0]]
            if _is_run(rows[1:]):
                add_multiple(x[rows[1] : rows[height - 1] + 1], -own, L[1:])
            else:
                for i in range(1, height):
                    x[rows[i]] -= L[i] * own
            continue
        for i in range(height):
            local[i] = x[rows[i]]
        for strip in range(0, width, _STRIP):
            end = min(strip + _STRIP, width)
            for j in range(strip + 1, end):
                total = local[j]
                for k in range(strip, j):
                    total -= L[j + k * height] * local[k]
                local[j] = total
            subtract_columns(local[end:height], L[end + strip * height :], height, local[strip:end])
        for i in range(height):
            x[rows[i]] = local[i]


@kernel
def backward_supernodes(factor: Factor, x: Floats) -> None:
    """Apply the supernodes' part of D⁻¹ and then of L'⁻¹."""
    local = factor.gathered
    for p in range(factor.panels - 1, factor.panels - factor.supernodes - 1, -1):
        L, rows, width = panel_parts(factor, p)
        height, first = len(rows), factor.first[p]
        if width == 1:
            total = x[first] * factor.inverse[first]
            if _is_run(rows[1:]):
                total -= dot(L[1:height], x[rows[1] :])
            else:
                for i in range(height - 1, 0, -1):
                    total -= L[i] * x[rows[i]]
            x[first] = total
            continue
        for j in range(width):
            local[j] = x[first + j] * factor.inverse[first + j]
        for i in range(width, height):
            local[i] = x[rows[i]]
        for strip in range((width - 1) // _STRIP * _STRIP, -1, -_STRIP):
            end = min(strip + _STRIP, width)
            subtract_dots(local[strip:end], L[end + strip * height :], height, local[end:height])
            for j in range(end - 1, strip - 1, -1):
                total = local[j]
                for k in range(end - 1, j, -1):
                    total -= L[k + j * height] * local[k]
                local[j] = x[first + j] = total
