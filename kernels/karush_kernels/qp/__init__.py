"""Kernels for quadratic programs."""
