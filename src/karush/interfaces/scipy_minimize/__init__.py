"""`karush.minimize`: scipy's arguments into an NLP, and its solution into scipy's result.

These modules import `scipy` alone, which loads `scipy.optimize` when that is first used.
"""
