"""Quadratic subproblems, their Hessian models and their multipliers."""
