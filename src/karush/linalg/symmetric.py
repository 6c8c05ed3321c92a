"""Factorize a symmetric matrix by our LU or by our pivoted LDL', whichever is done first.

The LU is far quicker on a matrix that is nearly triangular, as at a vertex, and its solves are
sparser. The LDL' is far quicker where there is much fill. No count of entries tells the two cases
apart, and pivoting can upset any prediction, so they take turns by counted work. That bounds the
loss, and lets `auto` stop a factorization.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from karush.linalg import pause
from karush.linalg.lu import SparseLU, identity
from karush.linalg.pivoted_ldl import PivotedLDL
from karush_kernels.compiler import Floats, Ints
from karush_kernels.qp.active import parameters
from karush_kernels.sparse.columns import Columns
from karush_kernels.sparse.lu import LOWER, UPPER


class Rules(NamedTuple):
    """As `SparseLU.factorize` takes them."""

    threshold: float
    rook: bool
    rank_tolerance: float


def _head_start(entries: int) -> float:
    """The cycles that the LU gets before the LDL' is even analysed."""
    return parameters.LU_HEAD_START + parameters.LU_HEAD_START_PER_ENTRY * entries


def race_cycles(entries: int, static_cycles: float) -> float:
    """What it costs if the LDL' wins, given the cost of one without pivoting."""
    ldl = parameters.ANALYSIS_PER_ENTRY * entries + parameters.PIVOTING_COST * static_cycles
    return max(_head_start(entries), ldl) + ldl


@dataclass
class _Race:
    lu_lead: float  # The LU has every turn until it has spent this,
    ldl_lead: float  # and then the LDL' runs ahead of it by this, or behind if it is negative.
    lu_cycles: float = 0.0
    analysis: float = 0.0  # Its cycles, once it is done.
    caution: int = 0  # How often the LDL' has proved inaccurate.
    identity: tuple[Any, ...] = ()  # What a paused call was given.


class SymmetricFactorization:
    """`winner` has the last factors. `cycles` adds up the work of all."""

    def __init__(self, n: int, entries: int) -> None:
        self.lu = SparseLU(n, entries)
        self.winner: SparseLU | PivotedLDL = self.lu
        self.cycles = 0.0
        self.error = 0.0  # The backward error of a solve with the LDL', or 0 with the LU.
        self._sizes = n, entries
        self._ldl: PivotedLDL | None = None
        self.ldl_cycles = 0.0  # What it took, or promised to, when it last ran.
        self._ldl_wins = 0  # In a row, guesses aside.
        self._race: _Race | None = None

    @property
    def is_paused(self) -> bool:
        return self._race is not None

    @property
    def cycles_to_come(self) -> float:
        """What the LDL' of a paused factorization is predicted to need yet."""
        race, ldl = self._race, self._ldl
        if race is None or ldl is None or not race.analysis:
            return 0.0
        return max(ldl.predicted_cycles - ldl.cycles, 0.0)

    def factorize(self, matrix: Columns, rules: Rules, is_guess: bool, may_pause: bool) -> Ints:
        """Factorize, and return the dependent columns. With `may_pause`, this may raise `Paused`.

        The LDL' can square a condition number, so unless the matrix `is_guess`, it takes a second
        look with strict pivots before it calls it singular.
        """
        race, self._race = self._race, None
        if race is None or race.identity != identity(matrix, (*rules, is_guess)):
            race = self._new_race(matrix, is_guess)
            self.lu.begin(matrix, *rules)
        while True:
            if race.lu_cycles <= max(race.lu_lead, self._ldl_commitment(race) - race.ldl_lead):
                is_done = self._lu_turn(race, matrix)
            else:
                is_done = self._ldl_turn(race, matrix, rules, is_guess)
            if is_done:
                if self.winner is self.lu:
                    self._ldl_wins = 0
                elif not is_guess:
                    self._ldl_wins += 1
                return self.winner.dependent_columns()
            if may_pause:
                race.identity = race.identity or identity(matrix, (*rules, is_guess))
                self._race = race
                raise pause.Paused

    def solve(self, right_side: Floats) -> Floats:
        """With the last factors. The unknowns of dependent columns are 0."""
        if isinstance(self.winner, PivotedLDL):
            return self.winner.solve(right_side)
        return self.winner.solve(right_side, LOWER, UPPER)

    def _new_race(self, matrix: Columns, is_guess: bool) -> _Race:
        """The last winner has the lead, but the LU gets a rematch now and then.

        A guess's factors may soon be dropped. Any others serve many solves, which favours the LU.
        """
        least = _head_start(int(matrix.start[matrix.columns]))
        is_rematch = not is_guess and self._ldl_wins % parameters.REMATCH_INTERVAL == 0
        if self.winner is not self.lu and not is_rematch:
            return _Race(-1.0, least + parameters.LDL_LEAD * self.ldl_cycles)
        premium = 0.0 if is_guess else parameters.SPARSE_SOLVES_WORTH * matrix.columns
        return _Race(max(least, self.ldl_cycles) + premium, -premium)

    def _ldl_commitment(self, race: _Race) -> float:
        if self._ldl is None or not race.analysis:
            return 0.0
        self.ldl_cycles = race.analysis + max(self._ldl.predicted_cycles, self._ldl.cycles)
        return self.ldl_cycles

    def _lu_turn(self, race: _Race, matrix: Columns) -> bool:
        lu = self.lu
        share = max(race.lu_lead - race.lu_cycles, 0.25 * race.lu_cycles, parameters.LU_HEAD_START)
        is_done = lu.advance(matrix, min(share, pause.SLICE_CYCLES))
        cycles = lu.cycles
        self.cycles += cycles - race.lu_cycles
        race.lu_cycles = cycles
        if is_done:
            self.winner, self.error = lu, 0.0
        return is_done

    def _ldl_turn(self, race: _Race, matrix: Columns, rules: Rules, is_guess: bool) -> bool:
        try:
            if self._ldl is None or not race.analysis:
                self._analyse(race, matrix)
                return False
            if not self._eliminate(self._ldl, rules, race.caution):
                return False
        except MemoryError:
            race.lu_lead = math.inf
            return False
        ldl, (backward, forward) = self._ldl, self._ldl.errors()
        is_sound = forward <= parameters.LDL_FORWARD_ERROR
        if len(ldl.dependent_columns()) > 0:
            is_sound = is_guess or race.caution > 0
        if is_sound and backward <= parameters.LDL_BACKWARD_ERROR:
            self._ldl_commitment(race)
            self.winner, self.error = ldl, backward
            return True
        race.caution += 1
        if race.caution == len(parameters.LDL_SHARES):
            race.lu_lead = math.inf
        return False

    def _analyse(self, race: _Race, matrix: Columns) -> None:
        self._ldl = self._ldl or PivotedLDL(*self._sizes)
        self._ldl.begin(matrix)
        race.analysis = parameters.ANALYSIS_PER_ENTRY * (1 + int(matrix.start[matrix.columns]))
        self.cycles += race.analysis

    def _eliminate(self, ldl: PivotedLDL, rules: Rules, caution: int) -> bool:
        before = ldl.cycles
        share = min(max(1.25 * ldl.predicted_cycles, 0.5 * before), pause.SLICE_CYCLES)
        looseness = parameters.LDL_SHARES[caution]
        tolerance = max(looseness * rules.rank_tolerance, parameters.LDL_ZERO)
        is_done = ldl.advance(looseness * rules.threshold, tolerance, before + share)
        self.cycles += ldl.cycles - before
        return is_done
