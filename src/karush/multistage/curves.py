"""Piecewise polynomials over a phase, whose time runs from 0 to 1 so that it may last 0."""

from typing import NamedTuple

import numpy as np

from karush.model.pattern import Keys
from karush_kernels.compiler import Floats


class Curve(NamedTuple):
    """`coefficients` is (power, piece, entry), in a variable that runs from 0 to 1 in each piece.

    `bounds`, with a row for each piece, cut off what a polynomial overshoots.
    """

    knots: Floats
    coefficients: Floats
    bounds: tuple[Floats, Floats] | None = None

    def __call__(self, shares: Floats, pieces: Keys | None = None) -> Floats:
        """The values, along a new last axis. A knot belongs to the piece that it begins."""
        if pieces is None:
            pieces = np.searchsorted(self.knots[1:-1], shares, side="right")
        within = ((shares - self.knots[pieces]) / np.diff(self.knots)[pieces])[..., None]
        values = np.zeros((*shares.shape, self.coefficients.shape[2]))
        for coefficient in self.coefficients[::-1]:
            values = values * within + coefficient[pieces]
        if self.bounds is None:
            return values
        return np.clip(values, self.bounds[0][pieces], self.bounds[1][pieces])


def steps(knots: Floats, values: Floats) -> Curve:
    return Curve(knots, np.array([values]))


def lines(knots: Floats, values: Floats) -> Curve:
    return Curve(knots, np.array([values[:-1], np.diff(values, axis=0)]))


def parabolas(knots: Floats, values: Floats, middles: Floats) -> Curve:
    first, last = values[:-1], values[1:]
    bend = 2 * (first + last) - 4 * middles
    return Curve(knots, np.array([first, last - first - bend, bend]))


def cubics(knots: Floats, values: Floats, first_slopes: Floats, last_slopes: Floats) -> Curve:
    """Hermite's cubics, from the slopes at each piece's two ends."""
    widths, rise = np.diff(knots)[:, None], np.diff(values, axis=0)
    first, last = widths * first_slopes, widths * last_slopes
    powers = values[:-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise
    return Curve(knots, np.array(powers))


def split(knots: Floats, parts: Keys | int) -> Floats:
    """The knots, with each piece divided into so many equal parts."""
    firsts = np.r_[0, np.cumsum(np.broadcast_to(parts, len(knots) - 1))]
    return np.interp(np.arange(firsts[-1] + 1), firsts, knots)


def samples(knots: Floats, count: int) -> Floats:
    """A row of `count` even shares for each piece, with both of its ends."""
    return np.linspace(knots[:-1], knots[1:], count, axis=1)
