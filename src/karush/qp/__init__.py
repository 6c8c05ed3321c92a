"""The QP methods, and what they share."""
