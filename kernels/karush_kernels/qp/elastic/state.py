"""The state of the elastic method (Rose, §4.2), which is an active-set method on a relaxed QP.

Row i's value is a'x + s, where the slack s is one more variable with the cost ρs²/2 or ρ|s|. A
slack is *open* until it reaches zero, and is then locked there for good. An open row is

- *relaxed* if it is held and its slack moves,
- *dormant* if it is violated but not held: its violation may shrink, and must not grow,
- *closing* if it is held and its slack is driven to zero, as an infinite ρ would do.
"""

from karush_kernels.compiler import (
    Block,
    ByteArray,
    FloatArray,
    IntArray,
    Integer,
    Link,
    Real,
    Size,
)
from karush_kernels.qp.active.state import ActiveState

# The phases. HARDENING takes the slacks out of the KKT matrix, so that CLOSING can drive them.
RELAXED, HARDENING, CLOSING = range(3)

FEW = 12  # More slacks than this change sides by a factorization, and not by updates.


class ElasticState(Block):
    m = Size()
    nodes = Size()

    active = Link(ActiveState)
    quadratic = Integer()  # Whether the penalty is the ℓ2 one.
    aggressive = Integer()  # Whether a closing step goes on past a blocker.
    by_row = Integer()  # Whether each penalty rises by its own slack's size.
    growth = Real()

    phase = Integer()
    forced = Integer()  # Whether this closing jumps, with no ratio test.
    cautious = Integer()  # Whether each row must be tested before it is made hard.
    may_be_singular = Integer()  # Whether the KKT matrix may be so, or have the wrong inertia.
    priced = Integer()  # Whether this solve has chosen its penalties.
    rounds = Integer()  # How often they have risen.
    retreats = Integer()  # How often every row has been relaxed, to undo a jump.
    examined = Integer()  # How many of the open rows HARDENING has passed.

    count = Integer()
    open = IntArray(m)
    wanted = ByteArray(m)  # Whether an open row is to be held again, if a repair drops it.
    penalty = FloatArray(m)
    saved = FloatArray(nodes)
