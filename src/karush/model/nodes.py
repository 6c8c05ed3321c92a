"""A problem's *nodes* are its n variables, and then its constraints."""

Constraint = tuple[str, int]


def constraint_at(node: int, n: int) -> Constraint:
    """The node as users see it: ("bound", j) or ("row", i)."""
    return ("bound", node) if node < n else ("row", node - n)
