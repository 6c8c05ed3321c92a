"""How long work gives the solver a look at the clock."""

SLICE_CYCLES = 3e7  # Work of about this many cycles is done without a pause.


class Paused(Exception):
    """The work is not done. Its owner has kept its place, and the same call goes on from there."""


def after(cycles: float) -> None:
    """Pause if the step just taken was this costly."""
    if cycles > SLICE_CYCLES:
        raise Paused
