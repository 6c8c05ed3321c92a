"""Factorizations as objects."""
