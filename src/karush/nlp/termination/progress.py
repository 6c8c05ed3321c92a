"""Notice when the iterations have stopped getting anywhere."""

import math

TINY, _ROUNDING = 1e-6, 1e-15  # Moves, relative to x.
_ERROR_GAIN, PATIENCE = 0.7, 4  # Tiny moves in a row that bring the error no lower than this.
_CREEP, _JAM = 1e-2, 1e-6  # Step lengths, at a point that is plainly infeasible.
_GAIN, _CIRCLING_PATIENCE = 0.9, 10  # Likewise for the violation.


class Progress:
    def __init__(self) -> None:
        self.least_violation = self._least_error = math.inf
        self._circling = self._idle = self._creeps = 0

    def is_circling(self, violation: float, has_huge_multipliers: bool) -> bool:
        """Whether infeasible steps keep passing a minimum of the violation that is not 0."""
        if violation < _GAIN * self.least_violation:
            self._circling = 0
        elif has_huge_multipliers:
            self._circling += 1
        self.least_violation = min(self.least_violation, violation)
        return self._circling >= _CIRCLING_PATIENCE

    def creeps(self, length: float, most: int) -> bool:
        """Whether so many steps in a row have been short, or two next to nothing."""
        self._creeps = self._creeps + (1 if length > _JAM else most // 2) if length < _CREEP else 0
        return self._creeps >= most

    def has_stalled(self, moved: float, error: float, patience: int) -> bool:
        self._idle += 1
        if moved > TINY or error < _ERROR_GAIN * self._least_error:
            self._idle = 0
            self._least_error = error if moved <= TINY else math.inf
        return self._idle >= patience or moved < _ROUNDING
