"""The constraints that join a phase to the one before it."""

import numpy as np

from karush.multistage.calls import Argument, limited_term
from karush.multistage.layout import Layout
from karush.multistage.phases import Phase
from karush.multistage.terms import Summand
from karush.multistage.unknowns import Unknowns


def join(before: Layout, after: Layout, phase: Phase) -> list[Summand]:
    """Add the constraints, and return the term of any link's function."""
    assembly = after.assembly
    first = after.states[0, phase.continuous]
    rows = assembly.add_equalities(first)
    assembly.add_linear(rows, before.states[-1, phase.continuous], 1.0)
    assembly.add_linear(rows, first, -1.0)
    if isinstance(phase.start, Unknowns):
        _carry_time(before, after, phase.start)
    if phase.condition is None:
        return []
    function, _, lower, upper = phase.condition[:4]
    arguments = [Argument(before, before.stages[-1:] + 1), Argument(after, after.stages[:1])]
    return [limited_term(function, arguments, lower, upper, along_path=False)]


def _carry_time(before: Layout, after: Layout, start: Unknowns) -> None:
    """Tie a free start to the end of the phase before, which its clock's unknowns add up to."""
    assembly, end = after.assembly, after.model._end
    row = assembly.add_equalities(after.times[0, :1])
    assembly.add_linear(row, before.times[-1], 1.0)
    assembly.add_linear(row, after.times[0, :1], -1.0)
    if isinstance(end, Unknowns):
        # The end is no variable here, so bounds that the start does not imply need a constraint.
        lower = np.where(end.lower > start.lower, end.lower, -np.inf)
        if np.isfinite([lower, end.upper]).any():
            assembly.add_linear(assembly.add_rows(lower, end.upper), after.times[-1], 1.0)
