"""The first and second derivatives of an NLP's terms at one point, by differences."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from karush.multistage.differences import Box, Stencil, complex_slopes
from karush.multistage.terms import Summand
from karush_kernels.compiler import Floats, Ints


class Group(NamedTuple):
    """Terms in the same variables, which share their trials. `curved` numbers those with pairs."""

    columns: Ints
    terms: list[Summand]
    curved: list[int]


def grouped(terms: Sequence[Summand], curved: Sequence[bool]) -> list[Group]:
    groups: dict[tuple[int, bytes], Group] = {}
    for term, is_curved in zip(terms, curved, strict=True):
        columns = np.ascontiguousarray(term.columns, np.int32)
        group = groups.setdefault((len(columns), columns.tobytes()), Group(columns, [], []))
        if is_curved:
            group.curved.append(len(group.terms))
        group.terms.append(term)
    return list(groups.values())


class Expansion:
    """A group's values and slopes, and the samples that its Hessian shares with them.

    With `eager`, the Hessian's own trials join the first call if they fit. A small call's cost
    is mostly fixed, so they are then nearly free.
    """

    def __init__(
        self, group: Group, x: Floats, box: Box, data: Floats, by_complex_steps: bool, eager: bool
    ) -> None:
        self._group = group
        self._functions = functions = [partial(term.function, data) for term in group.terms]
        self._stencil = stencil = Stencil(group.columns, x, box)
        if by_complex_steps:
            points, sizes = x[group.columns], box.scale[group.columns]
            self._samples = stencil.sample(functions, 0, 1)
            self.slopes = [complex_slopes(function, points, sizes) for function in functions]
        else:
            at_once = eager and bool(group.curved) and stencil.in_all <= stencil.in_a_call
            stop = stencil.in_all if at_once else stencil.on_axes
            self._samples = stencil.sample(functions, 0, stop)
            self.slopes = [stencil.slopes(samples) for samples in self._samples]
        self.values = [samples[:, 0] for samples in self._samples]

    def curvatures(self, weights: Floats) -> Floats:
        """The lower triangle of the group's Hessian (entry, stage), from a weight for each row."""
        group, stencil = self._group, self._stencil
        samples = [self._samples[i] for i in group.curved]
        if samples and (first := samples[0].shape[1]) < stencil.in_all:
            rest = stencil.sample([self._functions[i] for i in group.curved], first, stencil.in_all)
            samples = [np.concatenate(pair, axis=1) for pair in zip(samples, rest, strict=True)]
        width, count = group.columns.shape
        entries = np.zeros((width * (width + 1) // 2, count))
        for i, sampled in zip(group.curved, samples, strict=True):
            term = group.terms[i]
            own = weights[term.rows] * self.values[i] if term.squared else weights[term.rows]
            stencil.add_curvatures(entries, sampled, own)
        for term, slopes in zip(group.terms, self.slopes, strict=True):
            if term.squared:
                stencil.add_products(entries, slopes, weights[-1])
        return entries
