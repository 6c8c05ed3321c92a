"""The direction and the trial points of projected limited-memory BFGS."""
