"""The elastic active-set method: slacks, their penalties, and negative curvature."""
