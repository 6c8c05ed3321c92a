"""The choice of a QP method, and solves that take several in turn."""
