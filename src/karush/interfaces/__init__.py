"""Stand-ins for other libraries' solvers."""
