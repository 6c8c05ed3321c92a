"""The projected limited-memory BFGS method, for problems with bounds alone."""
