"""The QP methods. Each iterates, and none imports another."""
