"""The primal active-set methods, and what they share."""
