"""Calls of the user's functions, their differences, and the variables' typical sizes."""
