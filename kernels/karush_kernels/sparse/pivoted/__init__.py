"""Multifrontal LDL' with 1x1 and 2x2 pivots, for the inertia of any symmetric matrix."""
