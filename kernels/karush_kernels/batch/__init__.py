"""Loops over a stack of dense QPs of one shape."""
