"""Filters, merit functions, backtracking and feasibility restoration."""
