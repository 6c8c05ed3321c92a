"""`karush.least_squares` and `karush.curve_fit`: scipy's arguments into a fit, and its results.

They read constraints and callbacks as `minimize` does.
"""
